"""Reading a solver's number. The truth is the number that was printed, by hand or by Python's own formats."""

import math

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from hpcmlmc._errors import SolveError, Unavailable
from hpcmlmc.models.command.output import Output

DIGITS = r"([-+]?\d*\.\d+(?:[ED][-+]\d+)?)"
WIDE = " -1         7-4.00000E-0032.00000E-003-6.00000E-003"  # as CalculiX writes an .frd file on Windows


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("output")

    def read(text, pattern=None, encoding="utf-8", **keys):
        (folder / "out").write_text(text, encoding=encoding)
        return Output(pattern=pattern, **keys).read(folder, folder / "out")

    return read


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.5-3", 1.5e-3),
        ("-.5+12", -0.5e12),
        ("7.+3", 7e3),
        ("5.123456-104", 5.123456e-104),
        ("1.0Q+003", 1e3),
        ("1d-2", 0.01),
        ("0.25E 02", 25.0),
        ("−2.5", -2.5),
        ("Infinity", math.inf),
        ("+Inf", math.inf),
        ("-inf", -math.inf),
        ("-1.#INF00", -math.inf),
    ],
)
def test_every_way_to_write_a_number_is_read_in_every_place(text, expected, read):
    assert read(f"log\n {text}\n") == expected
    assert read(f"v = {text} mm", "v = (.*) mm") == expected
    assert read(f'{{"v": "{text}"}}', json_key="v") == expected
    if " " not in text:
        assert read(f'{{"note": "nan, \\"inf\\"", "other": nan, "v": [{text}]}}', json_key="v.0") == expected


@pytest.mark.parametrize(
    ("text", "pattern", "expected"),
    [
        (WIDE, r"^ -1 +7.{13}(.{12})", 0.002),
        (WIDE, r"^ -1 +7(.{13})", -0.004),
        (WIDE, r"^ -1 +7.{25}(.{13})", -0.006),
        (" -1         74.00000E-0032.00000E-003", r"^ -1 +7(.{12})", 0.004),
        ("  12.5001234.567   1.000", r"^(.{8})", 12.5),
        ("  12.5001234.567", r"^.{8}(.{8})", 1234.567),
        ("1.2345-3-2.345+41234.567", r"^.{8}(.{8})", -23450.0),
        ("1.500-104.500", r"^(\d\.\d+)", 1.5),
        ("1.5E+00-2.5E+00", DIGITS + "$", -2.5),
        ("1.5,2.5", r"^([^,]+),", 1.5),
        ("7,123.456,8", r"^7,([^,]+)", 123.456),
        ("v = 1.5, 2 steps", r"v = ([\d.]+)", 1.5),
        ("It took 12.", r"took (\d+)", 12.0),
        ("v....12", r"v\.+(\S+)", 12.0),
        ("mode-3", r"mode-(\d+)", 3.0),
        ("v = 2.5dB", r"v = ([\d.]+)", 2.5),
        ("v =\n  2.5\n3", r"v =(\s+\S+\s)", 2.5),
        ("**** STRESS ****\nSTRESS 2.5", r"STRESS +([\d.]+)", 2.5),
        ("*****\nno inf found\n2.5\n*****", DIGITS, 2.5),
        ("norm (inf) = 2.5", r"norm.*?([\d.]+)", 2.5),
    ],
)
def test_a_whole_number_is_taken_whatever_stands_beside_it(text, pattern, expected, read):
    assert read(text, pattern) == expected


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        ("v = 5.123456-104", f"v = {DIGITS}"),
        ("v = 1.5-3", f"v = {DIGITS}"),
        ("v = 1.5Q+03", f"v = {DIGITS}"),
        ("v = 1.5e-07", f"v = {DIGITS}"),
        ("v = 0.25E 02", f"v = {DIGITS}"),
        ("v = 7.+3", r"v = (\d+)"),
        ("v = 1.E+03", r"v = (\d+)"),
        ("v = 1.#INF mm", r"([\d.]+)"),
        ("v = 1.5 x 10^3", f"v = {DIGITS}"),
        ("v = 1'234.5", r"v = (\d+)"),
        ("v = 1,234.5", r"v = (\d+)"),
        ("v = 1,234.5", r"([\d.]+)$"),
        ("v = 1.234,5", r"v = ([\d.]+)"),
        ("v = 1,5", r"(\d+)$"),
        ("7;1.234,5;8", r"^7[,;]([\d.]+)"),
        ("v = 1 234,5", r"v = (\S+)"),
        ("v = 1.5", r"(\d+)$"),
        ("v = 1.5E+03", r"(\d+)$"),
        ("v = 1.5E-03", r"(-?[\d.]+)$"),
        ("v = 1.5-103", r"(-?[\d.]+)$"),
        ("v = 12.5", r"v.*(\d\.\d)"),
        ("v = −1.5", r"([\d.]+)"),
        ("v = -inf mm", r"(inf)"),
        ("v = info", r"v = (.{3})"),
        ("UX-1.500", r"UX.*?([\d.]+)"),
        ("1.5E+00-2.5E+00", r"(\d\.\dE\+00)$"),
        ("12345.6781234.567", r"^(.{8})"),
        ("12345.6781234.567", r"^.{8}(.{8})"),
        (WIDE, r"^ -1 +7.{12}(.{12})"),
        (WIDE, r"^ -1 +7(.{12})"),
        (WIDE, r"^ -1 +7.{12}(.{13})"),
    ],
)
def test_part_of_a_number_is_a_fault_of_the_study(text, pattern, read):
    with pytest.raises(Unavailable, match="on line 2 of its standard output, which is only part of the number"):
        read(f"log\n{text}", pattern)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("********", {}, "the last line of its standard output has '\\*+' .* overflowed"),
        ("v = ******", {"pattern": r"v = (\S+)"}, "line 1 .* overflowed"),
        ("v =******", {"pattern": f"v = *{DIGITS}"}, "overflowed"),
        ("v = 1.0\nv = ******", {"pattern": f"v = {DIGITS}", "match": "last"}, "line 2 .* overflowed"),
        ('{"v": ******}', {"json_key": "v"}, "the key v .* overflowed"),
        ("v = 1.0\nv = Infinity", {"pattern": f"v = {DIGITS}", "match": "last"}, "the pattern does not take"),
        ("1,5", {}, "write a decimal point"),
        ("1 1.0E+00-2.0E+00", {"pattern": r"^1 (\S+)"}, "one number alone"),
        ("1 1.0E+00-2.0E+00 3.0E+00", {"pattern": r"^1 \S+ (\S+)"}, "columns that touch"),
    ],
)
def test_a_value_that_cannot_be_read_is_a_fault_of_the_study(text, keys, message, read):
    with pytest.raises(Unavailable, match=message):
        read(text, **keys)


@pytest.mark.parametrize("word", ["NaN", "-nan", "nan(ind)", "NaNQ", "-1.#IND00"])
def test_nan_is_a_failed_solve_and_never_an_earlier_iterations_value(word, read):
    for text, keys in [
        (word, {}),
        (f'{{"v": {word}}}', {"json_key": "v"}),
        (f"v = {word}", {"pattern": r"v = (\S+)"}),
        (f"v = 1.0\nv = {word}", {"pattern": f"v = {DIGITS}", "match": "last"}),
        (f"1.0\n{word}", {"pattern": DIGITS, "match": "last"}),
        (f"v = {word} at step 3.0", {"pattern": f"v.*?{DIGITS}"}),
    ]:
        with pytest.raises(SolveError, match="where a number should be") as caught:
            read(text, **keys)
        assert not isinstance(caught.value, Unavailable)


def test_an_early_nan_does_not_spoil_the_last_value(read):
    assert read("v = NaN\nv = 2.5", f"v = {DIGITS}", match="last") == 2.5


def test_output_in_utf_16_is_read(read):
    assert read("v = 2.5\r\n", r"v = (\S+)$", encoding="utf-16") == 2.5


COLUMNS = st.lists(st.floats(-999, 9999).map(lambda x: math.copysign(max(abs(x), 1e-9), x)), min_size=3, max_size=3)


@settings(max_examples=60)
@given(COLUMNS, st.sampled_from(["8.3f", "12.5E", "10.5f"]), st.integers(0, 2))
def test_each_of_three_full_columns_is_read(read, values, spec, column):
    fields = [format(value, spec) for value in values]
    width = len(fields[0])
    assert read("".join(fields), f"^.{{{width * column}}}(.{{{width}}})") == float(fields[column])


@settings(max_examples=15)
@example([0.0, 1001.0, 0.0], "8.3f")
@example([0.0, -101.0, 0.0], "8.3f")
@given(COLUMNS, st.sampled_from(["8.3f", "12.5E", ".5E"]))
def test_no_slice_of_a_line_is_read_as_a_number_that_is_not_in_it(read, values, spec):
    fields = [format(value, spec) for value in values]
    for start in range(len(fields[0]) - 2, len(fields[0]) + 4):
        for width in range(len(fields[1]) - 3, len(fields[1]) + 3):
            try:
                value = read("".join(fields), f"^.{{{start}}}(.{{{width}}})")
            except SolveError:
                continue
            assert value in map(float, fields)
