"""Kept solves, against a list of its calls that the model itself keeps."""

import csv
import json
import time

import numpy as np
import pytest
from scipy.stats import norm

import hpcmlmc
from hpcmlmc.report.export import files
from hpcmlmc.runtime.solves import log
from hpcmlmc.runtime.solves.batch import digests_of
from hpcmlmc.runtime.storage.loading import read_record
from tests import counting
from tests.counting import calls_of, high_strain, low_reserve, study
from tests.harness import NORMAL, run, study_of

METHODS = {name: {"type": name, "rel_tol": 0.3} for name in ("mc", "mlmc", "mlmc-sr", "importance", "subset", "form")}
MEAN = {"type": "mean", "output": "reserve"}


def failure(condition):
    return {"type": "probability", **condition}


def answer(result):
    """All of a result that does not depend on the clock, or on what else its file holds."""
    data = result.to_dict()
    data["levels"] = [row | {"seconds": None} for row in data["levels"]]
    return {key: value for key, value in data.items() if not key.endswith("_seconds") and key != "progress"}


def points(solves):
    return list(zip(solves["level"].tolist(), solves["x"].tolist(), solves["y"].tolist(), strict=True))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("changed", [low_reserve(1.6), high_strain(1.5)], ids=["threshold", "output"])
def test_a_changed_question_repeats_no_solve_and_gets_a_fresh_runs_answer(method, changed, path):
    first, made = calls_of(lambda: run(study(METHODS[method], quantity=failure(low_reserve(1.5))), path))
    assert set(points(first.solves())) == set(made)
    assert len(first.solves()["x"]) <= len(made)
    second = study(METHODS[method], quantity=failure(changed))
    resumed, added = calls_of(lambda: run(second, path, workers=3))
    fresh, needed = calls_of(lambda: run(second))
    assert answer(resumed) == answer(fresh)
    assert set(added) == set(needed) - set(made) != set(needed)


def test_the_solves_hold_the_inputs_in_the_users_units_and_every_output(path):
    def function(level, force, length):
        return {"moment": force * length + level, "curve": np.outer(force, [1, 2]), "label": "text"}

    inputs = {"force": {"dist": "lognormal", "mean": "2 kN", "cv": 0.1}, "length": 3.0}
    tables = study_of(function, {"type": "mean", "output": "curve[1]"}, {"type": "mlmc", "rel_tol": 0.02}, max_level=2)
    result = run(tables | {"model": tables["model"] | {"inputs": inputs}}, path)
    solves = result.solves()
    assert list(solves) == ["level", "force", "length", "moment", "curve[0]", "curve[1]", "sample"]
    assert len(solves["level"]) == sum(row.solves for row in result.levels)
    assert np.array_equal(solves["moment"], 3 * solves["force"] + solves["level"])
    assert result.estimate == pytest.approx(4000, abs=3 * result.rmse)

    header, *rows = csv.reader(files(read_record(path), None)["solves.csv"].decode().splitlines())
    assert header == list(solves)
    assert [float(row[1]) for row in rows] == solves["force"].tolist()
    assert all(np.array_equal(hpcmlmc.load(path).solves()[name], solves[name]) for name in solves)


def test_the_solves_are_the_same_on_any_workers():
    tables = study(METHODS["importance"], quantity=failure(low_reserve(3)))
    one, many = (run(tables, workers=workers).solves() for workers in (1, 7))
    np.testing.assert_equal(one, many)


def test_the_weights_give_the_probability_back():
    options = {"type": "importance", "rel_tol": 0.05}
    solves = run(study(options, model={"max_level": 0}, quantity=failure(low_reserve(3.8)))).solves()
    main = np.char.startswith(solves["sample"], "weighted-level-0:")
    weighted = solves["weight"][main] * (solves["x"][main] > 4)
    assert weighted.mean() == pytest.approx(norm.cdf(-4), abs=4 * weighted.std() / np.sqrt(main.sum()))
    assert weighted.std() / np.sqrt(main.sum()) < 0.1 * norm.cdf(-4)


def test_a_quick_model_keeps_only_its_first_solves():
    tables = study_of(lambda level, x, y: x, method={"type": "mc", "abs_tol": 0.003})
    result = run(tables)
    assert result.levels[0].solves > 100_000
    assert result.solves()["sample"].tolist() == [*(f"level-0:{i}" for i in range(log.FIRST_SOLVES)), "nominal-0:0"]


def test_a_model_that_proves_slow_keeps_them_all(monkeypatch):
    def slow(level, x, y):
        time.sleep(0.01)
        return x

    monkeypatch.setattr("hpcmlmc.runtime.supply.FIRST_SOLVES", 4)
    result = run(study_of(slow, method={"type": "mc", "abs_tol": 0.5}, vectorised=False))
    assert len(result.solves()["x"]) == result.levels[0].solves > 4


def fragile(level, x, y):
    outputs = counting.two_outputs(level, x, y)
    if y > 1.5:
        raise RuntimeError("no convergence")
    return outputs


def test_a_failed_solve_is_not_paid_for_again(path):
    def tables(beta):
        keys = {"function": fragile, "model": {"vectorised": False}, "failures": {"policy": "count"}}
        return study(METHODS["mlmc"], quantity=failure(low_reserve(beta)), **keys)

    first, made = calls_of(lambda: run(tables(1.0), path))
    assert first.failed_samples > 0
    assert all(made.count(point) == (2 if point[2] > 1.5 else 1) for point in made)
    assert np.array_equal(np.isnan(first.solves()["reserve"]), first.solves()["y"] > 1.5)
    resumed, added = calls_of(lambda: run(tables(1.1), path))
    assert not set(added) & set(made)
    assert answer(resumed) == answer(run(tables(1.1)))


def test_a_run_that_a_solve_has_ended_keeps_the_others_and_tries_that_one_again(path):
    tables = study(METHODS["mlmc"], quantity=MEAN, function=fragile, model={"vectorised": False})
    counting.CALLS.clear()
    with pytest.raises(RuntimeError, match="no convergence"):
        run(tables, path)
    assert set(points(hpcmlmc.load(path).solves())) == {point for point in counting.CALLS if point[2] <= 1.5}
    counting.CALLS.clear()
    with pytest.raises(RuntimeError, match="no convergence"):
        run(tables, path)
    assert len(counting.CALLS) == 2


def test_a_looser_rerun_says_that_a_tighter_answer_is_in_the_file(path):
    tight, loose = (study({"type": "mlmc", "rel_tol": share}, quantity=MEAN) for share in (0.005, 0.05))
    first, _ = calls_of(lambda: run(tight, path))
    for _ in range(2):
        again, _ = calls_of(lambda: run(loose, path))
        assert "tighter answer" in again.warnings[-1]
        assert "rel_tol = 0.005" in again.warnings[-1]
    assert again.estimate == run(loose).estimate
    restored, made = calls_of(lambda: run(tight, path))
    assert (answer(restored), made) == (answer(first), [])


def test_a_command_may_gain_an_output_but_not_change_one(path):
    def tables(outputs, name):
        model = {
            "type": "command",
            "command": ["echo", '{"a":', "{{x}},", '"b":', "{{x}}", "}"],
            "inputs": {"x": NORMAL},
        }
        model["outputs"] = {key: {"json_key": value} for key, value in outputs.items()}
        return {"model": model, "quantity": {"type": "mean", "output": name}, "method": {"type": "mc", "abs_tol": 0.5}}

    first = run(tables({"a": "a"}, "a"), path)
    assert run(tables({"a": "a", "b": "b"}, "a"), path).estimate == first.estimate
    solves = run(tables({"a": "a", "b": "b"}, "b"), path).solves()
    assert solves["b"].tolist() == solves["a"].tolist() == first.solves()["a"].tolist()
    with pytest.raises(ValueError, match="model.outputs.a.json_key"):
        run(tables({"a": "b"}, "a"), path)
    run(tables({"b": "b"}, "b"), path)
    with pytest.raises(ValueError, match="model.outputs.a.json_key"):
        run(tables({"a": "b", "b": "b"}, "a"), path)


def test_digests_tell_apart_what_differs_in_any_way():
    normals = np.random.default_rng(0).standard_normal((10_000, 3))
    others = [(1, normals), (0, normals[:, ::-1]), (0, -normals), (0, np.nextafter(normals, 9)), (0, normals[:, :2])]
    found = [digests_of(0, normals), digests_of(0, normals, "fixed"), *(digests_of(*other) for other in others)]
    assert len(np.unique(found)) == 70_000
    assert digests_of(0, np.array([[-0.0]])) == digests_of(0, np.array([[0.0]]))
    assert (
        json.dumps(digests_of(2, np.array([[0.5, -1.25]])).tolist()) == "[14786422933452292562]"
    )  # run files hold digests
