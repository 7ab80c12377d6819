"""Every method that gives a probability, on the limit states of the reliability challenge.

A run converges with an honest interval, or it ends short and says why. The true values are in `tests/challenge.py`.
"""

import numpy as np
import pytest
from scipy import stats

from hpcmlmc import Study
from tests import challenge
from tests.challenge import CHALLENGES, PLANES, indicator_with_control
from tests.harness import below, run

pytestmark = pytest.mark.validate

SEEDS = 40
TOLERANCE = 0.1
BUDGET = 200_000
COMMON = [name for name, case in CHALLENGES.items() if case.probability > 1e-5]
RARE = [name for name in CHALLENGES if name not in COMMON]


def check(label, results, truth, must_converge):
    """Misses are allowed up to what a coverage of 95% exceeds once in 500 tests: 7 in 40 runs."""
    converged = [result for result in results if result.converged]
    misses = sum(not result.interval[0] <= truth <= result.interval[1] for result in results)
    ratios = [result.estimate / truth for result in converged]
    spread = f", at {min(ratios):.2f} to {max(ratios):.2f} of the truth" if ratios else ""
    print(f"{label}: {misses} of {len(results)} intervals miss, and {len(converged)} runs converge{spread}")
    assert all(result.state == "short" and result.warnings for result in results if not result.converged)
    assert all(0.5 < ratio < 2 for ratio in ratios)
    assert all(result.rmse <= TOLERANCE * result.estimate for result in converged)
    if must_converge:
        assert len(converged) == len(results)
        assert misses <= stats.binom.isf(0.002, len(results), 0.05)
    else:
        misses = sum(not result.interval[0] <= truth <= result.interval[1] for result in converged)
        assert misses <= stats.binom.isf(0.002, len(converged), 0.05)


def with_levels(case, seed, **method):
    """The limit state as the limit of levels that are too safe, at first by 5% of the margin's scatter."""
    tables = case.study(seed, **method)
    model = Study(**case.study(type="mc", rel_tol=TOLERANCE))._resolved.model
    error = 0.05 * model.evaluate(0, np.random.default_rng(0).standard_normal((1000, len(case.inputs)))).std()

    def margin(level, **inputs):
        return case.margin(level, **inputs) + error / 4.0**level

    tables["model"] |= {"function": margin, "max_level": 6, "error_ratio": 4.0, "cost_ratio": 4.0}
    return tables


def study(case, method, seed, **keys):
    keys |= {"type": method, "rel_tol": TOLERANCE}
    return with_levels(case, seed, **keys) if method.startswith("mlmc") else case.study(seed, **keys)


@pytest.mark.parametrize("name", COMMON)
@pytest.mark.parametrize("method", ["mc", "mlmc", "mlmc-sr"])
def test_plain_sampling_converges_on_a_common_failure(method, name):
    case = CHALLENGES[name]
    results = [run(study(case, method, seed)) for seed in range(SEEDS)]
    check(f"{method} {name}", results, case.probability, must_converge=True)


@pytest.mark.parametrize("name", RARE)
@pytest.mark.parametrize("method", ["mc", "mlmc", "mlmc-sr"])
def test_plain_sampling_ends_short_of_a_rare_failure_with_an_interval_that_covers(method, name):
    case = CHALLENGES[name]
    results = [run(study(case, method, seed, max_samples=BUDGET)) for seed in range(SEEDS)]
    assert all(result.state == "short" and "max_samples" in " ".join(result.warnings) for result in results)
    covered = sum(result.interval[0] <= case.probability <= result.interval[1] for result in results)
    assert covered >= SEEDS - stats.binom.isf(0.002, SEEDS, 0.05)
    assert max(result.interval[1] for result in results) < 1e-3


@pytest.mark.parametrize("name", CHALLENGES)
@pytest.mark.parametrize("method", ["importance", "subset", "form"])
def test_methods_for_a_rare_failure(method, name):
    """A run may end short only where its method is known not to apply.

    Where the medians fail, in 100 inputs, no design point or shifted normal law describes the failures. And FORM has no
    design point at the corner of a parallel system (RP25), or on a jump (RP77).
    """
    may_end_short = {"importance": ("RP63",), "form": ("RP25", "RP63", "RP77"), "subset": ()}[method]
    case = CHALLENGES[name]
    results = [run(study(case, method, seed)) for seed in range(SEEDS)]
    check(f"{method} {name}", results, case.probability, must_converge=name not in may_end_short)


def bending_stress(level, diameter, force, span, torque):
    return {"stress": -challenge.shaft(level, 0.0, diameter, force, span, torque)}


def stress_for_unit_load(level, **inputs):
    return {"stress": 155900 - challenge.rational(level, 1.0, **inputs)}


def sum_of_moments(level, m1, m2, m3, m4):
    return {"moments": challenge.plastic_frame(level, m1, m2, m3, m4, 0.0, 0.0)}


def total(level, **inputs):
    return {"total": sum(inputs.values())}


def sum_of_squares(level, **inputs):
    return {"squares": sum(x**2 for x in inputs.values())}


# The limit states that fall into a response and a cheap side: the response, the cheap inputs, and the margin.
SPLITS = {
    "RP8": (sum_of_moments, ("h", "v"), lambda moments, h, v: moments - 5 * h - 5 * v),
    "RP14": (bending_stress, ("strength",), lambda stress, strength: strength - stress),
    "RP38": (stress_for_unit_load, ("x1",), lambda stress, x1: 155900 - x1 * stress),
    "RP54": (total, ("x1", "x2", "x3", "x4"), lambda total, x1, x2, x3, x4: total + x1 + x2 + x3 + x4 - 8.951),
    "RP63": (sum_of_squares, ("x1",), lambda squares, x1: 0.1 * squares - x1 - 4.5),
    "RP28": (total, ("x2",), lambda total, x2: total * x2 - 146.14),
}


@pytest.mark.parametrize("name", SPLITS)
def test_separable_sampling(name):
    """Each side of RP28 fails almost alone, so its samples must reach as far as plain ones, and it has a budget."""
    case, (response, cheap, margin) = CHALLENGES[name], SPLITS[name]
    model = {
        "type": "separable",
        "function": response,
        "limit_state": margin,
        "seconds_per_solve": 1e-5,
        "inputs": {key: value for key, value in case.inputs.items() if key not in cheap},
        "cheap_inputs": {key: case.inputs[key] for key in cheap},
    }
    budget = {"max_samples": 10_000} if name in RARE else {}
    results = [run(study(case, "separable", seed, **budget) | {"model": model}) for seed in range(SEEDS)]
    check(f"separable {name}", results, case.probability, must_converge=name in COMMON)


@pytest.mark.parametrize("name", PLANES)
def test_control_variates_on_the_indicator_of_failure(name):
    """The method refuses a probability, so the model gives the indicator, whose mean that is."""
    case = CHALLENGES[name]

    def tables(seed, quantity):
        found = study(case, "control-variates", seed) | {"quantity": quantity}
        found["model"] |= {"function": indicator_with_control(name), "max_level": 1, "cost_ratio": 100.0}
        return found

    with pytest.raises(ValueError, match=r"needs quantity\.type"):
        Study(**tables(0, below(0.5)))
    results = [run(tables(seed, {"type": "mean"})) for seed in range(SEEDS)]
    check(f"control-variates {name}", results, case.probability, must_converge=True)
