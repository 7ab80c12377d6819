import json
import math
import os
import signal
import sys

import psutil
import pytest

from hpcmlmc import Study
from hpcmlmc._errors import SolveError, StudyError
from hpcmlmc._toml import to_toml
from hpcmlmc.models.command.output import Output
from hpcmlmc.study.solving import solve
from tests.harness import (
    CONFIGS,
    NORMAL,
    below,
    cli,
    cli_json,
    is_alive,
    long,
    numbers,
    run,
    started,
    study_of,
    wait_for,
)

DECK = "* épaisseur {not a placeholder}\r\nx = {{x}}\r\nh = {{ h:.3f }}\r\n"
AWK = ["awk", '/^x/ { x = $3 } /^h/ { h = $3 } END { printf "%.17g\\n", x + h }', "deck.inp"]


def write(folder, script=None, **model):
    (folder / "deck.inp.template").write_bytes(DECK.encode("cp1252"))
    if script:
        (folder / "solver.sh").write_text(script)
    table = {
        "type": "command",
        "command": ["sh", "solver.sh", "{{study_folder}}"] if script else AWK,
        "templates": ["deck.inp.template"],
        "levels": {"h": [1.0, 0.125, 0.016, 0.002]},
        "inputs": {"x": NORMAL},
        "scratch": "scratch",
        "seconds_per_solve": 1e-7,
    }
    study = {
        "seed": 1,
        "model": table | model,
        "quantity": {"type": "mean"},
        "method": {"type": "mlmc", "abs_tol": 0.2, "warmup": 4},
    }
    (folder / "study.toml").write_text(to_toml(study))
    return folder / "study.toml"


def test_an_executable_gives_the_bits_of_the_same_function_in_python(tmp_path):
    def twin(level, x):
        return x + [1.0, 0.125, 0.016, 0.002][level]

    method = {"type": "mlmc", "abs_tol": 0.2, "warmup": 4}
    assert numbers(run(write(tmp_path))) == numbers(run(study_of(twin, None, method, "x", max_level=3)))
    assert not list((tmp_path / "scratch").iterdir())


def test_a_deck_on_standard_input_and_named_outputs(tmp_path):
    outputs = {"x": {"pattern": r"x = (\S+)"}, "h": {"pattern": r"h = (\S+)"}}
    study = write(tmp_path, command=["cat"], stdin="deck.inp", outputs=outputs)
    assert solve(Study.from_file(study, {"quantity.output": "h"}), 1)["value"] == 0.125


def test_no_value_passes_through_a_shell(tmp_path):
    text = "a b; touch $HOME/x `id` *"
    check = f"import sys; print(float(sys.argv[1] == {text!r}))"
    study = write(tmp_path, command=["{{python}}", "-c", check, "{{text}}"], levels={"h": [1.0], "text": [text]})
    assert solve(Study.from_file(study))["value"] == 1


@pytest.mark.parametrize(
    ("keys", "text", "expected"),
    [
        ({}, "log\n  1.0D+03 \r\n\n", 1000.0),
        ({}, "-0.25-100", -0.25e-100),
        ({"pattern": r"load\s*=\s*(\S+)"}, "load = -.5d1\nload = -5", -5.0),
        ({"pattern": r"load = (\S+)", "match": "last"}, "load = 1\nload = 2", 2.0),
        ({"pattern": r"^\d+$", "match": "first"}, "3\n4", 3.0),
        ({"json_key": "modes.1.load"}, '{"modes": [{}, {"load": 7}]}', 7.0),
        ({"json_key": "a.b"}, 'starting\n{"a.b": "1.5D0"}', 1.5),
        ({}, "done", "'done' where a number should be"),
        ({}, "", "where a number should be"),
        ({"pattern": r"load = (\S+)"}, "load = ********", "where a number should be"),
        ({"pattern": r"load = (\S+)"}, "load = 1\nload = 2", "2 different values"),
        ({"pattern": r"load = ([\d.]+)"}, "load = 1.0D+03", "only part of the number"),
        ({"pattern": r"load = ([\d.]+)"}, "load = 1,5", "only part of the number"),
        ({"pattern": r"load.*?([\d.]+)"}, "load = -1.5", "only part of the number"),
        ({"pattern": "load"}, "nothing", "matches the pattern"),
        ({"json_key": "load"}, '{"load": true}', "where a number should be"),
        ({"json_key": "load"}, "{}", "no key load"),
        ({"file": "absent.dat"}, "1", "absent.dat cannot be read"),
    ],
)
def test_reading_the_value(keys, text, expected, tmp_path):
    (tmp_path / "out").write_text(text)
    if isinstance(expected, str):
        with pytest.raises(SolveError, match=expected):
            Output(**keys).read(tmp_path, tmp_path / "out")
    else:
        assert Output(**keys).read(tmp_path, tmp_path / "out") == expected


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"command": "awk -f x"}, "must be a list of arguments"),
        ({"command": ["no-such-solver"]}, "neither on the PATH nor beside the study"),
        ({"command": ["deck.inp.template"]}, "not executable"),
        ({"command": ["echo", "{{xx}}"]}, "{{xx}}, which is not known. Did you mean x?"),
        ({"command": ["echo", "{{x:d}}"]}, "format does not work"),
        ({"templates": ["other.inp"]}, "other.inp, which does not exist"),
        ({"templates": {"../deck": "deck.inp.template"}}, "not within the sample's folder"),
        ({"output": {"file": "/tmp/out"}}, "model.output.file must be a path within"),
        ({"output": {"pattern": "("}}, "not a regular expression"),
        ({"inputs": {"x": NORMAL, "y": NORMAL}}, "model.inputs.y never reaches the solver"),
        ({"command": ["cat", "<", "deck.inp"]}, "needs a shell. Use model.stdin"),
        ({"max_level": 4}, "model.levels.h has 4 values"),
        ({"command": ["echo", "{{x}}"], "templates": []}, "no template or argument has {{level}}"),
    ],
)
def test_a_bad_table_is_found_before_any_work(keys, message, tmp_path):
    with pytest.raises(StudyError) as caught:
        Study.from_file(write(tmp_path, **keys))
    assert message in str(caught.value)


def test_a_failed_sample_keeps_its_folder_and_its_last_words(tmp_path):
    with pytest.raises(RuntimeError, match=r"(?s)sh ended with status 7.*\| singular matrix.*is kept as"):
        run(write(tmp_path, "echo singular matrix >&2; exit 7"))
    (kept,) = (tmp_path / "failed-samples").iterdir()
    x = json.loads((kept / "hpcmlmc-sample.json").read_text())["values"]["x"]
    assert (kept / "deck.inp").read_bytes() == f"* épaisseur {{not a placeholder}}\r\nx = {x}\r\nh = 1.000\r\n".encode(
        "cp1252"
    )


def test_a_changed_template_is_a_changed_model(tmp_path):
    study = write(tmp_path)
    run(study, tmp_path / "run.h5")
    (tmp_path / "deck.inp.template").write_text(DECK + "* edited")
    with pytest.raises(ValueError, match="deck.inp.template has changed"):
        run(study, tmp_path / "run.h5")


def test_a_solver_that_cannot_start_is_never_counted_as_a_failure_of_the_structure(tmp_path):
    (tmp_path / "solver").write_text("#!/no/such/interpreter")
    (tmp_path / "solver").chmod(0o755)
    keys = {"quantity": below(0.0), "failures.policy": "count"}
    with pytest.raises(RuntimeError, match="cannot be started"):
        run(Study.from_file(write(tmp_path, command=["solver"]), keys))


# A child, and a grandchild that leaves the process group, both record their ids.
TREE = """
    sleep 600 & echo $! >> "$1/pids"
    setsid sh -c 'sleep 600 & echo $! >> "$0/pids"' "$1"
    echo $$ >> "$1/pids"
"""


def survivors(folder):
    pids = [int(word) for word in (folder / "pids").read_text().split()]
    return [pid for pid in pids if psutil.pid_exists(pid) and is_alive(psutil.Process(pid))]


@pytest.mark.parametrize("key", ["model.time_limit", "failures.time_limit"])
def test_a_time_limit_ends_the_whole_process_tree(key, tmp_path):
    with pytest.raises(RuntimeError, match="passed its time limit"):
        run(Study.from_file(write(tmp_path, TREE + "wait"), {key: 1.0, "failures.retries": 0}))
    wait_for(lambda: not survivors(tmp_path), 10)
    assert len(list((tmp_path / "failed-samples").iterdir())) == 1


@pytest.mark.parametrize(("ranks", "number"), [(None, signal.SIGUSR1), (None, signal.SIGKILL), (3, signal.SIGUSR1)])
def test_no_process_outlives_a_run_however_it_ends(ranks, number, tmp_path):
    with started("run", write(tmp_path, TREE + "wait"), cwd=tmp_path, ranks=ranks) as process:
        wait_for(lambda: (tmp_path / "pids").exists() and len(survivors(tmp_path)) >= 6)
        os.kill(process.pid, number)
        process.communicate(timeout=60)
    assert process.returncode == (75 if number == signal.SIGUSR1 else -number)
    wait_for(lambda: not survivors(tmp_path), 20)


def test_under_mpirun_a_solver_survives_usr1_and_may_itself_use_mpi(tmp_path):
    alone = "from mpi4py import MPI; assert MPI.COMM_WORLD.Get_size() == 1"
    script = (
        f'kill -USR1 $$; if mkdir "$1/once"; then mpirun -n 1 {sys.executable} -c "{alone}" || exit 1; fi; echo 2.5'
    )
    keys = "--set", "method={type='mc', level=0, abs_tol=1, max_samples=8}", "--set", "failures.retries=0"
    assert cli_json("run", write(tmp_path, script), *keys, cwd=tmp_path, ranks=3, status=3)["estimate"] == 2.5


@pytest.mark.validate
def test_calculix_agrees_with_our_panel_on_the_same_plate(tmp_path):
    def ours(young, thickness):
        ply = {"E1": young, "E2": young, "G12": young / 2.6, "nu12": 0.3}
        model = {"type": "panel", "length": 400, "width": 200, "layup": [0], "ply_thickness": thickness, "ply": ply}
        return model | {"output": "factor", "load": {"Nx": 1000 / 200}, "elements": [24, 12]}

    method = {"type": "mlmc", "rel_tol": 0.001, "warmup": 8}
    pristine = Study(model=ours(7e4, 2.0), quantity={"type": "mean"}, method=method)
    coarse, fine = (solve(pristine, level)["value"] for level in (1, 2))
    assert solve(Study.from_file(CONFIGS / "calculix.toml"), 2)["value"] == pytest.approx(
        (4 * fine - coarse) / 3, rel=2e-4
    )

    # The load is proportional to E, so the scatter of E leaves our mean as it is.
    mean = run(
        Study(model=ours(7e4, {"dist": "normal", "mean": 2.0, "std": 0.02}), quantity={"type": "mean"}, method=method)
    )
    theirs = cli_json("run", CONFIGS / "calculix.toml", cwd=tmp_path, ranks=3)
    assert abs(theirs["estimate"] - mean.estimate) < 3 * (theirs["rmse"] ** 2 + mean.rmse**2) ** 0.5


def mindlin_load(young, thickness):
    """The shipped plate's buckling load in kN, with transverse shear (Mindlin's theory, with Navier's solution)."""
    bending, shear = young * thickness**3 / (12 * (1 - 0.3**2)), 5 / 6 * young / 2.6 * thickness

    def line_load(half_waves):
        along, across = (half_waves * math.pi / 400) ** 2, (math.pi / 200) ** 2
        return bending * (along + across) ** 2 / along / (1 + bending * (along + across) / shear)

    return min(map(line_load, range(1, 6))) * 200 / 1000


# CalculiX expands its shells into solids, which differ from Mindlin's theory by up to 1.6% in the thickest plate.
@pytest.mark.parametrize(
    ("young", "thickness", "level", "tolerance"),
    [
        (7e4, 0.001, 1, 5e-4),
        (7e4, 0.6, 1, 5e-4),
        (3.0, 2.0, 1, 5e-4),
        (7e4, 40.0, 1, 0.016),
        *(
            long(young, thickness, 2, 5e-4 if thickness < 5 else 0.016)
            for young in (3.0, 2.1e11)
            for thickness in (1e-4, 0.01, 0.1, 0.99, 4.0, 9.9, 10.0, 25.0, 50.0)
        ),
    ],
)
def test_the_calculix_example_gives_the_closed_form_at_any_thickness(young, thickness, level, tolerance):
    keys = {"model.inputs.E.mean": young, "model.inputs.thickness": {"dist": "normal", "mean": thickness, "cv": 0.01}}
    found = solve(Study.from_file(CONFIGS / "calculix.toml", keys), level)["value"]
    assert found == pytest.approx(mindlin_load(young, thickness), rel=tolerance)


def test_the_calculix_example_is_written_out_whole_and_refuses_a_block(tmp_path):
    cli("init", "calculix", cwd=tmp_path)
    assert solve(Study.from_file(tmp_path / "calculix.toml"))["value"] == pytest.approx(mindlin_load(7e4, 2), rel=0.02)
    with pytest.raises(RuntimeError, match="The thickness is 80 mm"):
        solve(Study.from_file(tmp_path / "calculix.toml", {"model.inputs.thickness.mean": "80 mm"}))
