"""The figures of a report. Each takes a run's record, and gives nothing if the run has nothing to show for it."""

from collections.abc import Callable, Mapping
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.ticker import MaxNLocator, PercentFormatter

from hpcmlmc import _format as fmt
from hpcmlmc.report import facts, pictures, sensitivity
from hpcmlmc.report.canvas import BLUE, GREY, ORANGE, STYLE, CaptionedFigure, canvas, log_scale, plain_ticks
from hpcmlmc.report.comparing import sweeps
from hpcmlmc.report.distribution import distribution, output_label
from hpcmlmc.report.layup import layup
from hpcmlmc.runtime.storage.record import Record
from hpcmlmc.stats.normal import Z95

# Judgements of what reads well.
_HISTORY_VIEW = 12  # final half-intervals on each side of the estimate, so that a wild start does not flatten the rest
_MOST_INDICES, _LONGEST_NAME = 10, 50
_WIDE_HISTORY = 2  # the growth of the samples from which they make an axis
_TIME_BINS = 40


def error_budget(record: Record) -> CaptionedFigure | None:
    """Plot the error and its two parts against the tolerance."""
    result = record.result
    if not (result.rmse > 0 and np.isfinite(result.rmse)):
        return None
    figure, axes = canvas(height=1.6)
    bars = axes.barh(
        ["Bias", name := facts.name_of_std_error(result), "RMS error"],
        [result.bias, result.std_error, result.rmse],
        color=[ORANGE, BLUE, GREY],
    )
    axes.bar_label(
        bars, fmt="%.2g", label_type="edge", padding=3, bbox={"facecolor": "white", "edgecolor": "none", "pad": 1}
    )
    if result.tolerance > 0:
        axes.axvline(result.tolerance, color="black", linestyle="--", linewidth=1, label="Tolerance")
        figure.legend(loc="outside right center")
    axes.set_xlim(0, 1.15 * np.nanmax([result.rmse, result.tolerance]))
    axes.grid(False, axis="y")
    plain_ticks(axes.xaxis)
    caption = f"No bias is counted, so the RMS error is the {name.lower()}."
    if result.bias > 0:
        source = "the estimated error of the mesh"
        if result.details.get("reduced_model") == "on":
            source = "the estimated error of any mesh, and of the approximation that stands in for solves"
        if "check_probability" in result.details:
            source = "the distance to the check by sampling, plus any error of the mesh"
        caption = f"The bias is {source}. It and the {name.lower()} add in squares to the RMS error."
    if result.tolerance > 0:
        caption += f" That is {result.rmse / result.tolerance:.0%} of the tolerance."
    return CaptionedFigure(figure, caption)


def _trend(numbers: list[int], values: list[float]) -> str:
    """Say how some values change from level to level."""
    if zeros := [str(number) for number, value in zip(numbers, values, strict=True) if not value > 0]:
        return f"is zero on level{'s' * (len(zeros) > 1)} {' and '.join(zeros)}, where no point is drawn"
    if rises := [str(number) for number, step in zip(numbers[1:], np.diff(values), strict=True) if step >= 0]:
        return f"does not fall on level{'s' * (len(rises) > 1)} {' and '.join(rises)}"
    return f"falls about {fmt.error((values[0] / values[-1]) ** (1 / (numbers[-1] - numbers[0])))} times per level"


def levels(record: Record) -> CaptionedFigure | None:
    """Plot each level's contribution, variance, work and cost."""
    rows = [row for row in record.result.levels if row.samples]
    if len(rows) < 2:
        return None
    numbers = [row.level for row in rows]
    work = {"Samples": [row.samples for row in rows], "Solves": [row.solves for row in rows]}
    plots: dict[str, Mapping[str, Any]] = {
        "Size of the contribution": {"": [abs(row.mean) for row in rows]},
        "Variance per sample": {"": [row.variance for row in rows]},
        "Work": work,
        "Seconds per solve": {"": [row.seconds for row in rows]},
    }
    plots = {title: series for title, series in plots.items() if not np.isnan(list(series.values())).all()}
    if "Size of the contribution" not in plots:
        return None
    figure, panels = canvas(len(plots), 2.4)
    for axes, (title, series) in zip(panels, plots.items(), strict=True):
        for colour, (label, values) in zip((BLUE, ORANGE), series.items(), strict=False):
            axes.plot(numbers, [value if value > 0 else np.nan for value in values], "o-", color=colour, label=label)
        log_scale(axes, "y", list(series.values()))
        axes.set(title=title, xlabel="Level", xlim=(numbers[0] - 0.3, numbers[-1] + 0.3))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    panels[list(plots).index("Work")].legend(handlelength=1)
    caption = f"Level {numbers[0]} gives a rough answer, which level {numbers[1]} corrects."
    if len(rows) > 2:
        sizes, variances = [abs(row.mean) for row in rows[1:]], [row.variance for row in rows[1:]]
        caption = f"After the first level, the size of the corrections {_trend(numbers[1:], sizes)}"
        caption += f", and their variance {_trend(numbers[1:], variances)}." if "Variance per sample" in plots else "."
    share = rows[-1].solves / max(sum(row.solves for row in record.result.levels), 1)
    return CaptionedFigure(figure, f"{caption} Level {numbers[-1]} took {fmt.error(100 * share)}% of the solves.")


def history(record: Record) -> CaptionedFigure | None:
    """Plot the estimate and its errors as the samples grew. A surrogate has a history of its own."""
    if facts.has_surrogate(record.result):
        return None
    table = np.array(
        [[point[key] for key in ("samples", "estimate", "std_error", "bias")] for point in record.history], dtype=float
    )
    by_samples = {row[0]: row for row in table if np.isfinite(row).all() and row[0] > 0}
    if len(distinct := {tuple(row[1:]): row for row in by_samples.values()}) < 2:
        return None
    samples, estimate, std_error, bias = np.array(sorted(distinct.values(), key=lambda row: row[0])).T
    reach, is_wide = Z95 * std_error + bias, samples[-1] >= _WIDE_HISTORY * samples[0]
    samples = samples if is_wide else np.arange(1, len(samples) + 1)
    figure, (left, right) = canvas(2)
    left.fill_between(samples, estimate - reach, estimate + reach, color=BLUE, alpha=0.15, linewidth=0)
    left.plot(samples, estimate, "o-", color=BLUE)
    if (view := min(reach.max(), _HISTORY_VIEW * reach[-1])) > 0:
        low = estimate[-1] - 1.1 * view
        left.set_ylim(
            max(low, 0) if record.study["quantity"]["type"] == "probability" else low, estimate[-1] + 1.1 * view
        )
    plain_ticks(left.yaxis)
    right.plot(samples, std_error, "o-", color=BLUE, label="Sampling error")
    if bias.any():
        right.plot(samples, np.where(bias > 0, bias, np.nan), "o-", color=ORANGE, label="Bias")
    if record.result.tolerance > 0:
        right.axhline(record.result.tolerance, color="black", linestyle="--", linewidth=1, label="Tolerance")
    log_scale(right, "y", [*std_error, *bias, record.result.tolerance])
    right.legend()
    for axes, title in ((left, "Estimate, with its 95% interval"), (right, "Errors")):
        axes.set(title=title, xlabel="Samples so far" if is_wide else "Batch")
        if is_wide:
            log_scale(axes, "x", samples)
        else:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    caption = f"Each of the {len(samples)} points is the answer after one batch of samples."
    if outside := int((np.abs(estimate - estimate[-1]) > 1.1 * view).sum()) if view > 0 else 0:
        caption += f" The left panel cuts off {outside} of the early ones."
    return CaptionedFigure(figure, caption)


def cdf(record: Record) -> CaptionedFigure | None:
    """Plot an estimated distribution function, with its band and any Weibull fit."""
    if not (curve := record.result.details.get("cdf")):
        return None
    figure, axes = canvas(height=3.2)
    axes.fill_betweenx(
        curve["probability"], curve["low"], curve["high"], color=BLUE, alpha=0.2, linewidth=0, label="95% band"
    )
    axes.plot(curve["value"], curve["probability"], color=BLUE, label="Estimate")
    if shape := record.result.details.get("weibull_shape"):
        fitted = record.result.weibull_scale * (-np.log1p(-np.array(curve["probability"]))) ** (1 / shape)
        axes.plot(fitted, curve["probability"], "--", color=ORANGE, label=f"Weibull, modulus {shape:.3g}")
    axes.set(xlabel=output_label(record), ylabel="Probability of a lower value", ylim=(0, 1))
    plain_ticks(axes.xaxis)
    axes.legend()
    caption = "The band holds the whole curve at once, with 95% confidence."
    if sum(bool(row.samples) for row in record.result.levels) > 1:
        caption += " The curve uses all levels, and the band includes the mesh's error."
    return CaptionedFigure(figure, caption)


def indices(record: Record) -> CaptionedFigure | None:
    """Plot the largest Sobol indices, with their 95% intervals."""
    if not (every := sensitivity.ranked(record.result)):
        return None
    rows = every[:_MOST_INDICES]
    figure, axes = canvas(height=0.75 + 0.27 * len(rows))
    bars = ("total", "With its interactions (total index)", BLUE), ("first", "Alone (first-order index)", "#9dbfe3")
    for offset, (key, label, colour) in zip((-0.2, 0.2), bars, strict=True):
        values, errors = np.array([[row[key], row[f"{key}_error"]] for row in rows], dtype=float).T
        whiskers = {"xerr": np.nan_to_num(Z95 * errors, posinf=0.0), "capsize": 2, "error_kw": {"linewidth": 0.8}}
        axes.barh(np.arange(len(rows)) + offset, values, 0.4, color=colour, label=label, **whiskers)
    axes.set_yticks(range(len(rows)), [row["input"][-_LONGEST_NAME:] for row in rows])
    axes.set(xlabel="Share of the output's variance", ylim=(len(rows) - 0.5, -0.5))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(False, axis="y")
    figure.legend(loc="outside upper center", ncols=2)
    caption = "The whiskers are 95% intervals."
    if len(every) > len(rows):
        caption += f" These are the largest {len(rows)} of {len(every):,} inputs."
    return CaptionedFigure(figure, caption)


def sweep(record: Record) -> CaptionedFigure | None:
    """Plot a sweep's estimates against the value of its key."""
    return sweeps([record]) if "sweep" in record.artifacts else None


def workers(record: Record) -> CaptionedFigure | None:
    """Plot the share of the workers that were busy, over the time of the run."""
    figure, axes = canvas(height=1.9)
    start = 0.0
    for segment in record.segments:
        times, busy = np.array(segment["timeline"], dtype=float).T
        edges = np.linspace(0, times[-1], _TIME_BINS + 1)
        if times[-1] > 0:
            share = np.diff(np.interp(edges, times, busy)) / np.diff(edges) / segment["workers"]
            axes.stairs(share.clip(0, 1), start + edges, fill=True, color=BLUE)
        if start:
            axes.axvline(start, color=ORANGE)
        start += times[-1]
    if not start:
        return None
    axes.set(xlabel="Seconds of wall time", ylim=(0, 1.02), xlim=(0, start))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    caption = "The height is the share of the workers that had a task."
    if len(record.segments) > 1:
        caption += " An orange line is a restart."
    return CaptionedFigure(figure, caption)


FIGURES: dict[str, Callable[[Record], CaptionedFigure | None]] = {
    "sweep": sweep,
    "cdf": cdf,
    "indices": indices,
    "error-budget": error_budget,
    "levels": levels,
    "history": history,
    "distribution": distribution,
}


def of_quantity(record: Record) -> dict[str, CaptionedFigure]:
    """Draw the figures of a record that has one quantity, by name."""
    with mpl.rc_context(STYLE):
        drawn = {name: drawn for name, figure in FIGURES.items() if (drawn := figure(record))}
        return drawn | pictures.draw(record, "failure") | pictures.draw(record, *pictures.of_methods(record))


def of_run(record: Record) -> dict[str, CaptionedFigure]:
    """Draw the figures that a run's quantities have in common, by name."""
    with mpl.rc_context(STYLE):
        drawn = {name: drawn for name, figure in (("workers", workers), ("layup", layup)) if (drawn := figure(record))}
        return drawn | pictures.draw(record, "model")


def draw(record: Record) -> dict[str, CaptionedFigure]:
    """Draw every figure that the run has something to show for. That of a named quantity has its name in front."""
    found: dict[str, CaptionedFigure] = {}
    for name, part in record.by_quantity().items():
        found |= {f"{name}-{key}" if name else key: drawn for key, drawn in of_quantity(part).items()}
    return found | of_run(record)
