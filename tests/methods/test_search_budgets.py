"""Subset simulation, FORM, separable sampling and control variates within `max_solves`, and their kept solves.

The truths are closed forms, and the solves are counted by the models themselves.
"""

import numpy as np
import pytest
from scipy.stats import norm

from hpcmlmc import Study
from tests import counting
from tests.compound import HELD_OUT
from tests.counting import CALLS, calls_of, high_strain, low_reserve
from tests.harness import CONFIGS, below, run, study_of
from tests.methods import test_control_variates, test_separable
from tests.runtime.test_kept_solves import answer

FAILURE = {"type": "probability", **low_reserve(3)}
MEAN = {"type": "mean", "output": "reserve"}


def response(level, x):
    CALLS.extend(x.tolist())
    return 0.6 * x


def separable(threshold=0.0, **keys):
    tables = test_separable.study(response, lambda r, c: 2 + 0.8 * c - r, model={"seconds_per_solve": 1e-4}, **keys)
    return tables | {"quantity": below(threshold)}


def limited(method, budget):
    """A study whose tolerance is out of the budget's reach, and its truth."""
    keys = {"rel_tol": 1e-3, "max_solves": budget}
    if method == "separable":
        return separable(**keys), norm.sf(2)
    if method == "control-variates":
        return counting.study({"type": method, "level": 5} | keys, quantity=MEAN), 2.0
    return counting.study({"type": method} | keys, quantity=FAILURE), norm.sf(3)


def warnings_of(result):
    return " ".join(result.warnings)


@pytest.mark.parametrize("budget", [20, 200, 2000])
@pytest.mark.parametrize("method", ["subset", "form", "separable", "control-variates"])
def test_a_run_spends_its_budget_and_ends_short_with_an_honest_answer(method, budget):
    tables, truth = limited(method, budget)
    result, made = calls_of(lambda: run(tables))
    assert result.state == "short"
    assert "max_solves" in warnings_of(result)
    assert len(made) <= budget
    if (method, budget) == ("form", 20):
        assert "unchecked" in warnings_of(result)
        assert "Level 0 is coarse" in warnings_of(result)
        assert result.beta == pytest.approx(3.2, abs=0.1)
    else:
        assert result.interval[0] <= truth <= result.interval[1]
        assert len(made) > 0.75 * budget


@pytest.mark.parametrize("method", ["subset", "form", "separable", "control-variates"])
def test_a_run_at_its_budget_is_the_same_on_any_workers(method):
    tables, _ = limited(method, 600)
    assert answer(run(tables)) == answer(run(tables, workers=7))


@pytest.mark.parametrize("method", ["subset", "form"])
def test_no_budget_is_too_small_for_a_clear_end(method):
    for budget in (1, 2, 3, 4, 5, 8, 13, 30, 55, 90, 159, 161):
        for quantity in (
            FAILURE,
            *({"type": "probability", k: [low_reserve(2), high_strain(2)]} for k in ("any", "all")),
        ):
            tables = counting.study({"type": method, "rel_tol": 0.01, "max_solves": budget}, quantity=quantity)
            result, made = calls_of(lambda: run(tables))  # noqa: B023
            assert len(made) <= budget
            assert result.state == "short"
            assert "max_solves" in warnings_of(result)
            assert np.isnan(result.estimate) or result.std_error > 0 or "unchecked" in warnings_of(result)


def plane(inputs, **method):
    names = [f"x{i}" for i in range(inputs)]
    return study_of(lambda level, **x: 4 - sum(x.values()) / inputs**0.5, below(0.0), {"type": "form"} | method, names)


def test_one_gradient_gives_form_a_figure_that_the_other_solves_check():
    result = run(plane(100, max_solves=200))
    assert result.estimate == pytest.approx(norm.sf(4), rel=1e-6)
    assert result.check_samples == 96
    assert "does not cover the end of the search" in result.warnings[0]


def test_without_a_gradient_form_says_that_it_has_no_estimate():
    result = run(plane(100, max_solves=20))
    assert np.isnan(result.estimate)
    assert "There is no estimate." in result.warnings


@pytest.mark.parametrize("method", ["subset", "form"])
def test_a_budget_that_is_enough_does_not_keep_a_run_from_converging(method):
    budget = {"subset": 40_000, "form": 1000}[method]
    options = {"type": method, "rel_tol": 0.2, "max_solves": budget}
    result = run(counting.study(options, model={"seconds_per_solve": 1e-5}, quantity=FAILURE))
    assert result.converged
    assert result.estimate == pytest.approx(norm.sf(3), abs=3 * result.rmse)


def test_an_envelope_that_does_not_fit_leaves_the_probability():
    method = {"type": "form", "max_solves": 600, "envelope": {"inputs": ["a", "b"], "beta": 3.0}}
    tables = study_of(lambda level, x, y, a, b: 5 - x - np.hypot(a, b), below(0.0), method)
    tables["model"]["inputs"] |= {"a": 2.0, "b": 0.0}
    result = run(tables)
    assert result.estimate == pytest.approx(norm.sf(3), abs=3 * result.rmse)
    assert (result.state, "The envelope is not finished." in result.warnings) == ("short", True)


def test_the_parts_of_a_system_are_found_within_the_budget_too():
    result = run(Study.from_file(CONFIGS / "laminate.toml", {"method.max_solves": 1500}))
    whole = run(Study.from_file(CONFIGS / "laminate.toml"))
    assert result.estimate == pytest.approx(whole.estimate, abs=3 * result.rmse)


def test_controls_are_used_if_they_fit_and_else_the_target_takes_all_the_solves():
    tables = test_control_variates.study
    tight, ample = (run(tables(rel_tol=0.01, max_solves=budget)) for budget in (2500, 50_000))
    assert "so this is plain Monte Carlo" in warnings_of(tight)
    assert tight.converged
    assert answer(ample) == answer(run(tables(rel_tol=0.01)))


@pytest.mark.parametrize(
    "tables",
    [
        separable(responses=50, capacities=100, max_solves=49),
        test_control_variates.study(samples=48, control_samples=384, max_solves=479),
        test_control_variates.study(rel_tol=0.1, max_solves=11),
    ],
)
def test_counts_that_cannot_fit_are_refused(tables):
    with pytest.raises(ValueError, match=r"method\.max_solves"):
        Study(**tables)


def test_a_new_threshold_repeats_no_response(tmp_path):
    first, made = calls_of(lambda: run(separable(0.5, rel_tol=0.1), tmp_path / "run.h5"))
    result, added = calls_of(lambda: run(separable(rel_tol=0.1), tmp_path / "run.h5"))
    assert added
    assert not set(added) & set(made)
    assert answer(result) == answer(run(separable(rel_tol=0.1)))
    solves = {name: column[1:] for name, column in first.solves().items()}  # the first is the nominal one
    assert [*solves["x"], 0.0] == made
    assert np.array_equal(solves["response[0]"], 0.6 * solves["x"])
    assert not solves["c"].any()


@pytest.mark.parametrize(
    ("method", "first", "second"),
    [
        ({"type": "form", "rel_tol": 0.2}, FAILURE, {"type": "probability", "any": [low_reserve(2), high_strain(2)]}),
        ({"type": "form", "rel_tol": 0.2}, FAILURE, {"type": "probability", **low_reserve(2)}),
        (
            {"type": "subset", "rel_tol": 0.3, "level": 0},
            *({"type": "probability", **low_reserve(b)} for b in (1, 1.3)),
        ),
        ({"type": "control-variates", "rel_tol": 0.02, "level": 2}, MEAN, {"type": "mean", "output": "strain"}),
    ],
)
def test_another_quantity_repeats_no_solve_at_the_same_point(method, first, second, tmp_path):
    first, second = (counting.study(method, model={"seconds_per_solve": 0.02}, quantity=q) for q in (first, second))
    _, made = calls_of(lambda: run(first, tmp_path / "run.h5"))
    result, added = calls_of(lambda: run(second, tmp_path / "run.h5"))
    fresh, needed = calls_of(lambda: run(second))
    assert set(needed) & set(made)
    assert not set(added) & set(made)
    assert answer(result) == answer(fresh)


def compound(name, method, budget):
    return lambda seed: HELD_OUT[name].study(seed, type=method, rel_tol=0.01, max_solves=budget), HELD_OUT[name].truth


def controlled(budget):
    tables = test_control_variates.study
    keys = {"rel_tol": 1e-3, "max_solves": budget, "model": {"seconds_per_solve": 1e-6}}
    return lambda seed: tables(seed=seed, **keys), test_control_variates.SKEWED.mean()


def separated(budget):
    return lambda seed: test_separable.linear(0.5, 3, seed=seed, rel_tol=0.01, max_solves=budget), norm.sf(3)


SHORT_RUNS = {
    "form, three in three units, 200": compound("three in three units", "form", 200),
    "form, two at once, 200": compound("two at once", "form", 200),
    "form, two with levels, 500": compound("two with levels", "form", 500),
    "form, four at once, 1000": compound("four at once", "form", 1000),
    "subset, three in three units, 200": compound("three in three units", "subset", 200),
    "subset, two at once, 2000": compound("two at once", "subset", 2000),
    "subset, a far start, 5000": compound("a far start", "subset", 5000),
    "control variates, 20": controlled(20),
    "control variates, 200": controlled(200),
    "separable, 20": separated(20),
    "separable, 200": separated(200),
}


@pytest.mark.validate
@pytest.mark.parametrize("name", SHORT_RUNS)
def test_runs_that_end_at_their_budget_cover_the_truth(name):
    make, truth = SHORT_RUNS[name]
    results = [run(make(seed)) for seed in range(200)]
    ratios, (low, high) = np.array([r.estimate / truth for r in results]), np.array([r.interval for r in results]).T
    coverage = np.mean((low <= truth) & (truth <= high))
    spread, reach = np.nanquantile(ratios, [0.1, 0.5, 0.9]).round(2), np.nanmedian(high) / truth
    print(f"{name}: coverage {coverage}, no interval {np.isnan(low).sum()}, ratios {spread}, upper end {reach:.3g}")
    assert all(r.state == "short" for r in results)
    assert coverage >= 0.9


def sometimes_fails(level, x, y):
    CALLS.extend(x.tolist())
    return np.where(abs(1e4 * x % 1 - 0.5) < 0.015, np.nan, 3.0 - 0.6 * x - 0.8 * y)


@pytest.mark.parametrize("budget", [120, 250])
def test_retries_do_not_cost_form_its_check(budget):
    method = {"type": "form", "rel_tol": 1e-3, "max_solves": budget}
    failures = {"policy": "skip", "max_share": 0.2}
    result, made = calls_of(lambda: run(study_of(sometimes_fails, below(0.0), method, failures=failures)))
    assert result.failed_samples
    assert result.interval[0] <= norm.sf(3) <= result.interval[1]
    assert 0.75 * budget < len(made) <= budget
