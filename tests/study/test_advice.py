"""What a run says when `max_solves` ends it, held against what the method that it names really takes."""

import re

import pytest

from tests.harness import below, run, study_of


def plane(level, x, y):
    return 4.0 - 0.6 * x - 0.8 * y


def solves(result):
    return sum(row.solves for row in result.levels)


@pytest.mark.parametrize("method", ["mc", "subset"])
def test_a_rare_failure_is_sent_to_a_method_that_fits(method):
    advice = run(study_of(plane, below(0.0), {"type": method, "rel_tol": 0.1, "max_solves": 1500})).warnings[-1]
    better, forecast = re.search(r'method.type = "(.+?)" would suit.*roughly ([\d,]+) solves', advice).groups()
    result = run(study_of(plane, below(0.0), {"type": better, "rel_tol": 0.1, "max_solves": 1500}))
    assert result.converged
    assert 1 / 3 < solves(result) / float(forecast.replace(",", "")) < 3
    assert not any("budget" in warning for warning in result.warnings)


def test_a_mean_is_told_what_its_tolerance_takes():
    advice = run(study_of(plane, None, {"type": "mlmc", "abs_tol": 0.01, "max_solves": 500})).warnings[-1]
    needed = re.search(r"would take roughly ([\d,]+) solves", advice)[1]
    assert int(needed.replace(",", "")) == pytest.approx(1 / 0.01**2, rel=0.2)  # for a variance of 1
    assert 'method.type = "surrogate"' in advice
    assert run(study_of(plane, None, {"type": "surrogate", "abs_tol": 0.01, "max_solves": 500})).converged
    advice = run(study_of(plane, None, {"type": "mlmc", "abs_tol": 0.01, "max_solves": 2000})).warnings[-1]
    assert 'method.sampling = "sobol"' in advice
    assert run(
        study_of(plane, None, {"type": "mlmc", "abs_tol": 0.01, "max_solves": 2000, "sampling": "sobol"})
    ).converged


def test_each_condition_is_named_beside_its_share():
    def outputs(level, x, y):
        return {"load": x, "strain": y}

    event = {"type": "probability", "any": [{"output": "load", "below": -1.0}, {"output": "strain", "above": 2.0}]}
    result = run(study_of(outputs, event, {"type": "mc", "rel_tol": 0.05}))
    assert [row["condition"] for row in result.conditions] == ["load < -1", "strain > 2"]
    assert re.search(r"Share of failures.*\n +load < -1 +0\.[89]", str(result))


def test_a_fixed_count_that_its_budget_cuts_short_is_sent_to_a_better_method():
    advice = run(study_of(plane, below(1.5), {"type": "mc", "max_samples": 10**6, "max_solves": 1500})).warnings[-1]
    assert 'method.type = "surrogate" would suit' in advice
