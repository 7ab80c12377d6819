"""A first page says no more than its numbers do, in words that need no knowledge of the product."""

import pytest

from hpcmlmc.report.page import page
from hpcmlmc.report.summary import summary
from tests.report.test_figures import record_of


def pages_of(details):
    """The first page, and the others."""
    return page({"run.h5": record_of(details=details)}).partition('class="part"')[::2]


def drivers_with(error):
    rows = [("a", 0.6, 0.08), ("b", 0.4, 0.08), ("twin", 0.0, error), ("idle", 0.0, 0.01)]
    return {
        "drivers": [{"input": name, "share": share, "share_error": e, "side": None} for name, share, e in rows],
        "drivers_from": "32 failing samples",
        "typical_failure_from": "sample level-2:4366, which fails",
    }


def test_an_input_that_too_few_failures_leave_in_doubt_is_not_said_to_have_no_share():
    doubtful, sure = (pages_of(drivers_with(error))[0] for error in (0.11, 0.01))
    assert "rule out a share for twin (up to 22%)." in doubtful
    assert "no share that shows" not in doubtful
    assert "no share that shows" in sure


def test_an_input_in_doubt_is_named_as_the_rows_are():
    details = drivers_with(0.11)
    details["drivers"][2]["input"] = "ply_angle_error[1]"
    record = record_of(details=details)
    record.study["model"]["type"] = "panel"
    assert "error in the angle of ply 2 (up to 22%)" in page({"run.h5": record})


def test_the_address_of_a_sample_goes_with_the_numerics():
    first, rest = pages_of(drivers_with(0.01))
    assert "level-2:4366" not in first
    assert "32 failing samples. The typical failure is sample level-2:4366" in rest


@pytest.mark.parametrize(
    ("second", "words"),
    [(0.2, "b matters most: it has a part in 45% ± 2% of"), (0.44, "b and a matter most, and are too close to rank")],
)
def test_an_input_matters_most_only_if_the_errors_can_tell(second, words):
    totals = {"a": second, "b": 0.45, "c": 0.1}
    rows = [{"input": k, "first": v, "first_error": 0.01, "total": v, "total_error": 0.01} for k, v in totals.items()]
    text = summary(record_of(details={"indices": rows}).result, None)
    assert words in pages_of({"indices": rows})[0]
    assert words in text
    assert [line.split()[0] for line in text.splitlines() if line.endswith("  0.010")] == ["b", "a", "c"]


@pytest.mark.parametrize(
    ("goal", "keys", "words"),
    [
        (
            "maximise quantity.below",
            ["quantity.below"],
            "the limit, and keep the probability that the load is below the",
        ),
        ("maximise model.inputs.gap.std", ["model.inputs.gap.std"], "maximise the standard deviation of gap, and"),
        ("minimise 2 × model.t + model.t2", ["model.t", "model.t2"], "minimise 2 × t + t2, and"),
        ("minimise column.py:area", ["model.inputs.width"], "minimise area, and"),
    ],
)
def test_a_designs_question_has_plain_names_and_not_its_own_answer(goal, keys, words):
    rows = [{"variable": key, "value": "2", "low": "1", "high": "2"} for key in keys]
    details = {"design_goal": goal, "design": dict.fromkeys(keys, 2.0), "design_variables": rows, "objective": 7.0}
    first, _ = pages_of(details | {"meets_target": True})
    assert words in first
    assert "1 to 2, at its upper end" in first
    assert ("Objective" in first) == (goal.partition(" ")[2] not in keys)
