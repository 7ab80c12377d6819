"""What launchers and batch systems do to a run. tests/slurm has the same under a real Slurm."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

import hpcmlmc
from hpcmlmc import Study
from hpcmlmc.runtime.executors.launch import with_pool
from hpcmlmc.study.solving import solve
from tests.harness import NORMAL, ROOT, wait_for, write_study

# The variables by which Open MPI and Hydra find the nodes of each batch system.
ALLOCATIONS = {
    "Slurm": {
        "SLURM_JOBID": "7",
        "SLURM_JOB_ID": "7",
        "SLURM_NODELIST": "localhost,127.0.0.2",
        "SLURM_JOB_NODELIST": "localhost,127.0.0.2",
        "SLURM_NNODES": "2",
        "SLURM_TASKS_PER_NODE": "1(x2)",
    },
    "PBS": {"PBS_ENVIRONMENT": "PBS_BATCH", "PBS_NODEFILE": "hosts"},
    "LSF": {"LSB_JOBID": "7", "LSB_HOSTS": "localhost 127.0.0.2", "LSB_MCPU_HOSTS": "localhost 1 127.0.0.2 1"},
    "Grid Engine": {"PE_HOSTFILE": "hosts"},
}


def solver_says(*command, **environment):
    model = {"type": "command", "command": list(command), "inputs": {"x": NORMAL}, "environment": environment}
    model["command"] += ["{{x}}"]
    return solve(Study(model=model, quantity={"type": "mean"}, method={"type": "mc", "abs_tol": 1.0}))["value"]


def set_all(monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)


def test_a_solvers_mpirun_asks_slurm_for_no_other_node(tmp_path, monkeypatch):
    (tmp_path / "srun").write_text(f"#!/bin/sh\ntouch {tmp_path}/asked\nexit 1\n")
    (tmp_path / "srun").chmod(0o755)
    set_all(monkeypatch, ALLOCATIONS["Slurm"] | {"PATH": f"{tmp_path}:{os.environ['PATH']}"})
    assert solver_says("sh", "-c", "mpirun -n 2 echo | wc -l") == 2
    assert not (tmp_path / "asked").exists()


@pytest.mark.parametrize("system", ALLOCATIONS)
def test_a_solver_is_told_of_no_nodes_but_keeps_the_jobs_id(system, monkeypatch):
    set_all(monkeypatch, ALLOCATIONS[system] | {"SLURM_JOB_ID": "7"})
    others = "".join(f"${name}" for name in ALLOCATIONS[system] if name != "SLURM_JOB_ID")
    assert solver_says("sh", "-c", f'test -z "{others}" && echo $SLURM_JOB_ID') == 7


def test_the_ranks_of_a_solvers_mpirun_may_use_all_of_the_workers_cores(monkeypatch):
    """Left alone, Open MPI would bind the first rank of every solve on a node to the same core."""
    monkeypatch.delenv("OMPI_MCA_hwloc_base_binding_policy")
    cores = [sys.executable, "-c", "import os; print(len(os.sched_getaffinity(0)))"]
    assert solver_says("mpirun", "-n", "1", *cores) == len(os.sched_getaffinity(0))


def test_a_solver_has_one_thread_unless_the_study_or_its_own_script_asks_for_more():
    """The truth is nproc, which reads OMP_NUM_THREADS and OMP_THREAD_LIMIT as an OpenMP library does."""
    assert solver_says("sh", "-c", "nproc") == 1
    assert solver_says("sh", "-c", "nproc", OMP_NUM_THREADS="4") == 4
    assert solver_says("sh", "-c", "OMP_NUM_THREADS=3 nproc") == 3
    assert solver_says("sh", "-c", "echo 4$OPENBLAS_NUM_THREADS$MKL_NUM_THREADS", OMP_NUM_THREADS="4") == 4


def test_a_limit_on_threads_that_the_user_has_set_reaches_the_solver(monkeypatch):
    monkeypatch.setenv("OMP_THREAD_LIMIT", "2")
    assert solver_says("sh", "-c", "nproc", OMP_NUM_THREADS="4") == 2


@pytest.mark.parametrize(("allowed", "granted", "workers"), [(64, 64, 64), (128, 64, 64), (8, 64, 8)])
def test_a_single_task_has_a_worker_for_each_of_its_cores(allowed, granted, workers, monkeypatch):
    """This is `srun -n 1 -c 64`, under a Slurm that binds the task to its cores, and under one that does not."""
    set_all(monkeypatch, {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "1", "SLURM_CPUS_ON_NODE": str(granted)})
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(allowed)))
    assert with_pool(lambda pool: (pool.kind, pool.workers)) == ("local", workers)


@pytest.mark.parametrize(("chosen", "level"), [("", "SERIALIZED"), ("mpi4py.rc.thread_level = 'multiple'", "MULTIPLE")])
def test_mpi_is_asked_for_no_more_thread_support_than_is_needed(chosen, level):
    script = f"""
import mpi4py
{chosen}
from hpcmlmc.runtime.executors.launch import with_pool

assert with_pool(lambda pool: pool.kind) == "mpi"
from mpi4py import MPI

assert MPI.Query_thread() == MPI.THREAD_{level}, MPI.Query_thread()
"""
    command = ["mpirun", "-n", "2", sys.executable, "-c", script]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120, env=os.environ)
    assert done.returncode == 0, done.stderr


@contextmanager
def job_shell(line, launcher, folder):
    """A job script of two tasks, without Slurm. Since the job's end is given, nothing asks squeue for it."""
    job = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "2", "SLURM_JOB_END_TIME": str(int(time.time()) + 120)}
    site = {"HPCMLMC_LAUNCHER": launcher, "HPCMLMC_VENV": sys.prefix}
    command = ["bash", "-c", f'source "$0"; {line}', ROOT / "jobscripts" / "job.sh"]
    with subprocess.Popen(command, cwd=folder, env=os.environ | job | site, start_new_session=True) as process:
        yield process


@pytest.mark.parametrize("send", [os.kill, os.killpg])
@pytest.mark.parametrize("launcher", ["bash hydra.sh", "sh mpirun.sh"])
def test_usr1_to_a_job_reaches_the_real_launcher_even_behind_a_script(launcher, send, tmp_path):
    """Intel MPI's mpirun is a script that waits for mpiexec.hydra, and has no handler of its own."""
    (tmp_path / "mpirun.sh").write_text('bash hydra.sh "$@"\nstatus=$?\nexit $status\n')
    stops = "signal.signal(signal.SIGUSR1, lambda *_: sys.exit(75)); open('started', 'w'); time.sleep(30)"
    (tmp_path / "hydra.sh").write_text(f'exec {sys.executable} -c "import signal, sys, time; {stops}"\n')
    with job_shell("launch ranks", launcher, tmp_path) as process:
        wait_for((tmp_path / "started").exists)
        send(process.pid, signal.SIGUSR1)
        assert process.wait(60) == 75


def test_usr1_to_a_job_saves_its_run_under_this_machines_mpirun(tmp_path):
    source = """
        def f(level, x, y):
            open("solving", "w").close()
            time.sleep(0.01 * len(x))
            return x
    """
    write_study(tmp_path, source, method={"type": "mc", "abs_tol": 1e-3}, seconds_per_solve=0.01)
    with job_shell("run_study study.toml run.h5", "mpirun", tmp_path) as process:
        wait_for((tmp_path / "solving").exists)
        process.send_signal(signal.SIGUSR1)
        assert process.wait(60) == 75
    assert hpcmlmc.load(tmp_path / "run.h5").state == "stopped"
