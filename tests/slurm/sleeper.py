"""A study whose model only sleeps, and ways to read what a job has made of it."""

import json
import subprocess
import sys
from pathlib import Path

# The environment sets how long a solve takes in each allocation, and has no say in its value.
MODEL = """\
import os
import socket
import time


def response(level, load):
    allocation = int(os.environ.get("SLURM_RESTART_COUNT", 0))
    seconds = os.environ.get("SOLVE_SECONDS", "0").split()
    time.sleep(len(load) * float(seconds[min(allocation, len(seconds) - 1)]))
    if "SLURM_JOB_ID" in os.environ:
        with open(f"solves-{allocation}-{socket.gethostname()}.txt", "a") as file:
            print(len(load), file=file)
    return load * (1 + 0.1 * 4.0**-level)
"""

STUDY = """\
seed = 7

[model]
type = "python"
function = "model.py:response"
max_level = 3
cost_ratio = 2.0
error_ratio = 4.0
seconds_per_solve = 0.05

[model.inputs]
load = { dist = "normal", mean = 1.0, std = 1.0 }

[quantity]
type = "mean"

[method]
type = "mlmc"
abs_tol = 0.02
"""


def hpcmlmc(folder: Path, *arguments: str) -> dict:
    command = [sys.executable, "-m", "hpcmlmc", *arguments, "--json"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def answer(result: dict) -> tuple:
    levels = [(level["samples"], level["mean"], level["variance"]) for level in result["levels"]]
    return result["state"], result["estimate"], result["rmse"], levels


def saved(folder: Path, name: str) -> tuple:
    return answer(hpcmlmc(folder, "status", name))


def uninterrupted(folder: Path, *settings: str) -> tuple:
    name = f"truth-{len(list(folder.glob('truth-*.h5')))}.h5"
    overrides = [f"--set={setting}" for setting in settings]
    return answer(hpcmlmc(folder, "run", "study.toml", "--out", name, "--workers", "1", *overrides))


def solves(folder: Path, allocation: int) -> dict[str, int]:
    """The solves of an allocation, by host."""
    files = folder.glob(f"solves-{allocation}-*.txt")
    return {file.stem.split("-")[-1]: sum(map(int, file.read_text().split())) for file in files}


def solves_needed(folder: Path, name: str) -> int:
    return sum(level["solves"] for level in hpcmlmc(folder, "status", name)["levels"])


def ending(job: dict[str, str]) -> tuple[str, str, int]:
    return job["JobState"], job["ExitCode"], int(job["Restarts"])
