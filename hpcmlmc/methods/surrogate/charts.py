"""What the report shows of a surrogate: its checks, and the estimate as the solves were spent."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcmlmc._pictures import Chart, Picture, Series, artifact_of
from hpcmlmc.runtime.result import Result

_MOST_OUTPUTS = 3  # that fit side by side
_DECADES = 2  # on each side of the last estimate, beyond which an early probability is cut off


def _checks(checks: Mapping[str, Sequence[Sequence[float]]], level: int | None) -> Picture:
    charts = []
    for name, (solved, predicted) in list(checks.items())[:_MOST_OUTPUTS]:
        is_finite = np.isfinite(solved)
        x, y = np.array(solved)[is_finite], np.array(predicted)[is_finite]
        ends = [min(x.min(), y.min()), max(x.max(), y.max())] if is_finite.any() else []
        series = [Series("Exact prediction", ends, ends, "dashed"), Series("Checking solves", x, y, "marks")]
        charts.append(Chart(name, "Solved", "Predicted by the surrogate", series))
    where = "" if level is None else f" on level {level}"
    caption = (
        f"The surrogate against the checking solves{where}, which it was not fitted to. They are drawn mostly from "
        "where its error matters most to the answer."
    )
    return Picture("surrogate-checks", caption, charts)


def _history(history: Sequence[tuple[int, Result]], is_probability: bool) -> Picture:
    solves = [count for count, _ in history]
    curves = np.array([[result.estimate, *result.interval] for _, result in history]).T
    if is_logarithmic := is_probability and curves[0, -1] > 0:
        curves = np.clip(curves, curves[0, -1] / 10**_DECADES, curves[0, -1] * 10**_DECADES)
    series = [
        Series("Estimate", solves, curves[0], "dotted line"),
        Series("95% interval", [*solves, np.nan, *solves], [*curves[1], np.nan, *curves[2]], "dashed"),
    ]
    chart = Chart("", "Solves", "Probability" if is_probability else "Estimate", series, "y" if is_logarithmic else "")
    caption = (
        "The estimate as the solves were spent. Until the last check, the interval is the surrogate's own opinion."
    )
    return Picture("surrogate-history", caption, [chart])


def pictures_of(
    checks: Mapping[str, Any], history: Sequence[tuple[int, Result]], level: int | None, is_probability: bool
) -> dict[str, Any]:
    """Return the report's pictures as an artifact. `level` is that of the checks, if the run has several."""
    pictures = [_checks(checks, level)] if checks else []
    pictures += [_history(history, is_probability)] if len(history) > 1 else []
    return artifact_of(*pictures) if pictures else {}
