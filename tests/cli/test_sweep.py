import json
import signal

import pytest

import hpcmlmc
from hpcmlmc import Study
from hpcmlmc.study.sweeping import parse_sweep
from tests.harness import cli, cli_json, long, numbers, run, started, wait_for, write_study

MODEL = """
    def f(level, x, y):
        if x.min() > 15 and os.path.exists("stall"):
            open("stalled", "w").close()
            time.sleep(600)
        return x + 4.0**-level
"""
SWEEP = "--sweep", "model.inputs.x.mean=10,20,30"


def test_values_may_hold_commas_and_units():
    assert parse_sweep("model.layup=[0,90],[±45]s, 'a,b' ,2 mm") == ("model.layup", [[0, 90], "[±45]s", "a,b", "2 mm"])
    with pytest.raises(ValueError, match="decimals with a point"):
        parse_sweep("model.ply_thickness=0,7,0,8")


@pytest.mark.parametrize("ranks", [None, long(3)])
def test_a_sweep_is_stopped_and_resumed_and_each_value_is_its_own_run(ranks, tmp_path):
    study = write_study(tmp_path, MODEL, max_level=5)
    (tmp_path / "stall").touch()
    with started("run", study, *SWEEP, "--json", cwd=tmp_path, ranks=ranks) as process:
        wait_for((tmp_path / "stalled").exists)
        assert hpcmlmc.load(tmp_path / "study.h5").state == "running"
        process.send_signal(signal.SIGUSR1)
        out, err = process.communicate(timeout=60)
    assert process.returncode == 75, err
    assert [point["state"] for point in json.loads(out)["runs"]] == ["converged", "stopped", "stopped"]

    (tmp_path / "stall").unlink()
    found = cli_json("run", study, *SWEEP, cwd=tmp_path)
    assert found == cli_json("status", "study.h5", cwd=tmp_path)
    for value, point in zip((10, 20, 30), found["runs"], strict=True):
        assert point["value"] == value
        assert numbers(point) == numbers(run(Study.from_file(study, {"model.inputs.x.mean": value})))


def test_every_value_is_validated_first_and_a_sweep_is_no_single_run(tmp_path):
    study = write_study(tmp_path, MODEL, max_level=5)
    assert (
        "must be greater than 0"
        in cli("run", study, "--sweep", "model.inputs.x.std=1,-1", cwd=tmp_path, status=2).stderr
    )
    assert not (tmp_path / "study.h5").exists()
    assert "model.inputs.x.mean" in cli("run", study, *SWEEP, cwd=tmp_path).stdout
    assert "holds a sweep" in cli("run", study, cwd=tmp_path, status=2).stderr


@pytest.mark.validate
def test_a_sweep_never_mixes_studies_or_tolerances_and_outlives_a_failed_value(tmp_path):
    study = write_study(tmp_path, "def f(level, x, y): return np.where(abs(x - 20) < 5, np.nan, x)")
    first = cli_json("run", study, *SWEEP, cwd=tmp_path, status=1)
    assert [point["state"] for point in first["runs"]] == ["converged", "failed", "converged"]
    other = "--sweep", "model.inputs.x.mean=0,10", "--set", "model.inputs.y.std=2"
    assert "model.inputs.y.std was 1.0" in cli("run", study, *other, cwd=tmp_path, status=2).stderr
    assert cli_json("status", "study.h5", cwd=tmp_path) == first
    tighter = cli_json(
        "run", study, *SWEEP, "--set", "method.abs_tol=0.001", "--walltime", "0.01s", cwd=tmp_path, status=75
    )
    assert not any(point["converged"] for point in tighter["runs"])
