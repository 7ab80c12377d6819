import numpy as np
import pytest
from scipy import stats

from hpcmlmc import Study
from hpcmlmc.methods.importance import cross_entropy
from hpcmlmc.methods.importance import method as importance
from hpcmlmc.sampling.mixture import Gaussian
from tests import known
from tests.harness import below, long, run, study_of


@pytest.mark.parametrize("name", known.LIMIT_STATES)
@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_rare_limit_states_take_thousands_of_samples_not_millions(name, sampling):
    study, truth = known.limit_state(name, type="importance", sampling=sampling)
    result = run(study)
    known.assert_lands_on(result, truth, errors=3.5)
    assert result.levels[0].solves < 40_000
    assert 100 <= result.effective_sample_size <= result.levels[0].samples


@pytest.mark.parametrize("form", ["auto", long("all-levels"), long("two-level"), long("one-term")])
def test_one_density_serves_all_levels(form):
    method = {"type": "importance", "rel_tol": 0.05, "form": form}
    result = run(study_of(known.from_above, below(-6.0), method, max_level=8, error_ratio=4.0))
    known.assert_lands_on(result, stats.norm.sf(6))
    assert result.levels[-1].solves < result.levels[1].solves / 10


def test_weights_are_bounded_by_the_defensive_part():
    random = np.random.default_rng(0)
    density = cross_entropy.fit(random.standard_normal((400, 3)) + np.array([5, 0, 0]), np.ones(400))
    assert 15 < density.weights(3 * random.standard_normal((100_000, 3))).max() <= 1 / cross_entropy.DEFENSIVE


def test_a_round_gaussian_reads_nothing_behind_its_empty_axes():
    """An empty array points at memory that may hold anything, such as an infinite output."""
    axes = np.lib.stride_tricks.as_strided(np.full(8, np.inf), (2, 0), (8, 8))
    part, z = Gaussian(np.ones(2), axes, np.empty(0), 2.0), np.ones((5, 2))
    assert part.transform(z).tolist() == [[3.0, 3.0]] * 5
    assert part.log_density(z) == pytest.approx(-2 * np.log(2))


def test_a_pass_or_fail_output_is_found_by_widening():
    result = run(study_of(lambda level, x, y: 1.0 * (x < 4), below(0.5), {"type": "importance", "rel_tol": 0.1}))
    known.assert_lands_on(result, stats.norm.sf(4))
    assert result.levels[0].solves < 300_000  # a tenth of what unweighted samples would need


def test_a_common_failure_needs_no_density():
    result = run(study_of(lambda level, x, y: x, below(0.0), {"type": "importance", "rel_tol": 0.3}))
    known.assert_lands_on(result, 0.5)
    assert result.effective_sample_size == pytest.approx(result.estimate * result.levels[0].samples)
    assert result.effective_sample_size >= 100


def test_too_few_effective_samples_are_not_convergence_however_small_the_error():
    study, _ = known.limit_state("linear", type="importance", rel_tol=0.5, max_samples=200)
    result = run(study)
    assert result.rmse < result.tolerance
    assert not result.converged
    assert any("cannot be trusted" in warning for warning in result.warnings)


def test_an_impossible_failure_is_not_convergence():
    method = {"type": "importance", "abs_tol": 0.1, "fit_samples": 200, "max_samples": 5000}
    result = run(study_of(lambda level, x, y: np.tanh(x), below(-2.0), method))
    assert (result.estimate, result.converged) == (0, False)
    assert "did not reach failure" in result.warnings[0]


def with_a_minor_mode(level, **x):
    """The second mode has 3% of the probability, and a margin so steep that the fit does not approach it."""
    return np.minimum(5.0 - x["a"], 30 * (5.64 - (x["b"] + x["c"] + x["d"] + x["e"]) / 2))


def test_a_tight_tolerance_finds_a_region_that_the_fit_has_missed(monkeypatch):
    def minor_weight():
        """The weight at the second mode's design point, over the probability."""
        method = {"type": "importance", "rel_tol": 0.01}
        problem = Study(**study_of(with_a_minor_mode, below(0.0), method, "abcdef", **known.QUICK))
        densities = []
        with monkeypatch.context() as patch:
            search = importance.search_for_missed_regions
            patch.setattr(
                importance, "search_for_missed_regions", lambda *a: densities.append(search(*a)) or densities[0]
            )
            result = run(problem)
        return result, densities[0].weights(np.array([[0, 2.82, 2.82, 2.82, 2.82, 0]]))[0] / result.estimate

    result, weight = minor_weight()
    known.assert_lands_on(result, stats.norm.sf(5.0) + stats.norm.sf(5.64))
    monkeypatch.setattr(importance, "search_for_missed_regions", lambda estimator, level, fit: fit.density)
    assert weight < minor_weight()[1] / 10
