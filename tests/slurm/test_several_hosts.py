"""The shipped job scripts across nodes. The truth is the same study on one host, without Slurm and without a break."""

import os

import pytest

from hpcmlmc._toml import to_toml
from tests.harness import CONFIGS, NORMAL
from tests.slurm.sleeper import answer, ending, hpcmlmc, saved, solves, solves_needed, uninterrupted

pytestmark = pytest.mark.slurm

LAUNCHERS = {"mpirun": "mpirun", "srun": "srun --mpi=pmix --kill-on-bad-exit"}
TWO_A_NODE = ("--nodes=3", "--ntasks=6", "--ntasks-per-node=2")
DONE = ("COMPLETED", "0:0", 0)

PANEL = CONFIGS / "panel.toml"
SMALL_MEAN = ["model.elements=[16, 12]", "model.max_level=2", "quantity={type='mean'}"]
SMALL_MEAN = [f"--set={key}" for key in (*SMALL_MEAN, "method={type='mlmc', rel_tol=0.004, warmup=4}")]


@pytest.fixture(params=LAUNCHERS)
def site(request):
    return {"HPCMLMC_LAUNCHER": LAUNCHERS[request.param]}


@pytest.fixture(scope="module")
def panel_on_one_host(tmp_path_factory):
    return hpcmlmc(tmp_path_factory.mktemp("panel"), "run", str(PANEL), *SMALL_MEAN, "--workers=1")


def is_well_under_way(folder):
    """Whether all three nodes are solving, and have done enough for the controller to hold some of it."""
    done = solves(folder, 0)
    return len(done) == 3 and sum(done.values()) > 400


def test_three_hosts_give_the_bits_of_one_though_usr1_stops_them_on_the_way(slurm, site, folder):
    arguments = ("rare-event.sbatch", "study.toml", "run.h5")
    number = slurm.submit(*arguments, cwd=folder, options=TWO_A_NODE, SOLVE_SECONDS="0.05 0.001", **site)
    slurm.wait_for("results from every node", lambda: is_well_under_way(folder))
    slurm.call("scancel", "--batch", "--signal=USR1", number)
    job = slurm.finish(number)

    assert ending(job) == ("COMPLETED", "0:0", 1)
    assert "signal USR1" in job["Log"]
    assert "5 MPI workers" in job["Log"]
    assert len(solves(folder, 1)) == 3
    assert saved(folder, "run.h5") == uninterrupted(folder)


def test_the_panel_is_bit_identical_on_three_hosts(slurm, site, panel_on_one_host, tmp_path):
    arguments = ("rare-event.sbatch", PANEL, "run.h5", *SMALL_MEAN)
    assert ending(slurm.finish(slurm.submit(*arguments, cwd=tmp_path, options=("--nodes=3",), **site))) == DONE
    assert panel_on_one_host["solver"] == "slepc"
    assert saved(tmp_path, "run.h5") == answer(panel_on_one_host)


def test_a_group_of_ranks_shares_a_solve_across_two_hosts(slurm, site, panel_on_one_host, tmp_path):
    """Level 2 fits in 400 MB only when three ranks share it. The group is one rank of a node and both of the other."""
    group = ("--memory-per-rank=400M", "--ranks-per-sample=3")
    options = ("--nodes=2", "--ntasks=4", "--ntasks-per-node=2")
    arguments = ("rare-event.sbatch", PANEL, "run.h5", *SMALL_MEAN, *group)
    job = slurm.finish(slurm.submit(*arguments, cwd=tmp_path, options=options, **site))

    assert (ending(job), job["NumNodes"]) == (DONE, "2")
    result = hpcmlmc(tmp_path, "status", "run.h5")
    assert len(result["levels"]) == 3
    assert result["estimate"] == pytest.approx(panel_on_one_host["estimate"], rel=1e-9)


@pytest.mark.parametrize(("victim", "silently"), [("node1", True), ("node3", True), ("node3", False)])
def test_when_a_node_dies_the_job_requeues_and_ends_on_the_others(slurm, site, victim, silently, folder):
    """The first node has the job script and the controller, whose lock the next allocation must take over."""
    arguments = ("rare-event.sbatch", "study.toml", "run.h5", "--checkpoint-interval=1s")
    options = ("--nodes=2-3", "--ntasks=4")
    number = slurm.submit(*arguments, cwd=folder, options=options, SOLVE_SECONDS="0.05 0.001", **site)
    slurm.wait_for("results from every node", lambda: is_well_under_way(folder))
    assert slurm.show(number)["BatchHost"] == "node1"
    if silently:
        slurm.hosts[victim].unplug()
    slurm.hosts[victim].kill()
    job = slurm.finish(number)

    assert ending(job)[:2] == DONE[:2]
    last = solves(folder, int(job["Restarts"]))
    assert int(job["Restarts"]) >= 1
    assert last
    assert victim not in last
    assert sum(last.values()) < solves_needed(folder, "run.h5") - 100  # so it went on from the saved work
    assert saved(folder, "run.h5") == uninterrupted(folder)


def test_a_job_requeues_when_mpirun_notices_a_dead_node_before_slurm_and_before_any_result(slurm, folder):
    """srun has no such case, since it waits for Slurm."""
    options = ("--nodes=2-3", "--ntasks=4")
    with slurm.waiting_for_silent_nodes(600):
        number = slurm.submit("rare-event.sbatch", "study.toml", cwd=folder, options=options, SOLVE_SECONDS="600 0")
        slurm.wait_for("the run", (folder / "study.h5.lock").exists)
        slurm.hosts["node3"].kill()
        slurm.wait_for("the script's verdict", lambda: slurm.show(number)["JobState"] != "RUNNING")
        log = (folder / f"slurm-{number}.out").read_text()
        assert "a node does not answer. Requeueing." in log, log
    assert ending(slurm.finish(number))[:2] == DONE[:2]
    assert saved(folder, "study.h5") == uninterrupted(folder)


def test_a_run_file_is_refused_to_a_job_on_another_host(slurm, site, folder):
    def submit(node, **variables):
        options = (f"--nodelist={node}", "--ntasks=2")
        return slurm.submit("one-node.sbatch", "study.toml", cwd=folder, options=options, **site, **variables)

    holder = submit("node1", SOLVE_SECONDS="0.1")
    slurm.wait_for("a solve", lambda: solves(folder, 0))
    second = slurm.finish(submit("node2"))

    assert ending(second) == ("FAILED", "2:0", 0)
    assert f"in use by another run (Slurm job {holder}, process" in second["Log"]
    assert "on node1)" in second["Log"]
    assert set(solves(folder, 0)) == {"node1"}
    assert slurm.show(holder)["JobState"] == "RUNNING"


def test_a_solver_that_calls_mpirun_stays_on_its_node(slurm, site, tmp_path):
    """Each solve writes down its own host, and those of its three ranks, which are more than a node has tasks."""
    ranks = 'echo $(hostname) $(mpirun -n 3 hostname) >>"$1/hosts.txt"; echo "$2"'
    model = {
        "type": "command",
        "command": ["sh", "-c", ranks, "sh", "{{study_folder}}", "{{x}}"],
        "inputs": {"x": NORMAL},
    }
    method = {"type": "mc", "abs_tol": 1e-3, "max_samples": 16}
    study = {"model": model, "quantity": {"type": "mean"}, "method": method, "failures": {"retries": 0}}
    (tmp_path / "study.toml").write_text(to_toml(study))
    job = slurm.finish(slurm.submit("rare-event.sbatch", "study.toml", cwd=tmp_path, options=TWO_A_NODE, **site))

    assert ending(job) == ("FAILED", "3:0", 0)  # short, at max_samples
    lines = [line.split() for line in (tmp_path / "hosts.txt").read_text().splitlines()]
    assert all(line == line[:1] * 4 for line in lines), lines
    assert len({line[0] for line in lines}) > 1


def test_one_task_with_several_cores_has_a_worker_for_each(slurm, folder):
    def heading(cores):
        run = f"$HPCMLMC_VENV/bin/hpcmlmc run study.toml --out {cores}.h5 --set method.abs_tol=0.2 2>&1"
        return slurm.call("srun", "--ntasks=1", f"--cpus-per-task={cores}", "sh", "-c", run, cwd=folder)

    assert "on 1 local worker," in heading(1)
    assert f"on {min(len(os.sched_getaffinity(0)), 2)} local worker" in heading(2)
