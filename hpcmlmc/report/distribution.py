"""The figure of the output's distribution, which is drawn only in a form that agrees with the answer.

The kept outputs are those of one level, and often of the coarsest. Where the answer is that of finer levels, they are
moved to meet it, and the caption says by how much. Where they are too few or too far off, there is no figure.
"""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from hpcmlmc import _format as fmt
from hpcmlmc._types import Array
from hpcmlmc.report.answer import with_unit
from hpcmlmc.report.canvas import BLUE, ORANGE, CaptionedFigure, canvas, log_scale, plain_ticks
from hpcmlmc.runtime.storage.record import Record

# Judgements of what reads well.
_FEWEST_OUTPUTS = 10  # for a histogram
_FEWEST_BEYOND = 5  # outputs past the answer, by which the others can be placed
_FURTHEST = 2.0  # standard deviations that outputs may be moved. A level that is further off may have another shape
_FEWEST_BINS, _MOST_BINS = 8, 40
_THIN_TAIL = 1e-4  # the share of the weight that the histogram may leave out
_ROUNDING = 1e-12  # outputs with no larger a relative spread count as equal


def output_label(record: Record) -> str:
    """Name the output and its unit, for an axis."""
    name, unit = (str(record.artifacts["output"][key]) for key in ("name", "unit"))
    label = name[:1].upper() + name[1:]
    return f"{label} ({unit})" if unit else label


def kept_outputs(record: Record) -> tuple[Any, Any]:
    """Give the kept samples' outputs, infinite ones included, and their weights."""
    kept = record.artifacts.get("outputs", {})
    values = np.array(kept.get("values", []), dtype=float)
    weights = np.array(kept.get("weights", np.ones(len(values))), dtype=float)
    return values[~np.isnan(values)], weights[~np.isnan(values)]


def _point(record: Record) -> tuple[float, float] | None:
    """Return the output and the probability beyond it that the answer pairs, if it is such an answer."""
    quantity, estimate = record.study["quantity"], record.result.estimate
    if quantity["type"] == "probability":
        return quantity.get("below", quantity.get("above", 0.0)), estimate  # with conditions, outputs are margins
    return (estimate, quantity.get("probability", 0.5)) if quantity["type"] in ("quantile", "cdf") else None


def _shift(record: Record, values: Array, shares: Array) -> float | None:
    """Return the step that takes the outputs, in their tail's order, to the answer, or None if it is not known."""
    result, point = record.result, _point(record)
    finest = max((row.level for row in result.levels if row.samples), default=0)
    if record.artifacts["outputs"]["level"] >= finest or np.isnan(result.estimate):
        return 0.0
    if record.study["quantity"]["type"] == "mean":
        return float(result.estimate - values.mean())
    place = int(np.searchsorted(shares, point[1])) if point else 0
    return (
        float(point[0] - values[place]) if point and _FEWEST_BEYOND <= place <= len(values) - _FEWEST_BEYOND else None
    )


def _caption(record: Record, outputs: Array, shift: float, *, is_weighted: bool) -> str:
    level = record.artifacts["outputs"]["level"]
    where = f" on level {level}" if len(record.result.levels) > 1 or level else ""
    caption = f"These are the first {len(outputs):,} {'weighted ' * is_weighted}samples{where}."
    if infinite := int(np.isinf(outputs).sum()):
        caption += f" Of these, {infinite:,} are infinite: they count in the probability, but not in the density."
    if shift:
        size = with_unit(fmt.error(abs(shift)), record.artifacts["output"]["unit"])
        caption += (
            f" They are moved {'up' if shift > 0 else 'down'} by {size} to meet the answer, which rests on finer levels"
            " too. So they show the shape of the distribution, and are no check of the answer."
        )
    return caption


def _mark_answer(record: Record, left: Any, right: Any) -> None:
    result, kind, point = record.result, record.study["quantity"]["type"], _point(record)
    if kind == "probability" and point:
        left.axvline(point[0], color=ORANGE)
        right.axvline(point[0], color=ORANGE, label="Limit")
        if result.estimate > 0:
            right.plot(*point, "o", color="black", markersize=5, label="The answer")
    elif (point or kind == "mean") and np.isfinite(result.estimate):
        left.axvline(result.estimate, color="black", linewidth=1)
        right.axvline(result.estimate, color="black", linewidth=1, label="The answer")
    else:
        return
    right.legend()


def distribution(record: Record) -> CaptionedFigure | None:
    """Plot the density and the tail of the kept outputs, with any threshold and the answer."""
    outputs, all_weights = kept_outputs(record)
    values, weights = outputs[np.isfinite(outputs)], all_weights[np.isfinite(outputs)]
    if len(values) < _FEWEST_OUTPUTS or np.ptp(values) <= _ROUNDING * np.abs(values).max():
        return None
    quantity, is_weighted, estimate = record.study["quantity"], bool(np.ptp(weights)), record.result.estimate
    upper = "above" in quantity
    order = np.argsort(-values if upper else values)
    values, weights = values[order], weights[order]
    shares = (all_weights[outputs == (np.inf if upper else -np.inf)].sum() + np.cumsum(weights)) / len(outputs)
    if (shift := _shift(record, values, shares)) is None or abs(shift) > _FURTHEST * values.std():
        return None
    values = values + shift
    figure, (left, right) = canvas(2)
    bulk, bins = values[shares > _THIN_TAIL * shares[-1]], np.clip(np.sqrt(len(values)), _FEWEST_BINS, _MOST_BINS)
    left.hist(values, int(bins), range=(bulk.min(), bulk.max()), weights=weights, density=True, color=BLUE)
    left.set(title="Density", yticks=[])
    right.step(values, shares, where="post", color=BLUE)
    right.set(title=f"Probability of a {'higher' if upper else 'lower'} value")
    marked = [estimate] if quantity["type"] == "probability" and estimate > 0 else []
    least = estimate / 100 if is_weighted and marked else 0
    log_scale(right, "y", np.clip([*shares, *marked], least, 0.85))
    if least and np.ptp(shown := values[shares >= min(least / 10, shares[-1])]):
        right.set_xlim(shown.min(), shown.max())
    for axes in (left, right):
        axes.set_xlabel(output_label(record))
        axes.xaxis.set_major_locator(MaxNLocator(4))
        plain_ticks(axes.xaxis)
    _mark_answer(record, left, right)
    return CaptionedFigure(figure, _caption(record, outputs, shift, is_weighted=is_weighted))
