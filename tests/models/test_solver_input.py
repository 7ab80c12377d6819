"""Writing numbers for a solver. The truth is the value itself, as a solver reads it from the deck."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import lognorm

from hpcmlmc import Study
from hpcmlmc._errors import StudyError, Unavailable
from hpcmlmc._toml import to_toml
from hpcmlmc.models.command.formats import Format
from hpcmlmc.study.solving import solve
from tests.harness import NORMAL, cli, cli_json, run

FIRST_WORD = "{ print $1 }"
THICKNESS = {"dist": "normal", "mean": 2.0, "std": 0.02}
LOAD = {"dist": "lognormal", "mean": 9000.0, "cv": 0.1}


def write(folder, deck, inputs, program=FIRST_WORD, tables=(), **model):
    (folder / "deck.template").write_text(deck + "\n")
    model = {"type": "command", "command": ["awk", program, "deck"], "templates": ["deck.template"]} | model
    study = {"model": model | {"inputs": inputs}, "quantity": {"type": "mean"}, "method": {"type": "mc", "abs_tol": 1}}
    (folder / "study.toml").write_text(to_toml(study | {"seed": 1} | dict(tables)))
    return folder / "study.toml"


@pytest.mark.parametrize(
    ("spec", "value", "text"),
    [
        ("", 6.0, "6.0"),
        ("", 6, "6"),
        ("", 1e-05, "1.0e-05"),
        ("", 1.234567890123456e-05, "1.234567890123456e-5"),
        ("", -0.012345678901234567, "-0.012345678901234567"),
        ("d", 6.0, "6"),
        ("05d", -6.0, "-0006"),
        ("4d", 0.1 * 3 * 1000, " 300"),
        (" .4E", 2.0, " 2.0000E+00"),
        (" .4E", -2.0, "-2.0000E+00"),
        (" 8.3f ", 2.0, "   2.000"),
        (" +.1f", 2.0, "+2.0"),
        (" <6.1f", 2.0, "2.0   "),
        ("0<6.1f", 2.0, "2.0000"),
        ("#.0f", 6.0, "6."),
        ("1.3e", 2.0, "2.000e+00"),
        (" s", "fine", "fine"),
    ],
)
def test_a_format_is_written_as_python_writes_it(spec, value, text):
    assert Format.parse(spec).write(value) == text


@given(st.floats(-1e308, 1e308))
def test_a_bare_number_has_a_point_and_survives_being_cut_to_twenty_characters(value):
    text = Format().write(value)
    assert "." in text
    assert float(text[:20]) == pytest.approx(value, rel=1e-12, abs=0)
    assert float(text) == value or len(repr(value)) > 20


@pytest.mark.parametrize(
    ("deck", "number", "message"),
    [
        ("{{x:8.3f}}", 10000.0, "'10000.000' has 9 characters and overflows the field of 8"),
        ("{{x:10.4E}}", -1.0, "overflows the field of 10"),
        ("{{x:8}}", NORMAL, "overflows the field of 8"),
        ("{{x:1d}}", 10, "overflows the field of 1"),
        ("{{x:d}}", 6.5, "the value 6.5: it is not a whole number"),
        ("{{x:<04d}}", 6, "its padding turns 6 into '6000'"),
        ("{{x:0<9.1e}}", 60, "its padding turns"),
        ("{{x:*>8.1f}}", 6, "its padding turns"),
        ("{{x:,.1f}}", 6, "would read 1,000 as 1"),
        ("{{x:F8.3}}", 6, "not a Python format"),
        ("{{x:a very long format}}", 6, "not a Python format"),
        ("{{x:8.3f}}", 1.2e-5, "rounds 1.2e-05 to 0.000"),
        ("{{x:.2f}}", 0.125, "rounds 0.125 to 0.12"),
        ("{{x:.2f}}", THICKNESS, "Give it more digits"),
        ("{{x:.3g}}", THICKNESS, "Give it more digits"),
        ("{{x:.2f}}", {"dist": "lognormal", "mean": 1.0, "std": 10.0}, "Give it more digits"),
    ],
)
def test_a_format_that_spoils_its_value_is_refused_before_any_work(deck, number, message, tmp_path):
    with pytest.raises(StudyError) as caught:
        Study.from_file(write(tmp_path, f"title\n{deck}", {"x": number}))
    assert f"model.templates.deck has the placeholder {deck} on line 2" in str(caught.value)
    assert message in str(caught.value)


@pytest.mark.parametrize("placeholder", ["{{2*x}}", "{{-x}}", "{{x!r}}", "{{ x / 2:.3f}}"])
def test_arithmetic_in_a_placeholder_does_not_reach_the_solver_as_text(placeholder, tmp_path):
    with pytest.raises(StudyError, match="a placeholder is one name"):
        Study.from_file(write(tmp_path, "{{x}} " + placeholder, {"x": NORMAL}))


@pytest.mark.parametrize(("deck", "message"), [("{{h:.2f}}", "rounds 0.0625 to 0.06"), ("{{n:2d}}", "the value 128")])
def test_every_levels_value_is_checked(deck, message, tmp_path):
    levels = {"h": [0.5, 0.0625, 0.01], "n": [8, 128, 64]}
    with pytest.raises(StudyError, match=message):
        Study.from_file(write(tmp_path, "{{x}} " + deck, {"x": NORMAL}, levels=levels))


@pytest.mark.parametrize(
    ("deck", "number", "is_reported"),
    [
        ("{{x:.3f}}", THICKNESS, True),
        ("{{x}} title-{{x:.1f}}", THICKNESS, True),
        ("{{x:.4f}}", THICKNESS, False),
        ("{{x:.3f}}", NORMAL, False),
        ("{{x:8.6f}}", {"dist": "uniform", "low": 0.0, "high": 1.0}, False),
    ],
)
def test_rounding_that_may_matter_is_reported_with_the_result(deck, number, is_reported, tmp_path):
    warnings = run(write(tmp_path, deck, {"x": number})).warnings
    assert any("which rounds" in warning for warning in warnings) == is_reported


def test_an_overridden_input_is_not_rounded_away(tmp_path):
    model = Study.from_file(write(tmp_path, "{{k:.0f}} {{x}}", {"k": 2, "x": NORMAL}))._resolved.model
    assert model.with_parameters({"k": 3.0}).evaluate(0, np.zeros((1, 1))) == [3.0]
    with pytest.raises(Unavailable, match="rounds 2.4 to 2"):
        model.with_parameters({"k": 2.4}).evaluate(0, np.zeros((1, 1)))


def test_the_space_flag_keeps_its_columns_and_a_whole_number_has_no_point(tmp_path):
    program = "$3 ~ /^[0-9]+$/ { print (substr($0, 1, 11) + substr($0, 12, 11)) / $3 }"
    study = write(tmp_path, "{{a: .4E}}{{b: .4E}} {{n:d}}", {"a": THICKNESS, "b": 30.0, "n": 4}, program)
    assert solve(Study.from_file(study))["value"] == 8


def stress_study(folder, spec, failures):
    tables = {"quantity": {"type": "probability", "above": 200.0}, "method": {"type": "mc", "abs_tol": 0.03}}
    program = "{ print substr($0, 9, 8) / substr($0, 17, 8) }"
    deck = f"FORCE   {{{{load:{spec}}}}}{{{{area:<8.3f}}}}"
    return write(folder, deck, {"load": LOAD, "area": 50.0}, program, tables | {"failures": failures})


@pytest.mark.parametrize("failures", [{"policy": "count"}, {"policy": "skip", "max_share": 0.9}])
def test_no_policy_passes_over_a_field_that_overflows_in_some_samples(failures, tmp_path):
    with pytest.raises(RuntimeError, match=r"\{\{load:8.3f\}\} on line 1, .* value 1\d{4}\..* overflows"):
        run(stress_study(tmp_path, "8.3f", failures))


@pytest.mark.validate
def test_by_the_command_a_field_with_room_gives_the_closed_form_on_workers_and_ranks(tmp_path):
    study = stress_study(tmp_path, "8.2f", {})
    local, ranks = cli_json("run", study, "--workers", 2, cwd=tmp_path), cli_json("run", study, cwd=tmp_path, ranks=3)
    exact = lognorm.sf(200 * 50, math.sqrt(math.log(1.01)), scale=9000 / math.sqrt(1.01))
    assert local["converged"]
    assert local["estimate"] == ranks["estimate"] == pytest.approx(exact, abs=3 * 0.03)


@pytest.mark.validate
@pytest.mark.parametrize("ranks", [None, 3])
def test_by_the_command_an_overflow_ends_the_run_with_its_reason(ranks, tmp_path):
    done = cli("run", stress_study(tmp_path, "8.3f", {"policy": "count"}), cwd=tmp_path, ranks=ranks, status=1)
    assert "overflows" in done.stderr


def test_an_infinite_output_is_on_its_side_of_the_threshold(tmp_path):
    tables = {"quantity": {"type": "probability", "below": -1.0}, "method": {"type": "mc", "abs_tol": 0.05}}
    finite = run(write(tmp_path, "{{x}}", {"x": NORMAL}, FIRST_WORD, tables))
    infinite = run(write(tmp_path, "{{x}}", {"x": NORMAL}, '{ print ($1 < -1 ? "-inf" : "+Infinity") }', tables))
    assert infinite.estimate == finite.estimate > 0


SPRING = """*NODE
1, 0, 0, 0
2, 1, 0, 0
*ELEMENT, TYPE=SPRINGA, ELSET=SPRING
1, 1, 2
*NSET, NSET=TIP
2
*SPRING, ELSET=SPRING

2.
*BOUNDARY
1, 1, 3
2, 2, 3
*STEP
*STATIC
*CLOAD
2, 1, FORCE
*NODE PRINT, NSET=TIP
U
*END STEP"""


def spring(folder, placeholder, force):
    keys = {"command": ["ccx", "-i", "spring"], "templates": {"spring.inp": "deck.template"}}
    output = {"file": "spring.dat", "pattern": r"^ +2 +(\S+)"}
    return Study.from_file(write(folder, SPRING.replace("FORCE", placeholder), {"f": force}, output=output, **keys))


@pytest.mark.parametrize("force", [1.234567890123456e-05, -1.2345678901234567e-12, -0.00012345678901234567, 3e-05])
def test_calculix_reads_a_bare_placeholder_of_any_length(force, tmp_path):
    assert solve(spring(tmp_path, "{{f}}", force))["value"] == pytest.approx(force / 2, rel=1e-6, abs=0)


def test_a_format_too_long_for_calculix_is_refused(tmp_path):
    with pytest.raises(StudyError, match="CalculiX reads only 20 characters of 1.250000000000000e-05"):
        spring(tmp_path, "{{f:.15e}}", 1.25e-5)
