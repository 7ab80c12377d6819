"""`hpcmlmc design` as a user runs it, on worker processes and on MPI ranks."""

import shlex

import pytest

import hpcmlmc
from tests.harness import Inline, cli, cli_json, numbers

MODEL = """
import os

import numpy as np


def tie(level, area, strength, load):
    return np.where(load > float(os.environ.get("MOST_LOAD", "inf")), np.nan, area * strength / load)


def price(design):
    return design["model.inputs.area"] ** 2
"""
STUDY = """
[model]
type = "python"
function = "model.py:tie"
inputs.area = 50.0
inputs.strength = { dist = "lognormal", mean = 300.0, cv = 0.08 }
inputs.load = { dist = "lognormal", mean = 1e4, cv = 0.2 }

[quantity]
type = "probability"
below = 1.0

[method]
type = "importance"
rel_tol = 0.2

[design]
target = 1e-4
variables.model.inputs.area = [10, 400]
minimise = "model.py:price"
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "tie.toml").write_text(STUDY)
    return tmp_path


@pytest.mark.validate
def test_mpi_ranks_give_the_design_of_one_process(folder):
    found = cli_json("design", "tie.toml", cwd=folder, ranks=3)
    alone = hpcmlmc.design(folder / "tie.toml", executor=Inline())
    assert (numbers(found), found["design"]) == (numbers(alone), alone.design)
    assert hpcmlmc.load(folder / "tie-design.h5").to_dict() == found


def test_a_target_out_of_reach_exits_with_3(folder):
    narrow = ["--set", "design.variables.model.inputs.area=[10, 55]"]
    done = cli("design", "tie.toml", *narrow, "--workers", "1", cwd=folder, status=3)
    assert "No design in the ranges meets the target" in done.stdout


@pytest.mark.validate
def test_status_and_report_show_the_design(folder):
    area = cli_json("design", "tie.toml", cwd=folder)["design"]["model.inputs.area"]
    cli("report", "tie-design.h5", cwd=folder)
    for text in (cli("status", "tie-design.h5", cwd=folder).stdout, (folder / "tie-design.html").read_text()):
        assert str(area) in text
    assert "hpcmlmc design" in cli("run", "tie.toml", cwd=folder).stderr


@pytest.mark.validate
def test_a_sample_that_fails_in_a_trial_can_be_repeated(folder, monkeypatch):
    monkeypatch.setenv("MOST_LOAD", "26000")
    said = cli("design", "tie.toml", cwd=folder, status=1).stderr
    command = shlex.split(said.partition("To repeat that sample alone: hpcmlmc")[2])
    assert "--run" in command
    assert "nan" in cli(*command, cwd=folder, status=1).stderr
    monkeypatch.delenv("MOST_LOAD")
    assert cli_json(*command, cwd=folder)["inputs"]["load"] > 26000
