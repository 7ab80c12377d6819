"""Three questions of a two-output solver with a fitted input, on real ranks, through a kill and a restart."""

import os
from collections import Counter

import numpy as np
import pytest

import hpcmlmc
from hpcmlmc._toml import to_toml
from tests import coupons
from tests.harness import cli_json, family, is_alive, numbers, run, started, wait_for

MODEL = """
import os
import time
from pathlib import Path


def tie(level, strength, load):
    with (Path(os.environ["CALLS"]) / str(os.getpid())).open("a") as calls:
        print(level, repr(strength), repr(load), file=calls)
    time.sleep(float(os.environ.get("PACE", 0)))
    error = 1 + 0.1 * 4.0**-level
    return {"reserve": strength / (load * error), "stretch": load * error / 70}
"""
QUANTITIES = {
    "stretch": {"type": "mean", "output": "stretch", "rel_tol": 0.01},
    "basis": {"type": "quantile", "output": "reserve", "probability": 0.1, "rel_tol": 0.03},
    "failure": {
        "type": "probability",
        "any": [{"output": "reserve", "below": 1.2}, {"output": "stretch", "above": 1.15}],
    },
}


def calls_in(folder):
    lines = (line.split() for file in folder.iterdir() for line in file.read_text().splitlines())
    return Counter((int(level), float(strength), float(load)) for level, strength, load in lines)


def kept_in(result):
    solves = result.solves()
    return set(zip(*(solves[name].tolist() for name in ("level", "strength", "load")), strict=True))


def answers(result):
    return {name: (numbers(each), each["data_interval"]) for name, each in result["results"].items()}


@pytest.mark.validate
def test_one_set_of_solves_answers_three_questions_through_a_kill(tmp_path, monkeypatch):
    sheet, _ = coupons.coupons(tmp_path)
    keys = {"max_level": 4, "error_ratio": 4.0, "vectorised": False, "seconds_per_solve": 0.01}
    load = {"dist": "lognormal", "mean": 70.0, "cv": 0.1}
    tables = coupons.study(sheet.name, None, {"type": "mlmc", "rel_tol": 0.2}, load, function="tie.py:tie", **keys)
    del tables["quantity"]
    (tmp_path / "tie.py").write_text(MODEL)
    (study := tmp_path / "tie.toml").write_text(to_toml(tables | {"quantities": QUANTITIES}))
    path, logs = tmp_path / "tie.h5", {name: tmp_path / name for name in ("serial", "killed", "resumed")}
    for folder in logs.values():
        folder.mkdir()

    monkeypatch.setenv("CALLS", str(logs["serial"]))
    serial = run(study)
    needed = calls_in(logs["serial"])
    assert serial.converged
    assert set(needed.values()) == {1}
    assert kept_in(serial) == set(needed)
    assert abs(serial.results["stretch"].estimate - 1.0) < 3 * serial.results["stretch"].rmse

    args, slow = ("run", study, "--checkpoint-interval", "0.05s"), {"CALLS": str(logs["killed"]), "PACE": "0.01"}
    with started(*args, cwd=tmp_path, ranks=3, env=os.environ | slow) as process:
        wait_for(lambda: calls_in(logs["killed"]).total() > len(needed) / 4 and len(hpcmlmc.load(path).solves()) > 1)
        for member in (members := family(process)):
            member.kill()
        process.communicate(timeout=60)
    wait_for(lambda: not any(map(is_alive, members)))
    saved = kept_in(hpcmlmc.load(path))
    assert 0 < len(saved) < len(needed)

    resumed = cli_json(*args, cwd=tmp_path, ranks=2, env=os.environ | {"CALLS": str(logs["resumed"])})
    assert calls_in(logs["resumed"]) == Counter(set(needed) - saved)
    assert answers(resumed) == answers(serial.to_dict())
    np.testing.assert_equal(hpcmlmc.load(path).solves(), serial.solves())
