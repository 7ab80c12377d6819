"""The range that the size of test data leaves. The truth is the exact confidence limits of a normal law's fit."""

import csv
import io
import math
import re

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import hpcmlmc
from hpcmlmc.report import export
from hpcmlmc.report.page import page
from hpcmlmc.runtime.solves import log
from hpcmlmc.runtime.storage.loading import read_record
from tests import coupons
from tests.coupons import MEAN, STD, study
from tests.harness import CONFIGS, below, long, run

LEVELS = {"function": coupons.biased_reserve, "max_level": 6, "error_ratio": 4.0}
RARE = 4.753  # the β of 1e-6
SLACK = 0.2  # of a limit's distance from the middle: four times the scatter that the replicates give it
LOAD = {"dist": "gumbel", "mean": 40.0, "cv": 0.1}


@pytest.fixture
def sheet(tmp_path):
    return coupons.coupons(tmp_path)


def assert_close(found, middle, exact, exact_middle):
    assert np.array(found) - middle == pytest.approx(np.array(exact) - exact_middle, rel=SLACK)


def assert_close_indices(result, values, beta):
    exact = coupons.index_limits(values, values.mean() - beta * values.std(ddof=1))
    assert_close(stats.norm.isf(result.data_interval), stats.norm.isf(result.estimate), exact, beta)


def failure(values, beta):
    return below(values.mean() - beta * values.std(ddof=1))


@pytest.mark.parametrize("method", ["mc", "mlmc", "control-variates"])
def test_a_mean_gets_students_interval_although_its_coarse_levels_would_not(method, sheet):
    path, values = sheet
    result = run(study(path, {"type": "mean"}, {"type": method, "abs_tol": 0.2}, **LEVELS))
    assert_close(result.data_interval, result.estimate, coupons.mean_limits(values), values.mean())
    assert not result.data_interval_is_rough


def test_a_standard_deviation_gets_the_limits_of_chi_squared(sheet):
    path, values = sheet
    result = run(study(path, {"type": "standard-deviation"}, {"type": "mc", "rel_tol": 0.01}))
    assert_close(result.data_interval, result.estimate, coupons.deviation_limits(values), values.std(ddof=1))


@pytest.mark.parametrize(("probability", "is_rough"), [(0.1, False), (0.01, True)])
def test_a_quantile_gets_the_tolerance_limits(probability, is_rough, sheet):
    path, values = sheet
    result = run(study(path, {"type": "quantile", "probability": probability}, {"type": "mc", "abs_tol": 0.15}))
    middle = stats.norm.ppf(probability, values.mean(), values.std(ddof=1))
    assert_close(result.data_interval, result.estimate, coupons.quantile_limits(values, probability), middle)
    assert result.data_interval_is_rough == is_rough


def test_a_tails_mean_gets_the_limits_of_the_quantile_that_it_equals(sheet):
    path, values = sheet
    quantity = {"type": "expected-shortfall", "probability": 0.2, "tail": "upper"}
    result, z = run(study(path, quantity, {"type": "mc", "abs_tol": 0.1})), stats.norm.pdf(stats.norm.isf(0.2)) / 0.2
    exact = coupons.quantile_limits(values, stats.norm.cdf(z))
    assert_close(result.data_interval, result.estimate, exact, values.mean() + z * values.std(ddof=1))


@pytest.mark.parametrize(
    ("method", "beta", "model", "is_rough"),
    [
        ({"type": "importance", "rel_tol": 0.1}, RARE, {}, False),
        ({"type": "subset", "rel_tol": 0.1}, RARE, LEVELS, False),
        ({"type": "form"}, RARE, LEVELS, False),
        ({"type": "form", "verify": False}, RARE, {}, True),
        ({"type": "mlmc-sr", "rel_tol": 0.1}, 2.0, LEVELS, False),
        ({"type": "mc", "rel_tol": 0.002}, -2.0, {}, False),
        ({"type": "mc", "rel_tol": 0.2}, 3.7, {}, True),  # hardly a failure is among the kept solves
    ],
)
def test_a_probability_gets_the_limits_of_the_non_central_t(method, beta, model, is_rough, sheet):
    path, values = sheet
    result = run(study(path, failure(values, beta), method, **model))
    assert result.data_interval_is_rough == is_rough
    if beta < 0:
        exact = -np.array(coupons.index_limits(values, values.mean() + beta * values.std(ddof=1)))[::-1]
        assert_close(stats.norm.isf(result.data_interval), stats.norm.isf(result.estimate), exact, beta)
    else:
        assert_close_indices(result, values, beta)


def by_quadrature(fit, threshold=0.0):
    """The 2.5% and 97.5% points of P(strength − load < threshold) over the replicates, by the trapezoidal rule."""
    z = np.linspace(-8, 10, 721)
    scale = LOAD["mean"] * LOAD["cv"] * math.sqrt(6) / math.pi
    loads = stats.gumbel_r.isf(stats.norm.sf(z), LOAD["mean"] - np.euler_gamma * scale, scale)
    weights = stats.norm.pdf(z) * (z[1] - z[0])
    found = [weights @ stats.norm.cdf(law.normal_score(loads + threshold)) for law in (fit.law, *fit.replicates(799))]
    return found[0], np.sort(found[1:])[[19, -20]]


@pytest.mark.parametrize("method", ["importance", "subset", "form", "unverified", "separable"])
def test_a_weibull_strength_under_a_random_load_matches_quadrature(method, tmp_path):
    path, _ = coupons.coupons(tmp_path, law=stats.weibull_min(15, scale=MEAN))
    keys = {"type": "form", "verify": False} if method == "unverified" else {"type": method, "rel_tol": 0.1}
    tables = study(path, below(15.0), keys, LOAD, "weibull")
    fit = hpcmlmc.Study(**tables | {"method": {"type": "form"}})._resolved.model.inputs.fitted["strength"]
    if method == "separable":
        inputs = tables["model"]["inputs"]
        tables["model"] = {
            "type": "separable",
            "function": lambda level, load: load,
            "limit_state": lambda stress, strength: strength - stress,
            "inputs": {"load": inputs["load"]},
            "cheap_inputs": {"strength": inputs["strength"]},
        }
    result, (middle, exact) = run(tables), by_quadrature(fit, 15.0)
    assert result.data_interval_is_rough == (method in ("unverified", "separable"))
    factors = np.array(result.data_interval) / result.estimate
    assert np.log(factors) == pytest.approx(np.log(exact / middle), rel=0.2 if result.data_interval_is_rough else 0.1)


def test_an_input_that_does_not_matter_leaves_a_range_within_the_error(sheet):
    path, _ = sheet
    tables = study(
        path, below(-55.0), {"type": "mc", "rel_tol": 0.1}, LOAD, function=lambda level, strength, load: -load
    )
    result = run(tables)
    assert result.interval[0] < result.data_interval[0] < result.data_interval[1] < result.interval[1]
    assert not result.warnings


def test_the_noise_of_reweighting_is_not_taken_for_a_want_of_tests(tmp_path):
    (path, _), method = coupons.coupons(tmp_path, count=8), {"type": "mc", "abs_tol": 0.006}
    tables = study(path, {"type": "mean"}, method, LOAD, "weibull", function=lambda level, strength, load: load)
    result = run(tables)
    assert np.ptp(result.data_interval) > 3 * np.ptp(result.interval)
    assert not result.warnings


SLOWER = [long(method) for method in ("mlmc-sr", "importance")]


@pytest.mark.parametrize("method", ["form", "subset", *SLOWER])
def test_the_range_is_the_same_on_any_workers_and_whatever_else_the_file_holds(method, sheet, tmp_path, monkeypatch):
    path, values = sheet
    keys = {"max_level": 3, "error_ratio": 4.0, "function": coupons.biased_reserve}
    tables, out = study(path, failure(values, 1.5), {"type": method, "rel_tol": 0.15}, **keys), tmp_path / "run.h5"
    fresh = run(tables)
    monkeypatch.setattr(log, "SLOW", 0.0)  # so that every solve is kept
    run(tables | {"quantity": failure(values, 1.8)}, out)
    run(tables | {"method": {"type": method, "rel_tol": 0.08}}, out, workers=3)
    assert run(tables, out, workers=2).data_interval == fresh.data_interval == hpcmlmc.load(out).data_interval


def test_the_range_takes_no_solve_and_is_given_when_the_budget_ends(sheet):
    path, values = sheet
    coupons.CALLS.clear()
    result = run(study(path, {"type": "mean"}, {"type": "mc", "abs_tol": 1e-3, "max_solves": 500}))
    assert not result.converged
    assert sum(coupons.CALLS) == result.levels[0].solves <= 500
    assert_close(result.data_interval, result.estimate, coupons.mean_limits(values), values.mean())


def test_the_summary_the_exports_and_the_report_give_it_and_warn(sheet, tmp_path):
    path, values = sheet
    result = run(study(path, failure(values, RARE), {"type": "form"}), out := tmp_path / "run.h5")
    (warning,) = result.warnings
    assert warning.startswith("With so few tests (30 for strength), the answer could be anywhere from ")
    assert re.search("From the test data +a 95% range of ", str(result))
    assert "a 95% range of " in page({"run": read_record(out)})
    (row,) = csv.DictReader(io.StringIO(export.files(read_record(out), None)["summary.csv"].decode()))
    assert [float(row[f"data_interval_{end}"]) for end in ("low", "high")] == result.to_dict()["data_interval"]


def test_a_range_that_cannot_be_had_is_said_to_be_unknown(sheet):
    path, _ = sheet
    result = run(study(path, below(0.0), {"type": "mc", "rel_tol": 0.1, "max_samples": 1000}))
    assert result.data_interval is None
    assert "is not known, since the run has seen no failure." in result.warnings[-1]

    tables = study(path, {"type": "mean"}, {"type": "mc", "rel_tol": 0.1}, domain={"size": [1.0], "cells": [4]})
    tables["model"]["inputs"]["strength"]["correlation"] = {"kernel": "exponential", "length": 0.5}
    tables["model"]["function"] = lambda level, strength, load: strength.mean(axis=1)
    assert "is not known, since strength is a random field." in run(tables).warnings[-1]


def test_a_laminate_whose_outputs_are_worked_out_on_demand_has_a_range(tmp_path):
    path, _ = coupons.coupons(tmp_path, law=stats.norm(40.0, 3.0))
    strength = {"dist": "lognormal", "data": str(path), "column": "Xt"}
    result = run(hpcmlmc.Study.from_file(CONFIGS / "laminate.toml", {"model.strength.YT": strength}))
    assert result.data_interval[0] < result.estimate < result.data_interval[1]


def coverage(name, sets, folder):
    """How many of the ranges of so many sheets hold the truth, and how many are rough."""
    weibull = stats.weibull_min(15, scale=MEAN)
    scale = LOAD["mean"] * LOAD["cv"] * math.sqrt(6) / math.pi
    load = stats.gumbel_r(LOAD["mean"] - np.euler_gamma * scale, scale)
    tail = quad(lambda x: weibull.cdf(x - 5.7) * load.pdf(x), 20, 200, epsabs=0)[0]
    assert 0.9e-6 < tail < 1.1e-6
    rare = (below(-5.7), LOAD, "weibull", weibull, tail)
    method, (quantity, random_load, dist, law, truth) = {
        "mean": ({"type": "mc", "abs_tol": 0.15}, ({"type": "mean"}, LOAD, "weibull", weibull, weibull.mean() - 40)),
        "normal tail": ({"type": "form"}, (below(MEAN - RARE * STD), 0.0, "normal", None, stats.norm.sf(RARE))),
        "form": ({"type": "form"}, rare),
        "subset": ({"type": "subset", "rel_tol": 0.15}, rare),
        "unverified": ({"type": "form", "verify": False}, rare),
    }[name]
    results = [
        run(study(coupons.coupons(folder, seed, law=law)[0], quantity, method, random_load, dist, seed))
        for seed in range(sets)
    ]
    ranges = [result.data_interval for result in results]
    own = sum(result.interval[0] <= truth <= result.interval[1] for result in results)
    return sum(low <= truth <= high for low, high in ranges), sum(r.data_interval_is_rough for r in results), own


@pytest.mark.validate
@pytest.mark.parametrize("name", ["mean", "normal tail", "form", "subset", "unverified"])
def test_the_range_covers_the_truth_and_the_numerical_interval_does_not(name, tmp_path):
    covered, rough, own = coverage(name, 200, tmp_path)
    print(f"{name}: {covered} of 200 ranges hold the truth, {rough} are rough, and {own} intervals hold it")
    assert 182 <= covered <= 198  # 190, and 2.6 standard errors
    assert own < 100


def test_the_range_of_several_conditions_does_not_depend_on_their_units(sheet):
    path, values = sheet
    limit, inputs = values.mean() - 2 * values.std(ddof=1), {"x": {"dist": "normal", "mean": 0.0, "std": 1.0}}

    def outputs(level, strength, x, unit):
        return {"reserve": unit * (strength - limit), "gap": 2 - x}

    def range_in(unit):
        event = {"type": "probability", "any": [{"output": name, "below": 0.0} for name in ("reserve", "gap")]}
        tables = study(path, event, {"type": "mc", "max_samples": 300}, function=outputs)
        tables["model"]["inputs"] = {"strength": tables["model"]["inputs"]["strength"], "unit": unit, **inputs}
        return run(tables).data_interval

    assert range_in(1e6) == pytest.approx(range_in(1e-6))
