"""Samples that kill their worker, on real processes. The truth is the same study with a model that raises instead."""

import json
import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import hpcmlmc
from hpcmlmc.runtime.journal import Attempts, CallKey, Death
from hpcmlmc.runtime.storage.loading import read_record
from tests.harness import ROOT, below, cli, family, is_alive, numbers, run, started, wait_for, write_study

# The variable DEATH says how a fatal sample ends its process. Without it, the sample raises.
MODEL = """
    import ctypes, resource
    def die():
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        {{"fault": lambda: ctypes.string_at(0), "exit": lambda: os._exit(0), "kill": lambda: os.kill(os.getpid(), 9)}}[
            os.environ["DEATH"]
        ]()
    def f(level, x, y):
        with open(os.path.join(os.path.dirname(__file__), "calls"), "a") as file:
            file.write("." * np.size(x))
        if np.any({fatal}):
            if "DEATH" in os.environ:
                die()
            raise ValueError("fatal")
        return x + 0.5 * 0.25**level
"""
COUNT, SKIP = {"policy": "count", "retries": 0}, {"policy": "skip", "max_share": 0.2, "retries": 0}
ALONE = {"vectorised": False, "seconds_per_solve": 1e-3}  # so that each sample is a call, and costs one death
PLAIN = {"quantity": below(0.0), "method": {"type": "mc", "abs_tol": 1e-6, "max_samples": 128}}


def fatal_study(folder, fatal, **keys):
    return write_study(folder, MODEL.format(fatal=fatal), **keys)


def calls(folder):
    """Count the samples that the model has been given since the last count."""
    count = len((folder / "calls").read_text())
    (folder / "calls").unlink()
    return count


def answer(result):
    data = result if isinstance(result, dict) else result.to_dict()
    return numbers(data) | {key: data[key] for key in ("failed_samples", "warnings")}


def dying(how):
    return os.environ | {"DEATH": how}


CASES = {
    "a vectorised model under a budget": (
        "fault",
        "abs(y - 2.526) < 0.01",
        {"quantity": below(0.0), "method": {"type": "mc", "abs_tol": 1e-6, "max_solves": 200}, "failures": COUNT},
    ),
    "a retry": ("kill", "y > 2.4", PLAIN | {"failures": SKIP | {"retries": 1}, **ALONE}),
    "selective refinement": (
        "exit",
        "(level == 2) & (abs(x + 0.0273) < 0.001)",
        {
            "quantity": below(0.0),
            "method": {"type": "mlmc-sr", "rel_tol": 0.06, "carried_samples": 0},
            "failures": COUNT,
            "max_level": 3,
            "seconds_per_solve": 0.02,
        },
    ),
    "chains": (
        "fault",
        "(x < -3) & (abs(y) < 0.002)",
        {"quantity": below(-3.0), "method": {"type": "subset", "rel_tol": 0.4}, "failures": COUNT, **ALONE},
    ),
    "a search": (
        "exit",
        "(abs(x + 3.5) < 1e-3) & (abs(y) > 0.01) & (y < 0.2) & (y > 0)",
        {"quantity": below(-3.0), "method": {"type": "form"}, "failures": COUNT, **ALONE},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_local_worker_is_replaced_and_the_answer_is_that_of_a_sample_that_raises(case, tmp_path, monkeypatch):
    how, fatal, keys = CASES[case]
    study = fatal_study(tmp_path, fatal, **keys)
    expected, raising_calls = answer(run(study)), calls(tmp_path)
    monkeypatch.setenv("DEATH", how)
    assert answer(hpcmlmc.run(study, tmp_path / "run.h5", workers=1)) == expected
    deaths = read_record(tmp_path / "run.h5").segments[0]["worker_deaths"]
    assert deaths > 0
    if budget := keys["method"].get("max_solves"):
        assert calls(tmp_path) == raising_calls <= budget


def test_the_policy_stop_names_the_sample_and_the_command_that_repeats_it(tmp_path):
    study = fatal_study(tmp_path, "y > 2.4", **PLAIN, failures={"retries": 0}, **ALONE)
    with pytest.raises(RuntimeError) as raised:
        run(study)
    err = cli("run", study, "--workers", 1, cwd=tmp_path, env=dying("fault"), status=1).stderr
    assert err.splitlines()[-1] == str(raised.value).splitlines()[-1]
    assert "failed: it ended its worker's process, with signal 11" in err
    assert 'model.py", line' in err
    cli(*shlex.split(err.rpartition("alone: hpcmlmc")[2]), cwd=tmp_path, env=dying("fault"), status=-signal.SIGSEGV)


def test_a_model_that_kills_its_worker_as_it_loads_ends_the_run():
    class Unloadable:
        max_level, error_ratio = 0, None

        def dimension(self, level):
            return 1

        def cost(self, level):
            return 1.0

        def evaluate(self, level, normals):
            return normals[:, 0]

        def __reduce__(self):
            return eval, ("__import__('os')._exit(7) if __import__('sys').argv == ['-c'] else None",)

    study = hpcmlmc.Study(model=Unloadable(), **PLAIN, failures=COUNT)
    with pytest.raises(RuntimeError, match=r"The task that begins at sample .* with exit status 7"):
        hpcmlmc.run(study, workers=1)


def test_one_kill_from_outside_is_laid_to_no_sample_and_a_second_is():
    call = CallKey(b"digest", 1)
    kill, fault = (Death(-number, call, 1.0, "", {}) for number in (signal.SIGKILL, signal.SIGSEGV))
    assert not Attempts().after(kill).outcomes
    assert not Attempts().after(kill).after(Death(-signal.SIGKILL, CallKey(b"other", 1), 1.0, "", {})).outcomes
    assert "out of memory" in Attempts().after(kill).after(kill).outcomes[call].reason
    assert call in Attempts().after(fault).outcomes


# The first call of a start waits to be killed, for as long as the file `stall` exists.
INNOCENT = """
    def f(level, x, y):
        if os.path.exists("stall"):
            os.rename("stall", f"stalled-{os.getpid()}")
            time.sleep(600)
        return x
"""


def stalled(folder):
    (file,) = wait_for(lambda: list(folder.glob("stalled-*")))
    file.unlink()
    return psutil.Process(int(file.name.removeprefix("stalled-")))


@pytest.mark.validate
def test_no_sample_is_blamed_for_a_lost_rank_a_killed_job_or_one_killed_process(tmp_path):
    """All three strike during the same sample, and the policy has no retry to hide a wrong blame."""
    study = write_study(tmp_path, INNOCENT, **PLAIN, failures=COUNT)
    for victims in ("rank", "job", "process"):
        (tmp_path / "stall").touch()
        with started("run", study, "--json", cwd=tmp_path, ranks=2) as process:
            solving, members = stalled(tmp_path), family(process)
            assert (solving.ppid() == process.pid) == (victims == "rank")  # only the first start has no supervisors
            for member in reversed(members) if victims == "job" else [solving]:
                member.kill()
            out, err = process.communicate(timeout=90)
        wait_for(lambda: not any(map(is_alive, members)))  # noqa: B023
    assert process.returncode == 3, err
    assert answer(json.loads(out)) == answer(run(study))


def in_a_job(folder, script, **variables):
    """Run some lines after jobscripts/job.sh, as Slurm would."""
    venv = Path(sys.executable).parents[1]
    job = {"SLURM_JOB_ID": "1", "SLURM_NTASKS": "3", "SLURM_JOB_END_TIME": str(2**33), "HPCMLMC_VENV": str(venv)}
    words = ["bash", "-c", f"source {shlex.quote(str(ROOT / 'jobscripts/job.sh'))}; {script}"]
    options = {"capture_output": True, "text": True, "timeout": 240, "stdin": subprocess.DEVNULL}
    return subprocess.run(words, cwd=folder, env=os.environ | job | variables, **options)


def test_one_job_gets_past_several_samples_that_kill_their_ranks(tmp_path):
    study = fatal_study(tmp_path, "y > 2.0", **PLAIN, failures=COUNT, **ALONE)
    expected = run(study)
    done = in_a_job(tmp_path, "run_study study.toml run.h5", DEATH="fault")
    assert done.returncode == 3, done.stderr
    assert done.stderr.count("Launching it once more") == 1
    assert answer(hpcmlmc.load(tmp_path / "run.h5")) == answer(expected)
    assert expected.failed_samples > 1


@pytest.mark.parametrize(("requeues", "status"), [("50", 0), ("51", 1)])
def test_no_job_requeues_for_ever(requeues, status, tmp_path):
    assert in_a_job(tmp_path, "true", SLURM_RESTART_COUNT=requeues).returncode == status
