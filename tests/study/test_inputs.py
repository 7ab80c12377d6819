"""Inputs in whole studies: from test data, from SciPy, and as vectors. The truths are closed forms."""

import math
import pickle
import sys

import numpy as np
import pytest
from scipy import stats

import hpcmlmc
from hpcmlmc import Study
from hpcmlmc._toml import to_toml
from hpcmlmc.study.checking import scale_warning
from hpcmlmc.study.solving import solve
from hpcmlmc.study.study import resolve
from tests.harness import CONFIGS, NORMAL, below, cli_json, numbers, run
from tests.servers import umbridge_server

STRENGTHS = stats.weibull_min(18, scale=1.6).rvs(30, random_state=np.random.default_rng(3)).round(4)


def identity(level, x):
    return x


def study(x, quantity=None, method=None, function=identity, **model):
    return {
        "model": {"type": "python", "function": function, "inputs": {"x": x}, **model},
        "quantity": quantity or {"type": "mean"},
        "method": method or {"type": "mc", "rel_tol": 0.01},
    }


@pytest.fixture
def coupons(tmp_path):
    """The keys that name a file of strengths in GPa."""
    path = tmp_path / "coupons.csv"
    path.write_text("Specimen,Xt [GPa]\n" + "".join(f"C{i},{x}\n" for i, x in enumerate(STRENGTHS)))
    return {"data": str(path), "column": "Xt"}


@pytest.mark.parametrize(
    ("x", "twin"),
    [
        ({"dist": "gamma", "mean": 4.0, "cv": 0.5}, stats.gamma(4)),
        ({"dist": "exponential", "mean": 3.0, "low": 1.0}, stats.expon(1, 3)),
        (stats.invweibull(5), stats.invweibull(5)),
    ],
)
def test_form_finds_an_index_of_8(x, twin):
    quantity = {"type": "probability", "above": float(twin.isf(stats.norm.sf(8)))}
    result = run(study(x, quantity, {"type": "form", "verify": False}))
    assert result.estimate / stats.norm.sf(8) == pytest.approx(1, rel=1e-3)


def test_a_discrete_input_is_sampled_and_form_refuses_it():
    x = {"dist": "discrete", "values": [2, 4, 9], "probabilities": [0.5, 0.3, 0.2]}
    result = run(study(x, below(5.0)))
    assert result.converged
    assert result.estimate == pytest.approx(0.8, abs=3 * result.rmse)
    with pytest.raises(ValueError, match='but x takes only separate values.*Use "subset"'):
        Study(**study(x, below(5.0), {"type": "form"}))


def test_a_frozen_distribution_reaches_workers_and_identifies_its_run_file(tmp_path):
    tables, path = study(stats.fisk(9, scale=2)), tmp_path / "run.h5"
    first = hpcmlmc.run(tables, path)  # on worker processes
    assert first.estimate == pytest.approx(stats.fisk(9, scale=2).mean(), abs=3 * first.rmse)
    keys = Study(**tables).to_dict()["model"]["inputs"]["x"]
    assert keys == {"dist": "scipy", "name": "fisk", "parameters": {"c": 9, "scale": 2}}
    assert numbers(run(study(keys), path)) == numbers(first) == numbers(run(tables))
    with pytest.raises(ValueError, match="parameters.c was 9.0 and is now 8.0"):
        run(study(stats.fisk(8, scale=2)), path)


def test_a_fit_in_a_study_is_scipys(coupons):
    shape, _, scale = stats.weibull_min.fit(STRENGTHS, floc=0)
    result = run(study({"dist": "weibull", **coupons}, below(0.8), {"type": "form", "verify": False}))
    assert result.estimate == pytest.approx(-math.expm1(-((0.8 / scale) ** shape)), rel=1e-3)


def test_an_empirical_input_warns_that_it_has_no_tail(coupons):
    result = run(study({"dist": "empirical", **coupons}, below(1.5)))
    assert result.estimate == pytest.approx((STRENGTHS < 1.5).mean(), abs=3 * result.rmse)
    assert "x takes only its 30 observed values" in result.warnings[0]


def test_data_are_converted_where_the_key_or_the_table_has_a_unit(coupons):
    def mean(**keys):
        return solve(study({"dist": "normal", **coupons, **keys}))["value"] / STRENGTHS.mean()

    assert [mean(), mean(unit="GPa"), mean(low="0.1 GPa"), mean(unit="MPa")] == pytest.approx([1, 1000, 1000, 1])
    built_in = resolve(Study.from_file(CONFIGS / "panel.toml", {"model.ply.G12": {"dist": "normal", **coupons}}))
    assert built_in.config.model.ply.G12.expectation() == pytest.approx(1000 * STRENGTHS.mean())
    for key, table, message in (
        ("model.length", coupons, "of coupons.csv is in 'GPa', which is not a length"),
        ("model.ply.G12", coupons | {"low": 1.0}, "low has no unit, but the data are in GPa"),
        ("model.ply.E1", coupons | {"column": "Xc"}, "E1.data cannot be used: .* no column of numbers called 'Xc'"),
    ):
        with pytest.raises(ValueError, match=message):
            Study.from_file(CONFIGS / "panel.toml", {key: {"dist": "normal", **table}})


def test_editing_the_values_changes_the_study_and_saving_them_otherwise_does_not(coupons, tmp_path):
    def built_in():
        keys = {"model.ply.G12": {"dist": "weibull", **coupons}}
        return resolve(Study.from_file(CONFIGS / "panel.toml", keys)).config.model.sources()

    tables, path, data = study({"dist": "weibull", **coupons}), tmp_path / "run.h5", tmp_path / "coupons.csv"
    first, sources, (header, *rows) = run(tables, path), built_in(), data.read_text().splitlines(keepends=True)
    data.write_text("".join([header, *reversed(rows)]).replace(",", ";").replace(".", ","), encoding="utf-16")
    assert numbers(run(tables, path)) == numbers(first)
    assert built_in() == sources
    data.write_text("".join([header, *rows[1:]]))
    with pytest.raises(ValueError, match="coupons.csv, column Xt, has changed"):
        run(tables, path)
    assert built_in() != sources


@pytest.mark.validate
def test_fitted_and_scipy_inputs_give_the_same_answer_on_mpi_ranks(coupons, tmp_path):
    inputs = {"x": {"dist": "gamma", **coupons}, "y": {"dist": "scipy", "name": "fisk", "parameters": {"c": 9.0}}}
    copula = {"inputs": ["x", "y"], "matrix": [[1, 0.5], [0.5, 1]], "kind": "pearson"}
    tables = study(0.0, function="model.py:f", copula=copula)
    tables["model"]["inputs"] = inputs
    (tmp_path / "model.py").write_text("def f(level, x, y):\n    return x - y\n")
    (tmp_path / "study.toml").write_text(to_toml(tables))
    assert numbers(cli_json("run", "study.toml", cwd=tmp_path, ranks=3)) == numbers(run(tmp_path / "study.toml"))


def test_a_worker_needs_no_data_file(coupons, tmp_path):
    keys = {"model.strength": {"dist": "weibull", **coupons, "unit": "ksi"}}
    model = resolve(Study.from_file(CONFIGS / "beam-notched.toml", keys)).model
    (tmp_path / "coupons.csv").unlink()
    rebuilt = pickle.loads(pickle.dumps(model)).response_model({"thickness": 50.0})
    assert rebuilt.inputs.means()["strength"] == model.inputs.means()["strength"]


def test_a_random_field_has_a_fitted_marginal(coupons):
    x = {"dist": "gamma", **coupons, "correlation": {"kernel": "gaussian", "length": 1.0}}
    tables = study(x, below(1.5), function=lambda level, x: x[:, 2], domain={"size": [4.0], "cells": [8]})
    result = run(tables)
    assert result.estimate == pytest.approx(
        stats.gamma(*stats.gamma.fit(STRENGTHS, floc=0)).cdf(1.5), abs=3 * result.rmse
    )
    assert list(resolve(tables).model.inputs.fitted) == ["x"]


class Constant:
    max_level, error_ratio = 0, None

    def dimension(self, level):
        return 1

    def cost(self, level):
        return 1e-7

    def evaluate(self, level, normals):
        return 9 + normals[:, 0]


@pytest.mark.parametrize(
    "model",
    [
        {"type": "python", "function": identity, "inputs": {"x": NORMAL}},
        {
            "type": "separable",
            "function": identity,
            "limit_state": lambda r, s: r - s,
            "inputs": {"x": NORMAL},
            "cheap_inputs": {"r": 3.0},
        },
        {"type": "command", "command": ["echo", "{{x}}"], "inputs": {"x": NORMAL}},
        {"type": "class", "factory": Constant},
    ],
    ids=lambda model: model["type"],
)
def test_a_users_model_lists_the_files_that_it_reads(model, tmp_path):
    table, path = tmp_path / "table.dat", tmp_path / "run.h5"
    tables = study(0.0, method={"type": "mc", "abs_tol": 1.0}) | {"model": model | {"data_files": [table]}}
    with pytest.raises(ValueError, match=r"model.data_files\[0\] names .*table.dat, which does not exist"):
        run(tables, path)
    table.write_text("1")
    assert numbers(run(tables, path)) == numbers(run(tables, path))
    table.write_text("2")
    with pytest.raises(ValueError, match="table.dat has changed"):
        run(tables, path)


@pytest.mark.parametrize("vectorised", [True, False])
def test_the_weakest_of_a_vector_of_links(vectorised):
    x = {"dist": "exponential", "mean": 6.0, "size": 3}
    result = run(study(x, function=lambda level, x: x.min(axis=-1), vectorised=vectorised))
    assert result.converged
    assert result.estimate == pytest.approx(2.0, abs=3 * result.rmse)


def test_a_template_takes_a_vector_whole_or_by_its_entries():
    def command(*words):
        model = {"type": "command", "command": [sys.executable, "-Sc", *words], "inputs": {"x": NORMAL | {"size": 3}}}
        return study(0.0) | {"model": model}

    found = solve(command("print(sum([{{x:.9e}}]) + 10 * {{ x[1] }})"), address="level-0:7")
    assert found["value"] == pytest.approx(found["inputs"]["x"] @ [1, 11, 1])
    for text, message in (
        ("{{x[0]}} {{x[1]}}", r"inputs.x\[2\] never reaches the solver"),
        ("{{x}} {{x[3]}}", "which is not known"),
        ("{{x}} {{x[-1]}}", "would reach the solver as it is"),
    ):
        with pytest.raises(ValueError, match=message):
            Study(**command(text))


def test_a_umbridge_server_takes_a_vector_and_gives_its_gradient():
    with umbridge_server() as url:
        model = {"type": "umbridge", "url": url, "inputs": {"v": NORMAL | {"std": 3.0, "size": 2}}, "gradient": True}
        model["output"] = [0, 1]
        built, normals = resolve(study(0.0) | {"model": model}).model, np.array([[1.0, 2.0]])
        assert built.evaluate(0, normals).tolist() == [6 + 1 + 3 / 2]
        assert built.gradient(0, normals)[0] == pytest.approx([1.5, 3])


def test_a_threshold_far_from_the_nominal_output_gets_a_warning():
    warning = scale_warning(278_000.0, 272.47, "buckling load", "N")
    assert "is 278,000 N, and its threshold is 272.47 N: they are about 3 orders of magnitude apart" in warning
    assert scale_warning(-0.004, 0.45, "strain", "")
    assert not any(
        scale_warning(nominal, limit, "g", "") for nominal, limit in ((9, 0), (0, 9), (2, 90), (math.inf, 1))
    )
