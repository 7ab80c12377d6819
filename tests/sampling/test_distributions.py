import numpy as np
import pytest
from scipy import integrate, stats

from hpcmlmc.sampling.distributions import GaussWeibull, Gumbel, Lognormal, Normal, TruncatedNormal, Uniform, Weibull
from hpcmlmc.sampling.inputs import Inputs
from hpcmlmc.sampling.mixture import Gaussian, Mixture

SIGMA = np.sqrt(np.log(1 + 0.15**2))
BETA = 2 * np.sqrt(6) / np.pi
TWINS = [
    (Normal(mean=-3, cv=0.5), stats.norm(-3, 1.5)),
    (Lognormal(mean=100, cv=0.15), stats.lognorm(SIGMA, scale=100 * np.exp(-(SIGMA**2) / 2))),
    (Uniform(low=1, high=4), stats.uniform(1, 3)),
    (Weibull(shape=3, scale=47.3695), stats.weibull_min(3, scale=47.3695)),
    (Weibull(shape=2, mean=np.sqrt(np.pi)), stats.weibull_min(2, scale=2)),
    (Gumbel(mean=10, std=2), stats.gumbel_r(10 - np.euler_gamma * BETA, BETA)),
    (TruncatedNormal(mean=1, std=2, low=0, high=6), stats.truncnorm(-0.5, 2.5, 1, 2)),
    (TruncatedNormal(mean=0, std=1, low=9), stats.truncnorm(9, np.inf)),
    (TruncatedNormal(mean=0, std=1, high=-1), stats.truncnorm(-np.inf, -1)),
]


@pytest.mark.parametrize(("ours", "twin"), TWINS)
def test_quantiles_and_means_match_scipy_far_into_both_tails(ours, twin):
    z = np.linspace(-5, 5, 41)
    expected = np.where(z < 0, twin.ppf(stats.norm.cdf(z)), twin.isf(stats.norm.sf(z)))
    assert ours.transform(z) == pytest.approx(expected, rel=1e-8, abs=1e-12)
    assert ours.expectation() == pytest.approx(twin.mean(), rel=1e-10)
    extreme = ours.transform(np.array([-12.0, -9.0, 9.0, 12.0]))
    assert np.isfinite(extreme).all()
    assert (np.diff(extreme) >= 0).all()


@pytest.mark.parametrize(("cv", "shape", "graft"), [(0.15, 24, 1e-3), (0.36, 3, 0.05), (0.17, 8, 0.3)])
def test_gauss_weibull_has_its_moments_a_weibull_tail_a_normal_core_and_no_kink(cv, shape, graft):
    transform, joint = GaussWeibull(mean=42.3, cv=cv, shape=shape, graft=graft).transform, stats.norm.ppf(graft)

    def moment(power):
        return integrate.quad(lambda z: transform(np.array(z)) ** power * stats.norm.pdf(z), -12, 12, points=[joint])[0]

    assert [moment(1), moment(2)] == pytest.approx([42.3, 42.3**2 * (1 + cv**2)], rel=1e-7)
    z = np.linspace(-30, joint, 9)
    scales = transform(z) / (-stats.norm.logsf(z)) ** (1 / shape)
    assert scales == pytest.approx(scales[0], rel=1e-10)
    x = transform(z := np.linspace(joint + 0.01, 6, 5000))
    log_density = np.log(stats.norm.pdf(z) / np.gradient(x, z, edge_order=2))
    assert np.polynomial.Polynomial.fit(x, log_density, 2)(x) == pytest.approx(log_density, abs=1e-3)
    below, above = np.diff(transform(joint + np.array([-1e-6, 0, 1e-6])))
    assert below == pytest.approx(above, rel=1e-4)
    assert (np.diff(transform(np.array([-30.0, -9.0, 9.0, 30.0]))) > 0).all()


def test_gauss_weibull_refuses_a_spread_that_its_tail_does_not_allow():
    with pytest.raises(ValueError, match="allow only"):
        GaussWeibull(mean=42.3, cv=0.01, shape=3, graft=0.2)


def test_each_distribution_takes_its_own_normal():
    error = Normal(mean=0, std=2)
    inputs = Inputs({"fixed": 5.0, "each": [error] * 2, "mixed": [1.0, Normal(mean=10, std=1)]})
    values = inputs.draw(np.array([[1.0, 2.0, 3.0]]))
    assert inputs.labels == ["each[0]", "each[1]", "mixed[1]"]
    assert {name: value.tolist() for name, value in values.items()} == {
        "fixed": [5],
        "each": [[2, 4]],
        "mixed": [[1, 13]],
    }


def test_a_mixture_has_the_density_and_the_moments_of_scipys_gaussians():
    axes = np.array([[0.6], [0.8], [0.0]])
    parts = Gaussian(np.array([1.0, 0, -1]), axes, np.array([2.5])), Gaussian.round(np.zeros(3), 1.5)
    covariances = np.eye(3) + (2.5**2 - 1) * axes @ axes.T, 1.5**2 * np.eye(3)
    mixture, random = Mixture(np.array([0.3, 0.7]), parts), np.random.default_rng(2)
    x = mixture.transform(random.random(200_000), random.standard_normal((200_000, 3)))
    density = sum(
        s * stats.multivariate_normal(p.mean, c).pdf(x) for s, p, c in zip((0.3, 0.7), parts, covariances, strict=True)
    )
    weights = mixture.weights(x)
    np.testing.assert_allclose(weights, stats.multivariate_normal(np.zeros(3)).pdf(x) / density, rtol=1e-10)
    np.testing.assert_allclose((weights * x.T) @ x / len(x), np.eye(3), atol=0.015)
