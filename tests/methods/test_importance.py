import numpy as np
import pytest
from scipy import stats

from hpcmlmc.methods import cross_entropy
from tests import known
from tests.harness import below, run, study_of


@pytest.mark.parametrize("name", known.LIMIT_STATES)
@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_rare_limit_states_take_thousands_of_samples_not_millions(name, sampling):
    study, truth = known.limit_state(name, type="importance", sampling=sampling)
    result = run(study)
    assert result.converged
    assert abs(result.estimate - truth) < 3.5 * result.rmse
    assert result.levels[0].solves < 40_000
    assert 100 <= result.effective_sample_size <= result.levels[0].samples


@pytest.mark.parametrize("form", ["auto", "all-levels", "two-level", "one-term"])
def test_one_density_serves_all_levels(form):
    method = {"type": "importance", "rel_tol": 0.05, "form": form}
    result = run(study_of(known.from_above, below(-6.0), method, max_level=8, error_ratio=4.0))
    assert result.converged
    assert abs(result.estimate - stats.norm.sf(6)) < 3 * result.rmse
    assert result.levels[-1].solves < result.levels[1].solves / 10


def test_weights_are_bounded_by_the_defensive_part():
    random = np.random.default_rng(0)
    density = cross_entropy.fit(random.standard_normal((400, 3)) + np.array([5, 0, 0]), np.ones(400))
    assert 15 < density.weights(3 * random.standard_normal((100_000, 3))).max() <= 1 / cross_entropy.DEFENSIVE


def test_a_pass_or_fail_output_is_found_by_widening():
    result = run(study_of(lambda level, x, y: 1.0 * (x < 4), below(0.5), {"type": "importance", "rel_tol": 0.1}))
    assert abs(result.estimate - stats.norm.sf(4)) < 3 * result.rmse


def test_a_common_failure_needs_no_density():
    result = run(study_of(lambda level, x, y: x, below(0.0), {"type": "importance", "rel_tol": 0.05}))
    assert abs(result.estimate - 0.5) < 3 * result.rmse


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
