import numpy as np
import pytest
from scipy import stats

from hpcmlmc import Study
from hpcmlmc.sampling.copula import Copula
from hpcmlmc.sampling.distributions import Lognormal, Normal, Weibull
from hpcmlmc.sampling.fields.correlation import Correlation
from hpcmlmc.sampling.fields.domain import GAUSS_POINTS, Domain, Surface
from hpcmlmc.sampling.fields.expansions import analytic, frequencies
from hpcmlmc.sampling.fields.gaussian import GaussianField
from hpcmlmc.sampling.inputs import Inputs
from tests.harness import NORMAL, run, study_of

BOX = Domain((3.0, 2.0), (6, 4))
SCATTERED = Domain((3.0, 2.0), scattered=np.random.default_rng(0).random((30, 2)) * [3, 2])
KERNELS = {
    "separable-exponential": lambda dx, dy: np.exp(-abs(dx) - abs(dy)),
    "exponential": lambda dx, dy: np.exp(-np.hypot(dx, dy)),
    "matern": lambda dx, dy: (1 + 3**0.5 * np.hypot(dx, dy)) * np.exp(-(3**0.5) * np.hypot(dx, dy)),
    "gaussian": lambda dx, dy: np.exp(-(dx**2) - dy**2),
}


def covariance(field, level):
    """Exactly, since the field is linear in its normals."""
    units = np.eye(field.dimension(level))
    modes = np.array([field.draw(level, unit[None]).ravel() for unit in units])
    return modes.T @ modes


def target(kernel, points, lengths=(2.0, 1.0)):
    return KERNELS[kernel](*((points[:, None] - points) / lengths).transpose(2, 0, 1))


def test_the_analytic_eigenvalues_are_those_of_an_independent_prototype():
    assert frequencies(0.4, 2) == pytest.approx([1.8615134, 4.2127513], abs=1e-7)
    assert frequencies(0.4 * 61 / 229, 2) == pytest.approx([2.6009071, 5.2613056], abs=1e-7)
    correlation = Correlation(kernel="separable-exponential", length=[229, 61], modes=50, modes_per_level=50)
    field = GaussianField(correlation, Domain((2.5 * 229,) * 2, (8, 8)))
    assert field._varying.shares[:3] == pytest.approx([0.1018512, 0.0834485, 0.0634429], abs=1e-7)
    assert [field.kept(level) for level in (0, 1, 4)] == pytest.approx([0.7610, 0.8411, 0.9114], abs=5e-5)


def test_the_numerical_eigenvalues_are_the_analytic_ones():
    correlation = Correlation(kernel="separable-exponential", length=0.8, representation="numerical", nodes=[400])
    numerical = GaussianField(correlation, Domain((2.0,), (8,)))._varying.shares
    assert numerical[:8] == pytest.approx(analytic(2.0, 0.8, 8).shares, rel=2e-3)


@pytest.mark.parametrize(
    ("kernel", "representation", "domain", "error"),
    [
        ("separable-exponential", "analytic", BOX, 0.01),
        ("separable-exponential", "analytic", SCATTERED, 0.01),
        ("gaussian", "numerical", BOX, 0.003),
        ("gaussian", "eole", BOX, 0.003),
        ("matern", "numerical", BOX, 0.005),
        ("matern", "eole", BOX, 0.005),
        ("exponential", "numerical", BOX, 0.06),
        ("exponential", "eole", SCATTERED, 1e-9),
        *[(kernel, "circulant", BOX, 1e-4) for kernel in KERNELS],
        ("matern", "circulant", Domain((3.0, 2.0), (6, 4), GAUSS_POINTS), 0.003),
    ],
)
def test_each_representation_has_its_kernels_covariance(kernel, representation, domain, error):
    size = {} if representation == "circulant" else {"modes": 2500}
    field = GaussianField(Correlation(kernel=kernel, length=[2, 1], representation=representation, **size), domain)
    found = covariance(field, 0)
    assert np.abs(found - target(kernel, domain.points(0))).max() < error
    assert np.abs(found - target(kernel, domain.points(0), (1.0, 2.0))).max() > 0.1
    assert found.diagonal() == pytest.approx(1)


def test_materns_function_for_any_smoothness_joins_its_closed_forms():
    lags = [np.array([0.0, 1e-6, 0.3, 2.0, 900.0])]
    for nu in (0.5, 1.5, 2.5):
        general, closed = (Correlation(kernel="matern", length=1, nu=value).at(lags) for value in (nu + 1e-9, nu))
        assert general == pytest.approx(closed, abs=1e-7)


@pytest.mark.parametrize("kernel", KERNELS)
def test_sampled_fields_have_the_covariance_the_floor_and_the_marginal(kernel):
    correlation = Correlation(kernel=kernel, length=[1.0, 0.7], floor=0.3, variance=0.99)
    inputs, n = Inputs({"f": Weibull(shape=3, mean=42.3, correlation=correlation)}, BOX), 4000
    values = inputs.draw(np.random.default_rng(1).standard_normal((n, inputs.dimension(0))))["f"].reshape(n, -1)
    marginal = stats.weibull_min(3, scale=47.3695)
    assert min(stats.kstest(values[:, point], marginal.cdf).pvalue for point in (0, 9, 23)) > 1e-3
    assert stats.kstest(values[:, 0], stats.norm(42.3, 13).cdf).pvalue < 1e-3
    expected = 0.3 + 0.7 * target(kernel, BOX.points(0), (1.0, 0.7))
    assert np.abs(np.cov(stats.norm.ppf(marginal.cdf(values)).T) - expected).max() < 4.5 * np.sqrt(2 / n)


@pytest.mark.parametrize(
    "keys",
    [
        {"kernel": "exponential", "representation": "circulant"},
        {"kernel": "separable-exponential", "modes": 20, "modes_per_level": 20},
    ],
)
def test_levels_read_one_field_from_the_leading_normals(keys):
    field = Normal(mean=0, std=1, correlation=Correlation(length=1.0, **keys))
    inputs = Inputs({"a": field, "s": Normal(mean=0, std=1), "b": [field, 2.0]}, BOX)
    z = np.random.default_rng(2).standard_normal((40, inputs.dimension(3)))
    levels = [inputs.draw(z[:, : inputs.dimension(level)], level) for level in range(4)]
    assert levels[1]["b"].shape == (40, 2, 12, 8)
    assert np.array_equal(levels[3]["s"], z[:, 0])
    for pick in (lambda values: values["a"], lambda values: values["b"][:, 0]):
        blocks = [pick(v).reshape(40, 6, 2**n, 4, 2**n).mean(axis=(2, 4)) for n, v in enumerate(levels)]
        steps = np.var(np.diff(blocks, axis=0), axis=(1, 2, 3))
        assert steps[2] < steps[1] < steps[0] < 0.3
    assert abs(np.corrcoef(levels[3]["a"].ravel(), levels[3]["b"][:, 0].ravel())[0, 1]) < 0.2


def test_circulant_embedding_is_exact_on_finer_levels_and_along_an_infinite_length():
    field = GaussianField(Correlation(kernel="exponential", length=[1, "inf"], representation="circulant"), BOX)
    assert np.abs(covariance(field, 2) - target("exponential", BOX.points(2), (1.0, np.inf))).max() < 1e-9


def test_a_separable_field_stores_no_points_by_modes_matrix():
    field = GaussianField(Correlation(kernel="separable-exponential", length=[2, 1], modes=350), BOX)
    points = field.draw(7, np.ones((1, 350))).size
    assert sum(modes.size for modes in field._varying._table(7)[1]) < points / 4


def test_a_copula_correlates_normals_and_keeps_marginals():
    numbers = {"a": Normal(mean=0, std=2), "b": Normal(mean=1, std=1), "c": Lognormal(mean=1, cv=0.5)}
    inputs = Inputs(numbers, copula=Copula(inputs=["c", "a"], matrix=[[1, -0.7], [-0.7, 1]]))
    values = inputs.draw(np.random.default_rng(3).standard_normal((40_000, 3)))
    found = np.corrcoef([values["a"], values["b"], np.log(values["c"])])
    np.testing.assert_allclose(found, [[1, 0, -0.7], [0, 1, 0], [-0.7, 0, 1]], atol=0.02)
    assert (values["a"].std(), values["c"].mean()) == pytest.approx((2, 1), rel=0.02)


def with_field(correlation, quantity=None, **model):
    study = study_of(lambda level, x: x.mean(axis=1), quantity, {"type": "mlmc", "abs_tol": 0.02}, max_level=6, **model)
    study["model"]["inputs"] = {"x": NORMAL | {"correlation": correlation}}
    return study


@pytest.mark.parametrize("representation", ["analytic", "circulant"])
def test_a_users_function_gets_its_field_on_each_levels_grid(representation):
    """The variance of the average of an exponentially correlated field has a closed form."""
    correlation = {"kernel": "separable-exponential", "length": 0.5, "representation": representation, "rescale": False}
    result = run(with_field(correlation, {"type": "variance"}, domain={"size": [1.0], "cells": [2]}))
    assert abs(result.estimate - (1 + np.exp(-2)) / 2) < 3 * result.rmse
    assert result.fields["x"]["variance_kept"] >= 0.95
    assert not result.warnings


def test_a_coarse_mesh_and_a_short_expansion_are_warned_of():
    correlation = {"kernel": "separable-exponential", "length": 0.1, "modes": 3}
    warnings = " ".join(run(with_field(correlation, domain={"size": [1.0], "cells": [4]})).warnings)
    assert "cannot resolve x: its cells are 0.25 long" in warnings
    assert "of its variance, and finer levels add none" in warnings


@pytest.mark.parametrize(
    ("correlation", "model", "message"),
    [
        ({}, {"domain": None}, "model.domain is missing"),
        ({"length": [1, 2]}, {}, "model.inputs.x has a correlation whose length or nodes do not fit"),
        ({"length": 0}, {}, "model.inputs.x.correlation.length must be a positive length"),
        ({"representation": "analytic"}, {}, "which only kernel"),
        ({"representation": "circulant"}, {"domain": {"points": [[0.0], [1.0]]}}, "needs a grid"),
        ({"length": 1e-4, "representation": "eole"}, {}, "too short"),
        ({}, {"copula": {"inputs": ["x", "y"], "matrix": [[1, 0], [0, 1]]}}, "which is no random scalar"),
        (
            {},
            {"copula": {"inputs": ["x", "y"], "matrix": [[1, 1], [1, 1]]}},
            "model.copula.matrix is not positive definite",
        ),
    ],
)
def test_a_bad_field_names_its_key(correlation, model, message):
    keys = {"domain": {"size": [1.0], "cells": [4]}} | model
    with pytest.raises(ValueError, match=message):
        Study(**with_field({"kernel": "matern", "length": 1.0} | correlation, **keys))


@pytest.mark.parametrize(
    ("keys", "domain", "chosen"),
    [
        ({"kernel": "exponential", "length": 500}, Domain((1000.0,), (16,)), "circulant"),
        ({"kernel": "gaussian", "length": 0.5}, Domain((1000.0,), (4000,)), "circulant"),
        ({"kernel": "gaussian", "length": 100}, Domain((1000.0,), (16,)), "numerical"),
        ({"kernel": "matern", "length": 1}, Domain((1.0,) * 3, (8,) * 3), "numerical"),
        ({"kernel": "exponential", "length": 100}, BOX, "numerical"),
        ({"kernel": "matern", "length": 1}, SCATTERED, "eole"),
    ],
)
def test_the_default_representation_keeps_the_field_at_a_modest_size(keys, domain, chosen):
    field = GaussianField(Correlation(**keys), domain)
    assert field.representation == chosen
    assert field.kept(0) > 0.99
    assert field.dimension(0) < 10_000


def test_nodes_too_far_apart_show_in_the_share_kept_and_modes_grow_as_asked():
    line = Domain((1.0,), (16,))
    assert GaussianField(Correlation(kernel="gaussian", length=0.1, nodes=[4]), line).kept(0) < 0.6
    assert (
        GaussianField(Correlation(kernel="exponential", length=0.5, modes=20, modes_per_level=50), line).dimension(6)
        == 320
    )


def test_an_embedding_that_suits_one_coarse_cell_is_still_exact_on_fine_levels():
    field = GaussianField(Correlation(kernel="gaussian", length=1, representation="circulant"), Domain((1.0,), (1,)))
    x = (np.arange(32) + 0.5) / 32
    assert np.abs(covariance(field, 5) - np.exp(-((x[:, None] - x) ** 2))).max() < 1e-4


def rolled(arc):
    """A surface of radius 0.5, with its nodes on the levels 0 and 1 not nested."""
    return Surface(
        (3.0, arc),
        (4, 9),
        lines=lambda n: [np.linspace(0, 3, 5 + 2 * n), np.arange(9 + 4 * n) * arc / (9 + 4 * n)],
        radius=0.5,
    )


@pytest.mark.parametrize("arc", [np.pi, 2.0], ids=["closed", "open"])
@pytest.mark.parametrize(("kernel", "representation"), [("matern", "eole"), ("matern", "auto"), ("gaussian", "auto")])
def test_a_rolled_surface_goes_by_straight_line_distances(arc, kernel, representation):
    surface = rolled(arc)
    field = GaussianField(Correlation(kernel=kernel, length=1.5, representation=representation, modes=200), surface)
    for level in (0, 1):
        x, s = surface.points(level).T
        space = np.column_stack([x, 0.5 * np.sin(2 * s), 0.5 * np.cos(2 * s)])
        expected = KERNELS[kernel](np.linalg.norm(space[:, None] - space, axis=-1) / 1.5, 0)
        assert np.abs(covariance(field, level) - expected).max() < 0.005
        assert np.abs(target(kernel, surface.points(level), (1.5, 1.5)) - expected).max() > 0.1  # along the arc


def test_a_rolled_surface_has_no_analytic_modes():
    with pytest.raises(ValueError, match="needs a flat surface"):
        GaussianField(Correlation(kernel="separable-exponential", length=1, representation="analytic"), rolled(2.0))
