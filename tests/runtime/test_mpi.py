"""Real launches of mpirun. They fail, and do not skip, where MPI or SLEPc is missing."""

import json
import os
import subprocess
import sys

import pytest

from tests.harness import CONFIGS, ROOT, below, cli, cli_json, command, long, numbers, run, write_study

SMALL_PANEL = [CONFIGS / "panel.toml", "--set", "model.elements=[16, 12]", "--set", "method.rel_tol=0.3",
               "--set", "model.max_level=2", "--set", "quantity.below=280000"]  # fmt: skip


@pytest.mark.parametrize("ranks", [long(2), 3, long(5)])
def test_the_python_interface_on_every_rank(ranks):
    pytest_mpi = [sys.executable, "-m", "pytest", "-q", "--with-mpi", "-m", "mpi", "-p", "no:cacheprovider"]
    done = subprocess.run(
        ["mpirun", "-n", str(ranks), *pytest_mpi, "tests/runtime/on_ranks.py"],
        cwd=ROOT, capture_output=True, text=True, timeout=400, stdin=subprocess.DEVNULL, env=os.environ,
    )  # fmt: skip
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("5 passed") == ranks


@pytest.mark.parametrize(("screen", "rank_counts"), [long("false", (1, 2, 3, 5)), ("true", (3,))])
def test_the_panel_is_bit_identical_without_mpi_and_on_any_number_of_ranks(screen, rank_counts, tmp_path):
    def result(ranks):
        return cli_json(
            "run", *SMALL_PANEL, "--set", f"method.screen={screen}", "--out", f"{ranks}.h5", cwd=tmp_path, ranks=ranks
        )

    local = result(None)
    assert local["solver"] == "slepc"
    for ranks in rank_counts:
        assert numbers(result(ranks)) == numbers(local)


@pytest.mark.validate
def test_the_panels_mean_is_bit_identical_and_groups_of_ranks_match_it_to_solver_tolerance(tmp_path):
    keys = ["quantity={type='mean'}", "method={type='mlmc', rel_tol=0.004, warmup=4}"]
    args = ["run", *SMALL_PANEL, *(word for key in keys for word in ("--set", key))]
    local = cli_json(*args, "--out", "local.h5", cwd=tmp_path)
    assert numbers(cli_json(*args, "--out", "mpi.h5", cwd=tmp_path, ranks=4)) == numbers(local)

    tight = ["--memory-per-rank", "400M"]  # level 1 fits in that, and level 2 only when three ranks share it
    alone = cli_json(*args, *tight, "--out", "alone.h5", cwd=tmp_path, status=3)
    assert "Level 2 needs about" in alone["warnings"][-1]
    assert len(alone["levels"]) == 2
    grouped = cli_json(*args, *tight, "--ranks-per-sample", 3, "--out", "group.h5", cwd=tmp_path, ranks=4)
    assert grouped["estimate"] == pytest.approx(local["estimate"], rel=1e-9)
    assert "does not fit on one rank" in grouped["no_nominal_values"]
    grouped["levels"][-1]["solves"] += 1  # which the other run has made for its nominal value
    assert [row["solves"] for row in grouped["levels"]] == [row["solves"] for row in local["levels"]]


def test_a_bad_study_gives_one_message_and_status_2_on_every_rank(tmp_path):
    script = '"$@"; echo "status $?"'
    args = command("run", CONFIGS / "panel.toml", "--set", "model.ply.E_1=3")
    done = subprocess.run(
        ["mpirun", "-n", "3", "sh", "-c", script, "sh", *args],
        cwd=tmp_path, capture_output=True, text=True, timeout=120, stdin=subprocess.DEVNULL, env=os.environ,
    )  # fmt: skip
    assert done.stdout.split("\n")[:-1] == ["status 2"] * 3
    assert done.stderr.strip() == f"{CONFIGS}/panel.toml: model.ply.E_1 is not a known key. Did you mean E1?"
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("option", "message"), [("--workers", "without MPI"), ("--ranks-per-sample", "Start 3 ranks, not 4")]
)
def test_options_that_do_not_fit_the_launch_are_refused(option, message, tmp_path):
    assert cli("run", CONFIGS / "panel.toml", option, 2, cwd=tmp_path, ranks=4, status=2).stderr.count(message) == 1


@pytest.mark.parametrize("ranks", [None, 3])
def test_a_model_that_prints_or_imports_petsc_disturbs_nothing(ranks, tmp_path):
    source = """
        print("loading")
        def f(level, x, y):
            from mpi4py import MPI
            from petsc4py import PETSc
            os.write(1, b"solving\\n")
            return x
    """
    done = cli("run", write_study(tmp_path, source), "--json", cwd=tmp_path, ranks=ranks)
    assert json.loads(done.stdout)["converged"]
    assert "solving" in done.stderr


@pytest.mark.parametrize("method", [{"type": "form"}, long({"type": "subset", "rel_tol": 0.3})])
def test_methods_that_choose_their_points_are_bit_identical_on_ranks_and_after_a_stop(method, tmp_path):
    """The declared cost has each request spread over the workers. The model stalls the run until it is told not to."""
    source = """
        def f(level, x, y):
            if os.path.exists("stall") and np.abs(x).max() > 1:
                time.sleep(1)
            return 3 - x - 0.05 * y * y
    """
    study = write_study(tmp_path, source, quantity=below(0.0), method=method, seconds_per_solve=0.01)
    whole = cli_json("run", study, "--out", "whole.h5", cwd=tmp_path)
    (tmp_path / "stall").touch()
    assert cli_json("run", study, "--walltime", "0:08", cwd=tmp_path, ranks=3, status=75)["state"] == "stopped"
    (tmp_path / "stall").unlink()
    assert numbers(cli_json("run", study, cwd=tmp_path, ranks=4)) == numbers(whole)


@pytest.mark.validate
def test_real_ranks_that_work_ahead_give_the_same_answer(tmp_path):
    """Four workers stand in for a large job. The file holds the samples that they have solved besides."""
    source = """
        def f(level, x, y):
            time.sleep(0.5 if level == 3 else 0.0)
            return x + 0.5 * 0.25**level
    """
    method = {"type": "mlmc-sr", "rel_tol": 0.1, "carried_samples": 0}
    study = write_study(tmp_path, source, quantity=below(-0.5), method=method, max_level=3, seconds_per_solve=0.004)
    program = (
        "import sys; from hpcmlmc.cli.main import main; from hpcmlmc.runtime.executors import mpi; "
        "mpi._LARGE_JOB = 4; sys.exit(main())"
    )
    done = subprocess.run(
        ["mpirun", "-n", "5", sys.executable, "-c", program, "run", study, "--json"],
        cwd=tmp_path, capture_output=True, text=True, timeout=240, stdin=subprocess.DEVNULL, env=os.environ,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    expected = run(study)
    assert numbers(json.loads(done.stdout)) == numbers(expected)
    assert json.loads(done.stdout)["progress"] > expected.progress
