"""`max_solves` holds against a count that the model itself keeps."""

import numpy as np
import pytest

from hpcmlmc import Study
from hpcmlmc._errors import StudyError
from tests import known
from tests.harness import below, run, study_of


def counted(budget, seconds=1e-4, seed=1, **method):
    def margin(level, x, y):
        known.CALLS.append(len(x))  # a list in this closure would be copied along with the function
        return known.from_above(level, x, y)

    known.CALLS.clear()
    keys = {"max_level": 6, "error_ratio": 4.0, "seconds_per_solve": seconds}
    result = run(study_of(margin, below(known.RARE), {"max_solves": budget} | method, seed=seed, **keys))
    return result, sum(known.CALLS)


@pytest.mark.parametrize("budget", [32, 200, 1500, 6000])
@pytest.mark.parametrize("seconds", [3e-8, 180.0])
@pytest.mark.parametrize(
    "method",
    [{"type": "mc"}, {"type": "mlmc", "sampling": "sobol"}, {"type": "mlmc-sr", "extrapolate": True}],
    ids=str,
)
def test_no_solve_passes_the_budget(method, seconds, budget):
    result, solves = counted(budget, seconds, rel_tol=0.01, **method)
    assert solves <= budget
    assert solves > 0 or (budget == 32 and not result.levels)
    assert result.state == "short"
    assert "method.max_solves" in result.warnings[0]


@pytest.mark.parametrize("budget", [1000, 4000])
def test_the_fit_and_the_checks_shrink_to_leave_an_estimate(budget):
    runs = [counted(budget, 3e-8, seed, type="importance", rel_tol=0.01) for seed in range(10)]
    assert all(0.8 * budget < solves <= budget for _, solves in runs)
    assert sum(result.interval[0] < 1 / 150 < result.interval[1] for result, _ in runs) >= 9
    plain_error = np.sqrt(1 / 150 / (budget / 2))  # of unweighted samples, if each needed only levels 0 and 1
    assert np.median([result.rmse for result, _ in runs]) < plain_error


def test_a_budget_that_is_enough_lets_the_run_converge():
    known.assert_lands_on(counted(20_000, type="importance", rel_tol=0.2)[0], 1 / 150)


def test_a_budget_too_small_for_a_fit_is_refused_before_any_solve():
    with pytest.raises(StudyError, match=r'max_solves is 200, but importance sampling needs.*"form"'):
        Study(**known.hierarchy("rare", type="importance", max_solves=200)[0])
