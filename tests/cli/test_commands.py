import json
import os
import pty
import re
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

from tests.harness import CONFIGS, cli, cli_json, command, long, write_study

SMOOTH = "def f(level, x, y): return np.exp(x / 2) + 4.0**-level * (1 + y / 2)"


def test_init_lists_writes_and_never_overwrites(tmp_path):
    assert re.search(r"^panel-mean +The mean buckling load", cli("init", cwd=tmp_path).stdout, re.MULTILINE)
    cli("init", "panel", cwd=tmp_path)
    assert (tmp_path / "panel.toml").read_text() == (CONFIGS / "panel.toml").read_text()
    (tmp_path / "panel.toml").write_text("mine")
    assert "exists already" in cli("init", "panel", cwd=tmp_path, status=2).stderr
    assert (tmp_path / "panel.toml").read_text() == "mine"
    assert "Did you mean panel?" in cli("init", "pannel", cwd=tmp_path, status=2).stderr


def test_solve_gives_the_pristine_load(tmp_path):
    found = cli_json("solve", CONFIGS / "panel.toml", "--level", 1, "--set", "model.solver=scipy", cwd=tmp_path)
    assert found["value"] == pytest.approx(279_193.15, rel=1e-7)
    assert (found["level"], found["dofs"], found["solver"]) == (1, 12159, "scipy")
    assert "max_level" in cli("solve", CONFIGS / "panel.toml", "--level", 6, cwd=tmp_path, status=2).stderr


def test_solve_takes_the_mean_and_not_the_median(tmp_path):
    study, skewed = write_study(tmp_path, "def f(level, x, y): return x"), "{dist='lognormal', mean=100, cv=1}"
    assert cli_json("solve", study, "--set", f"model.inputs.x={skewed}", cwd=tmp_path)["value"] == 100


def test_run_prints_one_json_object_and_status_repeats_it(tmp_path):
    done = cli("run", write_study(tmp_path, SMOOTH, max_level=6), "--json", "--workers", 1, cwd=tmp_path)
    result = json.loads(done.stdout)
    assert result == cli_json("status", "study.h5", cwd=tmp_path)
    assert {"estimate", "rmse", "std_error", "bias", "converged", "solver", "warnings"} <= set(result)
    assert {"level", "samples", "solves", "mean", "variance"} <= set(result["levels"][0])
    assert result["rmse"] == pytest.approx(np.hypot(result["std_error"], result["bias"]))
    assert all(re.match(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d ", line) for line in done.stderr.splitlines())
    assert "1 local worker, solver python" in done.stderr
    text = cli("status", "study.h5", cwd=tmp_path).stdout
    assert all(part in text for part in ("95% interval", "Bias", "Sampling error", "Level", "than plain Monte Carlo"))


def test_cpu_seconds_include_the_workers(tmp_path):
    source = """
        def f(level, x, y):
            while time.process_time() < 4: pass
            return x
    """
    assert cli_json("run", write_study(tmp_path, source), "--workers", 1, cwd=tmp_path)["cpu_seconds"] > 4


def test_a_run_that_falls_short_has_status_3_and_says_so(tmp_path):
    assert "NOT CONVERGED" in cli("run", write_study(tmp_path, SMOOTH, max_level=1), cwd=tmp_path, status=3).stdout


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["run", "missing.toml"], "missing.toml cannot be read"),
        (["run", "study.toml", "--out", "nowhere/run.h5"], "nowhere/run.h5 cannot be written"),
        (["run", "study.toml", "--out", "."], "is a folder"),
        (["run", "study.toml", "--out", "model.py"], "not an hpcmlmc run file"),
        (["run", "study.toml", "--walltime", "soon"], "not a length of time"),
        (["run", "study.toml", "--ranks-per-sample", "2"], "needs MPI"),
        (["solve", "study.toml", "--sample", "4711"], "needs an address"),
        (["status", "study.toml"], "not an hpcmlmc run file"),
    ],
)
def test_bad_input_has_status_2_and_one_line(args, message, tmp_path):
    write_study(tmp_path, SMOOTH)
    done = cli(*args, cwd=tmp_path, status=2)
    assert message in done.stderr
    assert (done.stdout, done.stderr.count("\n")) == ("", 1)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model.py", "study.toml"]


def test_a_terminal_gets_a_live_display(tmp_path):
    ours, theirs = pty.openpty()
    args, shown = command("run", write_study(tmp_path, SMOOTH, max_level=6)), b""
    with subprocess.Popen(
        args, cwd=tmp_path, stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(theirs)
        with suppress(OSError):
            while chunk := os.read(ours, 65536):
                shown += chunk
    os.close(ours)
    assert process.returncode == 0
    assert b"This batch" in shown
    assert b"\x1b[2K" in shown  # a line is erased, to be drawn again


def test_help_imports_nothing_heavy():
    code = "import sys, hpcmlmc.cli.main; print(*{'numpy', 'pydantic', 'h5py', 'rich', 'mpi4py'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"


@pytest.mark.validate
def test_plan_predicts_the_levels_and_samples_of_the_run(tmp_path):
    study = write_study(tmp_path, SMOOTH, method={"type": "mlmc", "abs_tol": 5e-4}, max_level=9, error_ratio=4.0)
    plan = cli_json("plan", study, "--ranks", 64, "--pilot", "0.1s", cwd=tmp_path)
    assert not (tmp_path / "study.h5").exists()
    real = cli_json("run", study, cwd=tmp_path)["levels"]
    assert len(plan["levels"]) == len(real)
    assert 1 / 1.5 < plan["levels"][0]["samples"] / real[0]["samples"] < 1.5
    assert plan["sbatch"][0] == "#SBATCH --ntasks=64"
    assert re.fullmatch(r"#SBATCH --time=\d\d:\d\d:00 #SBATCH --mem-per-cpu=\d+M", " ".join(plan["sbatch"][1:]))


@pytest.mark.parametrize(("name", "truth"), [("panel", 0.07224), long("panel-mean", 276_081.0)])
def test_the_shipped_panel_studies_land_on_their_references(name, truth, tmp_path):
    result = cli_json("run", CONFIGS / f"{name}.toml", cwd=tmp_path, ranks=3)
    assert (result["converged"], result["solver"]) == (True, "slepc")
    assert abs(result["estimate"] - truth) < 3 * result["rmse"]


@pytest.mark.parametrize(
    ("method", "quantity"),
    [
        ("{type='mc', level=2, abs_tol=2e-4}", "{type='mean'}"),
        ("{type='importance', sampling='sobol', rel_tol=1e-3}", "{type='probability', below=0.2}"),
    ],
)
def test_plan_serves_other_methods(method, quantity, tmp_path):
    keys = "--set", f"method={method}", "--set", f"quantity={quantity}"
    plan = cli_json(
        "plan", write_study(tmp_path, SMOOTH, max_level=9), *keys, "--ranks", 4, "--pilot", "0.1s", cwd=tmp_path
    )
    assert max(row["samples"] for row in plan["levels"]) > 1e5
    assert plan["wall_seconds"] > 0
