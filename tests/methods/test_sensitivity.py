"""Sobol indices by `mc` and `mlmc`. The truths are the closed forms and quadratures of `tests/sensitive.py`."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

import hpcmlmc
from hpcmlmc import Study
from hpcmlmc._errors import RunError, StudyError
from hpcmlmc.methods.sensitivity.design import base_points, design_points, owners
from hpcmlmc.methods.sensitivity.indices import sobol_indices, standardised, variance_terms
from hpcmlmc.methods.sensitivity.polynomial import fit_control
from hpcmlmc.sampling.streams import normals
from hpcmlmc.study.solving import solve
from tests import counting
from tests.counting import CALLS, calls_of
from tests.harness import NORMAL, Inline, cli, cli_json, numbers, run, write_study
from tests.report.test_labels import unlabelled
from tests.sensitive import Case, designed_on, held_out, ishigami_levels, named, run_directly, table, weakest

SHARES = np.array([[0.8, 0.2], [0.8, 0.2]])


def linear(level, x0, x1):
    return 2 * x0 + x1


def case_of(function, truth=SHARES, tolerance=0.05, **model):
    return Case(function, named(NORMAL, len(truth[0])), np.array(truth), tolerance, model)


def assert_right(result, truth):
    values, errors = table(result)
    assert result.converged
    assert errors.max() <= result.rmse * (1 + 1e-12) <= result.tolerance * (1 + 1e-9)
    assert (abs(values - truth) <= 3 * errors).all()
    assert result.estimate == values[1].max()


def solves(result):
    return sum(row.solves for row in result.levels)


@pytest.mark.parametrize("name", ["Ishigami", "g", "weakest", "Ishigami with levels", "hidden by a shift"])
def test_indices_match_known_ones(name):
    case = designed_on()[name]
    result = run(case.study(abs_tol=0.02))
    assert_right(result, case.truth)
    assert not result.warnings
    assert unlabelled(result.details) == []


def test_one_level_has_its_own_indices_and_a_search_finds_a_level_that_is_close_enough():
    case = replace(designed_on()["Ishigami with levels"], tolerance=0.03)
    coarse = run(case.study(type="mc", level=0))
    values, errors = table(coarse)
    assert (abs(values - case.truth) > 3 * errors).any()
    assert coarse.bias == 0
    found = run(case.study(type="mc"))
    assert_right(found, case.truth)
    assert found.bias > 0
    assert found.levels[-1].samples > 0 == found.levels[0].samples


@pytest.mark.parametrize("keys", [{"extrapolate": True}, {"cost": "measured"}, {"type": "mlmc-sr"}])
def test_the_other_keys_of_the_multilevel_methods(keys):
    case = designed_on()["Euler"]
    case = replace(case, model=case.model | {"error_ratio": 2.0})
    assert_right(run(case.study(abs_tol=0.03, **keys)), case.truth)


def test_the_estimator_is_unbiased_and_a_polynomial_knows_its_own_variances():
    """A control is sound only if its exact variances are the means of its terms on a design."""
    groups, bounded = [np.array([0, 2]), np.array([1])], np.array([True, False, False])
    points = normals(1, "fit", 0, 500, 3)
    polynomial = fit_control(points, standardised(weakest(0, *points.T)), bounded)
    assert any(len(term) > 1 for term in polynomial.terms)
    a, b = base_points(1, "design", 0, 2**15, 3)
    terms = variance_terms(polynomial.on_design(a, b, groups))
    assert terms.mean(axis=0) == pytest.approx(polynomial.partial_variances(groups), abs=0.004)

    outputs = (design_points(1, "design", 0, 4 * 2**12, owners(groups), 2) @ [1, 1, 3**0.5]).reshape(-1, 4)
    found = sobol_indices(outputs, 16)
    assert (abs(found.values - SHARES) < 3 * found.std_errors).all()
    assert found.std_errors.max() < 0.01


def test_a_field_correlated_inputs_and_a_group_each_count_as_one():
    def function(level, a, b, field, p, q, t):
        return a + b + 2 * field[:, 0] + p * q + t[:, 0] + 0 * t[:, 1]

    field = NORMAL | {"correlation": {"kernel": "exponential", "length": 0.3, "representation": "circulant"}}
    inputs = dict.fromkeys("abpq", NORMAL) | {"field": field, "t": NORMAL | {"size": 2}}
    model = {"copula": {"inputs": ["a", "b"], "matrix": [[1, 0.5], [0.5, 1]]}, "domain": {"size": [1.0], "cells": [4]}}
    case = Case(function, inputs, np.array([[3, 4, 1, 1, 0]] * 2) / 9, 0.03, model)
    result = run(case.study(quantity={"groups": {"pair": ["p", "q"]}, "separate": ["t"]}))
    assert [row["input"] for row in result.indices] == ["a + b", "field", "pair", "t[0]", "t[1]"]
    assert result.leading_input == "field"
    assert_right(result, case.truth)


class Growing:
    """Each level adds a normal, and together those have a variance of 1/3."""

    max_level, error_ratio = 8, None

    def dimension(self, level):
        return 1 + level

    def cost(self, level):
        return 1e-8 * 2**level

    def evaluate(self, level, normals):
        return normals @ 0.5 ** np.arange(1 + level)


def test_normals_that_only_finer_levels_have():
    result = run({"model": Growing(), "quantity": {"type": "sensitivity"}, "method": {"type": "mlmc", "abs_tol": 0.03}})
    assert [row["input"] for row in result.indices] == ["normal[0]", "normal[1:]"]
    assert_right(result, np.array([[0.75, 0.25]] * 2))


@pytest.mark.parametrize(("shift", "scale"), [(1e12, 1.0), (0.0, 1e150), (0.0, 1e-200)])
def test_the_outputs_mean_and_size_do_not_matter(shift, scale):
    result = run(case_of(lambda level, x0, x1: shift + scale * linear(level, x0, x1), max_level=2).study())
    assert_right(result, SHARES)
    assert not result.warnings


def test_a_mesh_error_that_only_shifts_and_scales_costs_no_more_than_a_warm_up():
    result = run(case_of(lambda level, x0, x1: (1 + 2.0**-level) * (5 + 2 * x0 + x1), max_level=5).study(abs_tol=0.005))
    assert_right(result, SHARES)
    assert [row.samples for row in result.levels[1:]] == [64, 64]


def test_one_input_causes_all_of_the_variance():
    result = run(case_of(lambda level, x0: np.exp(x0), [[1], [1]], 1e-6).study())
    assert result.converged
    assert next(table(result)) == pytest.approx(1, abs=1e-12)
    assert "only independent input is x0" in result.warnings[0]


def test_levels_that_do_not_converge_end_short():
    result = run(case_of(lambda level, x0, x1: x0 + (1 + level % 2) * x1, max_level=3).study())
    assert result.state == "short"
    assert "not seen to converge" in result.warnings[0]


@pytest.mark.parametrize(
    ("function", "tolerance", "reason"),
    [
        (lambda level, x0, x1: 0 * x0 + 3, 0.05, "same in every sample"),
        (lambda level, x0, x1: x0 / x1, 0.05, "Rare samples"),
        (lambda level, x0, x1: 1e16 + x0 + x1, 0.05, "last digits"),
        (linear, 1e-9, "Loosen it"),
    ],
)
def test_indices_that_cannot_be_had_end_short(function, tolerance, reason):
    result = run(case_of(function, tolerance=tolerance, seconds_per_solve=0.01).study())
    assert result.state == "short"
    assert reason in result.warnings[0]
    assert math.isnan(result.estimate) == ("same" in reason)


def counted(level, x0, x1, x2):
    CALLS.extend(x0)
    return ishigami_levels(level, x0, x1, x2)


@pytest.mark.parametrize("method", ["mc", "mlmc"])
@pytest.mark.parametrize("most", [20, 150, 700, 3000])
def test_max_solves_is_kept_to_and_used(method, most):
    case = replace(designed_on()["Ishigami with levels"], function=counted)
    result, calls = calls_of(lambda: run(case.study(type=method, max_solves=most, abs_tol=0.002)))
    assert len(calls) == solves(result) <= most
    assert result.state == "short"
    assert "method.max_solves" in result.warnings[0]
    if most == 20:
        assert "take at least" in result.warnings[1]
        return
    values, errors = table(result)
    assert solves(result) > 0.65 * most
    assert (abs(values - case.truth) <= 3 * errors).all()
    assert math.isnan(result.bias) == (most == 150)


def test_a_count_of_samples_needs_no_tolerance():
    result = run(case_of(linear, max_level=3).study(type="mc", abs_tol=None, max_samples=1000))
    assert result.converged
    assert 850 < result.levels[-1].samples <= 1000
    assert "level 2" in result.discretisation_bias
    assert next(table(result)) == pytest.approx(SHARES, abs=0.01)


def test_failed_solves_stop_the_run_at_their_own_address_or_are_skipped(tmp_path):
    def function(level, x0, x1):
        return np.where((1e6 * (x0 + x1)) % 1 < 0.02, np.nan, linear(level, x0, x1))

    case = case_of(function, max_level=2)
    with pytest.raises(RunError, match=r"--sample (mixed-\d:\d+)") as error:
        run(case.study(), tmp_path / "run.h5")
    address = str(error.value).partition("--sample ")[2].split()[0]
    with pytest.raises(RunError, match="returned nan"):
        solve(case.study(), None, address, tmp_path / "run.h5")
    skipped = run(case.study(failures={"policy": "skip", "max_share": 0.1}))
    assert_right(skipped, SHARES)
    assert skipped.failed_samples > 0
    with pytest.raises(RunError, match="no finite mean or variance"):
        run(case_of(lambda level, x0, x1: np.where(x0 > 1, np.inf, x1)).study())


def test_two_outputs_share_their_solves():
    quantities = {name: {"type": "sensitivity", "output": name} for name in ("reserve", "strain")}
    method = {"type": "mlmc", "abs_tol": 0.05, "max_solves": 10_000}
    result, calls = calls_of(lambda: run(counting.study(method, quantities=quantities)))
    assert_right(result.results["reserve"], np.array([[1, 0]] * 2))
    assert_right(result.results["strain"], np.array([[0.36, 0.64]] * 2))
    assert len(set(calls)) == len(calls) == solves(result) < sum(map(solves, result.results.values()))


def test_the_answer_is_the_same_on_any_workers_and_after_a_looser_run(tmp_path):
    case = replace(designed_on()["Euler"], tolerance=0.02)
    fresh = run(case.study())
    run(case.study(abs_tol=0.1), tmp_path / "run.h5")
    resumed = run(case.study(), tmp_path / "run.h5", workers=7)
    assert (numbers(resumed), resumed.indices) == (numbers(fresh), fresh.indices)
    idle = Inline()
    assert hpcmlmc.run(case.study(), tmp_path / "run.h5", idle).indices == fresh.indices
    assert not idle.tasks


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"abs_tol": None, "rel_tol": 0.1}, "method.rel_tol cannot be used for Sobol indices"),
        ({"quantity": {"rel_tol": 0.1}}, "quantity.rel_tol cannot be used"),
        ({"quantity": {"groups": {"g": ["x2"]}}}, "quantity.groups.g has 'x2', which is no random input"),
        ({"quantity": {"separate": ["x0"]}}, "quantity.separate has 'x0', which is no list"),
        ({"failures": {"policy": "count"}}, "only for a probability"),
        *(({"type": name}, "needs quantity.type") for name in ("importance", "subset", "form", "control-variates")),
    ],
)
def test_what_cannot_give_indices_is_refused(keys, message):
    with pytest.raises(StudyError, match=message):
        Study(**case_of(linear).study(**keys))


def test_the_commands_on_real_ranks(tmp_path):
    source = "def f(level, x, y):\n    return np.sin(x) + (0.5 + 0.1 * 4.0**-level) * y"
    keys = {"quantity": {"type": "sensitivity"}, "method": {"type": "mlmc", "abs_tol": 0.03}, "max_level": 4}
    path = write_study(tmp_path, source, **keys)
    found = cli_json("run", path, cwd=tmp_path, ranks=3)
    assert found["indices"] == run(Study.from_file(path)).indices
    assert "First-order" in str(hpcmlmc.load(tmp_path / "study.h5"))
    cli("export", "study.h5", "--out", "tables", cwd=tmp_path)
    assert (tmp_path / "tables" / "indices.csv").read_text().startswith("input,first,first_error,total,total_error")
    assert json.loads((tmp_path / "tables" / "result.json").read_text())["leading_input"] == "x"


def _coverage(case, results):
    values, errors = np.array([list(table(result)) for result in results]).swapaxes(0, 1)
    covered = (abs(values - case.truth) <= 1.96 * errors).mean(axis=0)
    real = np.sqrt(((values - case.truth) ** 2).mean(axis=0)).max()
    samples = np.mean([sum(row.samples for row in result.levels) for result in results])
    print(f"coverage {covered.min():.3f} of the worst index, {covered.mean():.3f} of all;", end=" ")
    print(f"error {real / case.tolerance:.2f}; {samples:,.0f} samples")
    assert covered.min() >= 0.92
    return real


@pytest.mark.validate
@pytest.mark.parametrize("name", [*designed_on(), *held_out()])
def test_coverage(name):
    case = (designed_on() | held_out())[name]
    results = [run_directly(case.study(seed)) for seed in range(200)]
    assert results[0].indices == run(case.study(0)).indices
    assert _coverage(case, results) <= case.tolerance
    assert all(result.converged for result in results)


@pytest.mark.validate
@pytest.mark.parametrize(("name", "most"), [("g", 500), ("lognormal", 500), ("Ishigami with levels", 1000)])
def test_coverage_at_max_solves(name, most):
    case = designed_on()[name]
    _coverage(case, [run(case.study(seed, max_solves=most)) for seed in range(200)])
