import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcmlmc.composites.layup import MAX_PLIES, parse_layup


@pytest.mark.parametrize(
    ("text", "angles"),
    [
        ("[45/-45/0_2/90]s", [45, -45, 0, 0, 90, 90, 0, 0, -45, 45]),
        ("[±45/0₂/90]ₛ", [45, -45, 0, 0, 90, 90, 0, 0, -45, 45]),
        ("[ +-30 / −22.5° ]T", [30, -30, -22.5]),
        ("[∓45_2]", [-45, 45, -45, 45]),
        ("[0/90]2S", [0, 90, 0, 90, 90, 0, 90, 0]),
        ("[(0/90)₂/+45]_s", [0, 90, 0, 90, 45, 45, 90, 0, 90, 0]),
        ("[0/90]₂ₛ", [0, 90, 0, 90, 90, 0, 90, 0]),
        ("0/90", [0, 90]),
    ],
)
def test_shorthand(text, angles):
    assert parse_layup(text) == angles


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[45,-45]s", "Separate plies with /"),
        ("[45/-45", "at its end"),
        ("[45/-45)s", "cannot be read"),
        ("[]", "cannot be read"),
        ("[45 45]", "no / between"),
        ("[452/0]s", "45_2"),
        ("[02/90]s", "0_2"),
        ("[0_0]", "zero times"),
        ("[[[0_999]999]999]999", f"more than {MAX_PLIES} plies"),
        ("[" * 5000, "cannot be read"),
    ],
)
def test_what_cannot_be_read_names_the_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_layup(text)


plies = st.tuples(st.integers(-90, 90), st.integers(1, 3)).map(lambda ply: (f"{ply[0]}_{ply[1]}", [ply[0]] * ply[1]))


def groups(inner):
    def build(parts, repeats, mirrored):
        angles = [angle for _, own in parts for angle in own] * repeats
        return f"[{'/'.join(text for text, _ in parts)}]{repeats}{'s' * mirrored}", angles + angles[::-1] * mirrored

    return st.builds(build, st.lists(inner, min_size=1, max_size=3), st.integers(1, 2), st.booleans())


@given(st.recursive(plies, groups, max_leaves=6).filter(lambda case: len(case[1]) <= MAX_PLIES))
def test_any_nesting_reads_back_as_it_was_built(case):
    assert parse_layup(case[0]) == case[1]


@given(st.text("[]()/±∓+-_0123456789₂sST., °٣", max_size=20))
def test_any_text_gives_plies_or_a_message(text):
    try:
        outcome = parse_layup(text)
    except ValueError as error:
        outcome = str(error)
    assert outcome.endswith(".") if isinstance(outcome, str) else 0 < len(outcome) <= MAX_PLIES
