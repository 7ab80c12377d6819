"""The nominal value of a stress that is twice a load, whose mean is 10."""

from pathlib import Path

import numpy as np
import pytest

from tests.harness import run, study_of


def study(log, method, dist="lognormal"):
    name = str(log)

    def function(level, load):
        with Path(name).open("a") as file:
            file.writelines(f"{value!r}\n" for value in load.tolist())
        return {"stress": 2 * load, "sag": load / 10}

    found = study_of(function, {"type": "probability", "output": "stress", "above": 25.0}, method)
    found["model"]["inputs"] = {"load": {"dist": dist, "mean": 10.0, "cv": 0.2}}
    return found


def test_it_is_at_the_means_and_is_counted_and_paid_for_once(tmp_path):
    keys = study(tmp_path / "calls", {"type": "mc", "abs_tol": 0.1})
    result = run(keys, tmp_path / "run.h5")
    (row,) = result.nominal_values
    assert (row["value"], row["margin"], row["fails"]) == (20.0, pytest.approx(0.2), False)
    assert len((tmp_path / "calls").read_text().split()) == result.levels[0].solves == result.levels[0].samples + 1
    keys["quantity"] = {"type": "mean", "output": "sag"}
    assert run(keys, tmp_path / "run.h5").nominal_values[0]["value"] == 1.0
    assert (tmp_path / "calls").read_text().split().count("10.0") == 1


def test_it_stays_within_the_budget(tmp_path):
    result = run(study(tmp_path / "calls", {"type": "mc", "rel_tol": 0.01, "max_solves": 32}))
    assert len((tmp_path / "calls").read_text().split()) == 32
    assert "max_solves" in result.no_nominal_values


def test_a_search_has_solved_it_already(tmp_path):
    result = run(study(tmp_path / "calls", {"type": "form", "verify": False}, "normal"))
    assert result.nominal_values[0]["value"] == 20.0
    assert (tmp_path / "calls").read_text().split().count("10.0") == 1


def test_a_model_that_fails_at_its_means_keeps_its_answer():
    result = run(study_of(lambda level, x, y: np.where(x == 0, np.nan, x)))
    assert result.converged
    assert "no finite output" in result.no_nominal_values
