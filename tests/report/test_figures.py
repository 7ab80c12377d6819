"""A figure agrees with the answer, and its caption with the figure. The records are made up, to have known faults."""

import numpy as np
import pytest
from scipy.stats import norm

from hpcmlmc._pictures import Chart, Picture, Series, artifact_of
from hpcmlmc.report import answer, figures
from hpcmlmc.report.page import page
from hpcmlmc.report.summary import summary
from hpcmlmc.runtime.result import Level, Result
from hpcmlmc.runtime.storage.record import Record


def record_of(estimate=0.05, means=(0.01, 0.03, 0.01), details=None, **more):
    """The probability of an output below 0, which is 0.05 in the limit and 0.01 for level 0's outputs."""
    levels = tuple(Level(n, 1000, 1000, mean, abs(mean)) for n, mean in enumerate(means))
    interval, error = (0.8 * estimate, 1.2 * estimate), estimate / 10
    result = Result(
        estimate, error, error / 10, interval, 2 * error, "converged", levels, quantity="P(load < 0 N)",
        details=details or {},
    )  # fmt: skip
    outputs = {"level": 0, "values": norm.ppf((np.arange(2000) + 0.5) / 2000) - norm.ppf(0.01)}
    artifacts = {"outputs": outputs, "output": {"name": "load", "unit": "N"}} | more.pop("artifacts", {})
    study = {"model": {"type": "python"}, "quantity": {"type": "probability", "below": 0.0}}
    return Record(study, {}, {}, result, artifacts=artifacts, **more)


def test_the_tail_of_a_coarse_level_is_moved_to_meet_the_answer_and_says_so():
    drawn = figures.distribution(record_of())
    assert np.interp(0.0, *drawn.figure.axes[1].lines[0].get_data()) == pytest.approx(0.05, rel=0.02)
    assert f"moved down by {norm.ppf(0.05) - norm.ppf(0.01):.2f} N" in drawn.caption


def test_outputs_that_cannot_be_placed_are_not_drawn_and_those_of_the_only_level_are_not_moved():
    assert figures.distribution(record_of(1e-5)) is None
    assert "moved" not in figures.distribution(record_of(0.01, [0.01])).caption


@pytest.mark.parametrize(
    ("means", "words"),
    [
        ((1, 0.16, 0.04, 0.01), "falls about 4.0 times"),
        ((1, 0.1, 0.2), "not fall on level 2"),
        ((1, 0.1, 0), "zero on"),
    ],
)
def test_the_caption_of_the_levels_follows_the_data(means, words):
    assert words in figures.levels(record_of(means=means)).caption


def test_a_history_needs_several_points():
    points = [{"samples": n, "estimate": 0.05, "std_error": 1 / n, "bias": 0.0} for n in (100, 200, 400)]
    assert figures.history(record_of(history=points))
    assert figures.history(record_of(history=[points[0]] * 3)) is None


def test_a_method_adds_charts_under_any_name():
    chart = artifact_of(Picture("parity", "A new chart.", [Chart("Title", "x", "y", [Series("", [0, 1], [0, 1])])]))
    html = page({"run.h5": record_of(artifacts={"new": chart})})
    assert html.index("Details of the method") < html.index("A new chart.")


def test_sobol_indices_are_bars_with_their_intervals():
    rows = [
        {"input": n, "first": t / 2, "first_error": 0.01, "total": t, "total_error": 0.02}
        for n, t in (("a", 0.2), ("b", 0.9))
    ]
    axes = figures.indices(record_of(details={"indices": rows})).figure.axes[0]
    assert [bar.get_width() for bar in axes.patches] == [0.9, 0.2, 0.45, 0.1]
    assert axes.collections[0].get_segments()[0][:, 0] == pytest.approx([0.9 - 0.0392, 0.9 + 0.0392], abs=1e-4)


def test_the_summary_has_the_order_of_the_report():
    nominal = [
        {"output": "load", "unit": "N", "value": -2.0, "level": 2, "threshold": 0.0, "fails": True, "margin": None}
    ]
    details = {"nominal_values": nominal, "drivers": [], "drivers_from": "not known: the reason"}
    text = summary(record_of(details=details).result, None, "Rib 7")
    order = (
        "Rib 7",
        "How likely",
        "= 0.0500, about 1 in 20",
        "95% interval",
        "β",
        "FAILING",
        "the reason",
        "leaves out",
        "RMS",
    )
    assert [text.index(words) for words in order] == sorted(text.index(words) for words in order)


def test_a_design_comes_first_with_its_target():
    details = {"design_goal": "minimise mass", "meets_target": False, "design_trials": [{"target": 1e-4}]}
    variable = {"variable": "model.t", "value": "1.5", "low": "1", "high": "2"}
    record = record_of(details=details | {"design_variables": [variable]})
    first, _, rest = page({"run.h5": record}).partition("What the error does not cover")
    assert all(words in first for words in ("will minimise mass", "NOT confirmed", "1 to 2", "at most 0.0001"))
    assert "hpcmlmc design" in rest
    assert "the study at the design found" in rest


def test_a_probability_with_no_failure_has_a_bound_on_its_index():
    result = Result(0.0, 0.0, 0.0, (0.0, norm.sf(3)), state="short", quantity="P(load < 0 N)")
    assert dict(answer.lines(result))["Reliability index β"] == "above 3.00 with 95% confidence"
    assert answer.in_words(result) == "The probability is below 0.0013, with 95% confidence."
