"""Samples that kill a rank while it shares their solve, which ends the whole job."""

import json
import os
import subprocess
import sys

import pytest

from hpcmlmc.runtime.storage.loading import read_record
from tests.harness import CONFIGS, family, is_alive, long, wait_for
from tests.runtime.test_dying_workers import stalled

# The command, with a panel that fits only on two ranks. The second dies on the sample that the variable FATAL names.
PROGRAM = """
import ctypes, os, resource, runpy, time
from hpcmlmc.models.panel.model import Panel

def together(self, level, normals, ranks):
    if ranks.Get_rank() and os.path.exists("stall"):
        os.rename("stall", f"stalled-{os.getpid()}")
        time.sleep(600)
    if ranks.Get_rank() and repr(float(normals[0, 0])) == os.environ.get("FATAL"):
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        ctypes.string_at(0)
    ranks.Barrier()
    with open("solved", "a") as file:
        print(repr(float(normals[0, 0])), file=file)
    return 1e5 * normals[:, 0]

Panel.evaluate_together, Panel.memory = together, lambda self, level, ranks=1: 3e9 / ranks
runpy.run_module("hpcmlmc", run_name="__main__")
"""
SETTINGS = (
    "model.max_level=0",
    "quantity={type='probability', below=1.0}",
    "method={type='mc', abs_tol=1e-6, max_samples=32, screen=false}",
)


def start(folder, out, groups, policy="count", **variables):
    words = [
        "mpirun",
        "-n",
        str(1 + 2 * groups),
        sys.executable,
        "-c",
        PROGRAM,
        "run",
        CONFIGS / "panel.toml",
        "--json",
    ]
    words += ["--out", out, "--ranks-per-sample", "2", "--memory-per-rank", "2G"]
    words += [word for each in (*SETTINGS, f"failures.policy='{policy}'") for word in ("--set", each)]
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(words, cwd=folder, env=os.environ | variables, text=True, **streams)


def ended(process):
    """Return the result of a run that has used up its samples, and else its errors."""
    out, err = process.communicate(timeout=180)
    return json.loads(out) if process.returncode == 3 else err


@pytest.mark.parametrize("policy", ["count", long("stop")])
def test_a_sample_that_kills_a_rank_of_its_group_twice_follows_the_policy(policy, tmp_path):
    sound = ended(start(tmp_path, "sound.h5", 1))
    fatal = max((tmp_path / "solved").read_text().split(), key=float)  # a sample that is safe
    first, second, third = (ended(start(tmp_path, "run.h5", 2, policy, FATAL=fatal)) for _ in range(3))
    assert "Segmentation fault" in first
    assert "Segmentation fault" in second
    assert not list(tmp_path.glob("*.fatal"))
    if policy == "count":
        assert (third["failed_samples"], third["estimate"]) == (1, sound["estimate"] + 1 / 32)
    else:
        assert "by killing a rank that shared its solve" in third
        assert ended(start(tmp_path, "run.h5", 2, policy))["estimate"] == sound["estimate"]


@pytest.mark.validate
def test_no_shared_solve_is_blamed_for_one_lost_rank_or_for_jobs_that_are_ended(tmp_path):
    """All three strike during the same sample."""
    for victim in ("rank", "job", "job"):
        (tmp_path / "stall").touch()
        process = start(tmp_path, "run.h5", 1)
        solving, members = stalled(tmp_path), family(process)
        solving.kill() if victim == "rank" else process.terminate()
        process.communicate(timeout=90)
        wait_for(lambda: not any(map(is_alive, members)))  # noqa: B023
    assert ended(start(tmp_path, "run.h5", 1))["failed_samples"] == 0
    assert ["fatal_call" in each for each in read_record(tmp_path / "run.h5").segments] == [True, False, False, False]
