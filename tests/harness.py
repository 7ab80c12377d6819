"""Ways to run hpcmlmc from a test: in this process, or as a user would."""

import json
import os
import subprocess
import sys
import textwrap
import time
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

import hpcmlmc
from hpcmlmc._toml import to_toml

ROOT = Path(__file__).parents[1]
CONFIGS = ROOT / "configs"
NORMAL = {"dist": "normal", "mean": 0.0, "std": 1.0}


class Inline(Executor):
    """Does each task at once, in the caller's thread."""

    def __init__(self, workers=1):
        self.num_workers = workers
        self.tasks = []
        self.samples = 0  # that are done, since a worker that runs late hands part of a task back

    def submit(self, function, /, *args):
        self.tasks += args[0]
        future = Future()
        future.set_result(function(*args))
        self.samples += sum(reply.reached - task.start for task, reply in zip(args[0], future.result(), strict=True))
        return future


def run(study, out=None, workers=1):
    return hpcmlmc.run(study, out, Inline(workers))


def study_of(function, quantity=None, method=None, inputs="xy", seed=1, failures=None, **model):
    """A study of a Python function of standard normals."""
    return {
        "seed": seed,
        "model": {"type": "python", "function": function, "inputs": dict.fromkeys(inputs, NORMAL), **model},
        "quantity": quantity or {"type": "mean"},
        "method": method or {"type": "mlmc", "abs_tol": 0.05},
        "failures": failures or {},
    }


def below(threshold):
    return {"type": "probability", "below": threshold}


def write_study(folder, source, **keys):
    """A study file beside `model.py`, whose `source` defines `f(level, x, y)`."""
    (folder / "model.py").write_text("import os, time\nimport numpy as np\n" + textwrap.dedent(source))
    path = folder / "study.toml"
    path.write_text(to_toml(study_of("model.py:f", **keys)))
    return path


def long(*values):
    """A case of a test that only `make validate` runs."""
    return pytest.param(*values, marks=pytest.mark.validate)


def command(*args, ranks=None):
    launcher = ["mpirun", "-n", str(ranks)] if ranks else []
    return [*launcher, sys.executable, "-m", "hpcmlmc", *map(str, args)]


@contextmanager
def started(*args, cwd, ranks=None, **options):
    """A running command. Whatever is left of it at the end is killed."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL, "text": True}
    options = {"env": os.environ} | options  # and not the variables that MPI_Init in this process has added behind it
    with subprocess.Popen(command(*args, ranks=ranks), cwd=cwd, **pipes, **options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                for member in family(process):
                    with suppress(psutil.NoSuchProcess):
                        member.kill()


def family(process):
    """A process that a test has started, and its descendants."""
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(process.pid)
        return [parent, *parent.children(recursive=True)]
    return []


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def cli(*args, cwd, ranks=None, status=0, timeout=240, **options):
    with started(*args, cwd=cwd, ranks=ranks, **options) as process:
        out, err = process.communicate(timeout=timeout)
    assert process.returncode == status, f"{out}\n{err}"
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def cli_json(*args, **options):
    return json.loads(cli(*args, "--json", **options).stdout)


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value


def numbers(result):
    """All of a result that must be the same bit for bit."""
    data = result if isinstance(result, dict) else result.to_dict()
    levels = [{key: value for key, value in row.items() if key != "seconds"} for row in data["levels"]]
    return {key: data[key] for key in ("estimate", "std_error", "bias", "interval", "converged")} | {"levels": levels}
