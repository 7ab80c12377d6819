"""The shipped job scripts under a real Slurm. The truth is the same study, run without Slurm and without a break."""

from pathlib import Path

import pytest

from tests.slurm.sleeper import ending, hpcmlmc, saved, solves, solves_needed, uninterrupted

pytestmark = pytest.mark.slurm

# Like srun after MPI_Abort, it reports killed ranks in place of the run's own status.
FORGETFUL_LAUNCHER = 'mpirun "$@" || exit 137\n'


def test_a_job_that_runs_out_of_time_requeues_and_gives_the_uninterrupted_answer(slurm, folder):
    # One minute is Slurm's shortest limit. The run is not told of it.
    arguments = ("rare-event.sbatch", "study.toml", "run.h5")
    job = slurm.finish(slurm.submit(*arguments, cwd=folder, options=("--time=1", "--nodes=3"), SOLVE_SECONDS="0.05 0"))

    assert ending(job) == ("COMPLETED", "0:0", 1)
    assert "the Slurm job is nearly at its end" in job["Log"]
    assert saved(folder, "run.h5") == uninterrupted(folder)
    assert saved(folder, "run.h5") != uninterrupted(folder, "seed=8")
    # The second allocation went on from the first one's work.
    first, second = (sum(solves(folder, allocation).values()) for allocation in (0, 1))
    assert 0 < second < solves_needed(folder, "run.h5") - first / 2


def test_a_job_gives_up_after_an_allocation_without_progress_though_its_launcher_loses_the_status(slurm, folder):
    (folder / "launcher.sh").write_text(FORGETFUL_LAUNCHER)
    arguments = ("rare-event.sbatch", "study.toml", "run.h5", "--walltime", "25s")
    variables = {"SOLVE_SECONDS": "0.05 600", "HPCMLMC_LAUNCHER": "sh launcher.sh"}
    job = slurm.finish(slurm.submit(*arguments, cwd=folder, options=("--nodes=3", "--ntasks=4"), **variables))

    assert ending(job) == ("FAILED", "1:0", 1)
    assert job["Log"].count("status 137") == 2
    assert "giving up" in job["Log"]
    result = hpcmlmc(folder, "status", "run.h5")
    assert result["state"] == "stopped"
    assert result["progress"] > 0


def test_a_cancelled_job_stays_cancelled(slurm, folder):
    number = slurm.submit("rare-event.sbatch", "study.toml", cwd=folder, SOLVE_SECONDS="0.05")
    slurm.wait_for("a solve", lambda: solves(folder, 0))
    slurm.call("scancel", number)
    job = slurm.finish(number)
    assert (job["JobState"], job["Restarts"]) == ("CANCELLED", "0")


def test_one_node_stops_on_usr1_and_goes_on_when_submitted_again(slurm, folder):
    number = slurm.submit("one-node.sbatch", "study.toml", cwd=folder, SOLVE_SECONDS="0.05")
    slurm.wait_for("a solve", lambda: solves(folder, 0))
    slurm.call("scancel", "--batch", "--signal=USR1", number)
    job = slurm.finish(number)
    assert ending(job) == ("FAILED", "75:0", 0)
    assert "signal USR1" in job["Log"]

    job = slurm.finish(slurm.submit("one-node.sbatch", "study.toml", cwd=folder))
    assert ending(job) == ("COMPLETED", "0:0", 0)
    assert "2 MPI workers" in job["Log"]
    assert saved(folder, "study.h5") == uninterrupted(folder)


def test_an_earlier_answer_does_not_hide_a_run_that_failed_to_start(slurm, folder):
    hpcmlmc(folder, "run", "study.toml", "--workers", "1")
    refused = slurm.submit("rare-event.sbatch", "study.toml", "study.h5", "--set", "seed=8", cwd=folder)
    assert ending(slurm.finish(refused)) == ("FAILED", "2:0", 0)
    unlaunched = slurm.submit("rare-event.sbatch", "study.toml", cwd=folder, HPCMLMC_LAUNCHER="false")
    assert ending(slurm.finish(unlaunched)) == ("FAILED", "1:0", 0)


def test_an_array_writes_one_run_file_a_value(slurm, folder):
    key, values, looser = "model.inputs.load.mean", ("-1.5", "2.0"), "method.abs_tol=0.1"
    arguments = ("sweep.sbatch", "study.toml", "all runs", key, *values, "--", "--set", looser)
    array = slurm.submit(*arguments, cwd=folder, options=("--array=0-2",))

    for task, value in enumerate(values):
        assert ending(slurm.finish(f"{array}_{task}")) == ("COMPLETED", "0:0", 0)
        assert saved(folder, f"all runs/{key}={value}.h5") == uninterrupted(folder, looser, f"{key}={value}")
    surplus = slurm.finish(f"{array}_2")
    assert ending(surplus) == ("FAILED", "2:0", 0)
    assert "--array=0-1" in surplus["Log"]
    assert len(list((folder / "all runs").glob("*.h5"))) == len(values)


@pytest.mark.parametrize(
    ("script", "ending_of_command"),
    [
        ("one-node.sbatch", "configs/panel.toml --out panel.h5"),
        ("rare-event.sbatch", "configs/panel-rare.toml --out rare.h5 --set method.screen=false"),
        ("sweep.sbatch", "--out sweep/model.ply_angle_error.std=4.0.h5 --set model.ply_angle_error.std=4.0"),
        ("beam.sbatch", "--set method.theta=0.5 --set method.warmup=100 --set method.abs_tol=14.14"),
    ],
)
def test_without_arguments_a_script_launches_a_shipped_study(slurm, tmp_path, script, ending_of_command):
    # As from the top of a checkout, by a user who has not read site.sh into the shell.
    (tmp_path / "jobscripts").symlink_to(slurm.environment["HPCMLMC_JOBSCRIPTS"])
    number = slurm.submit(script, cwd=tmp_path, HPCMLMC_JOBSCRIPTS="", HPCMLMC_LAUNCHER="echo launch")
    job = slurm.finish(f"{number}_3" if script == "sweep.sbatch" else number)

    (command,) = (line for line in job["Log"].splitlines() if line.startswith("launch -n 3 hpcmlmc run "))
    assert command.endswith(ending_of_command)
    assert Path(command.split("hpcmlmc run ")[1].split(" --out")[0]).is_file()
