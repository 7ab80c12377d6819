"""The figures of a report. Each takes a run's record, and gives nothing if the run has nothing to show for it."""

import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from statistics import mode
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter, PercentFormatter

from hpcmlmc.runtime.record import Record

BLUE, ORANGE, GREY = "#1f5fa8", "#d9730d", "#6b7280"

_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e5e7eb",
    "legend.frameon": False,
    "lines.markersize": 4,
    "text.parse_math": False,  # a user's dollar sign is a dollar sign
    "svg.hashsalt": "hpcmlmc",
}


@dataclass(frozen=True)
class Drawn:
    figure: Figure
    caption: str

    def image(self, kind: str) -> bytes:
        buffer = io.BytesIO()
        with mpl.rc_context(_STYLE):
            self.figure.savefig(buffer, format=kind, dpi=160)
        return buffer.getvalue()


def _axes(columns: int = 1, height: float = 2.6) -> tuple[Figure, Any]:
    figure = Figure(figsize=(8, height), layout="constrained")
    return figure, figure.subplots(1, columns)


def _plain(axis: Any) -> None:
    axis.set_major_formatter(
        FuncFormatter(lambda x, _: f"{x:,.10g}" if 1e-4 <= abs(x) < 1e10 or x == 0 else f"{x:.4g}")
    )


def _logarithmic(axes: Any, name: str, values: Any) -> None:
    """A log scale that spans at least a decade, so that it has labels."""
    positive = [value for value in np.ravel(values) if 0 < value < np.inf] or [1.0]
    low, high = np.floor(np.log10(min(positive)) - 0.05), np.ceil(np.log10(max(positive)) + 0.05)
    axes.set(**{f"{name}scale": "log", f"{name}lim": (10**low, 10**high)})
    axis = getattr(axes, f"{name}axis")
    axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:,g}" if 1e-3 <= x <= 1e4 else f"1e{round(np.log10(x))}"))
    axis.set_minor_formatter(NullFormatter())


def error_budget(record: Record) -> Drawn | None:
    result = record.result
    if not (result.rmse > 0 and np.isfinite(result.rmse)):
        return None
    figure, axes = _axes(height=1.6)
    bars = axes.barh(
        ["Bias", "Sampling error", "RMS error"],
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
    _plain(axes.xaxis)
    return Drawn(
        figure, "The bias comes from the finest level, and the sampling error from the samples. They add in squares."
    )


def levels(record: Record) -> Drawn | None:
    rows = [row for row in record.result.levels if row.samples]
    if len(rows) < 2:
        return None
    figure, panels = _axes(4, 2.4)
    numbers = [row.level for row in rows]
    work = {"Samples": [row.samples for row in rows], "Solves": [row.solves for row in rows]}
    plots: dict[str, Mapping[str, Any]] = {
        "Size of the mean": {"": [abs(row.mean) for row in rows]},
        "Variance": {"": [row.variance for row in rows]},
        "Work": work,
        "Seconds a solve": {"": [row.seconds for row in rows]},
    }
    for axes, (title, series) in zip(panels, plots.items(), strict=True):
        for colour, (label, values) in zip((BLUE, ORANGE), series.items(), strict=False):
            axes.plot(numbers, [value if value > 0 else np.nan for value in values], "o-", color=colour, label=label)
        _logarithmic(axes, "y", list(series.values()))
        axes.set(title=title, xlabel="Level", xlim=(numbers[0] - 0.3, numbers[-1] + 0.3))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    panels[2].legend(handlelength=1)
    return Drawn(
        figure,
        "The first level holds the quantity itself, and each later one its correction. Both should fall steadily.",
    )


def history(record: Record) -> Drawn | None:
    table = np.array(
        [[point[key] for key in ("cost", "estimate", "std_error", "bias")] for point in record.history], dtype=float
    )
    if len(table) < 2 or (rows := np.isfinite(table).all(axis=1) & (table[:, 0] > 0)).sum() < 2:
        return None
    cost, estimate, std_error, bias = table[rows].T
    cost, reach = cost / cost[-1], 1.96 * std_error + bias
    figure, (left, right) = _axes(2)
    left.fill_between(cost, estimate - reach, estimate + reach, color=BLUE, alpha=0.15, linewidth=0)
    left.plot(cost, estimate, "o-", color=BLUE)
    if (view := min(reach.max(), 12 * reach[-1])) > 0:
        low = estimate[-1] - 1.1 * view
        left.set_ylim(
            max(low, 0) if record.study["quantity"]["type"] == "probability" else low, estimate[-1] + 1.1 * view
        )
    _plain(left.yaxis)
    right.plot(cost, std_error, "o-", color=BLUE, label="Sampling error")
    right.plot(cost, np.where(bias > 0, bias, np.nan), "o-", color=ORANGE, label="Bias")
    right.axhline(record.result.tolerance, color="black", linestyle="--", linewidth=1, label="Tolerance")
    _logarithmic(right, "y", [*std_error, *bias, record.result.tolerance])
    right.legend()
    for axes, title in ((left, "Estimate, with its 95% interval"), (right, "Errors")):
        axes.set(title=title, xlabel="Share of the run's work", xscale="log", xlim=(min(0.8 * cost[0], 0.1), 1.25))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{100 * x:.3g}%"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    return Drawn(figure, "The answer after each round of sampling.")


def _output_label(record: Record) -> str:
    name, unit = (str(record.exhibits["output"][key]) for key in ("name", "unit"))
    return name[:1].upper() + name[1:] + f" ({unit})" * bool(unit)


def kept_outputs(record: Record) -> tuple[Any, Any]:
    """The kept samples' outputs and weights."""
    kept = record.exhibits.get("outputs", {})
    values = np.array(kept.get("values", []), dtype=float)
    weights = np.array(kept.get("weights", np.ones(len(values))), dtype=float)
    return values[np.isfinite(values)], weights[np.isfinite(values)]


def distribution(record: Record) -> Drawn | None:
    values, weights = kept_outputs(record)
    if len(values) < 10 or np.ptp(values) <= 1e-12 * np.abs(values).max():
        return None
    quantity, weighted = record.study["quantity"], bool(np.ptp(weights))
    level = record.exhibits["outputs"]["level"]
    threshold, upper = quantity.get("below", quantity.get("above")), "above" in quantity
    figure, (left, right) = _axes(2)
    order = np.argsort(-values if upper else values)
    share = np.cumsum(weights[order]) / len(values)
    bulk = values[order][share > 1e-4 * share[-1]]
    left.hist(
        values,
        min(40, max(8, int(len(values) ** 0.5))),
        (bulk.min(), bulk.max()),
        weights=weights,
        density=True,
        color=BLUE,
    )
    left.set(title=f"Density on level {level}", yticks=[])
    right.step(values[order], share, where="post", color=BLUE)
    right.set(title=f"Probability of a {'higher' if upper else 'lower'} value, on level {level}")
    least = record.result.estimate / 100 if weighted and record.result.estimate > 0 else 0
    _logarithmic(right, "y", np.clip(share, least, 0.85))
    if least:
        shown = values[order][share >= least / 10]
        right.set_xlim(shown.min(), shown.max())
    for axes in (left, right):
        axes.set_xlabel(_output_label(record))
        axes.xaxis.set_major_locator(MaxNLocator(4))
        _plain(axes.xaxis)
        if threshold is not None:
            axes.axvline(threshold, color=ORANGE, label="Threshold")
    if threshold is not None:
        right.legend()
    kind = "weighted samples" if weighted else "samples"
    return Drawn(
        figure,
        f"From the first {len(values):,} {kind} on level {level}. The answer corrects that level's bias.",
    )


def cdf(record: Record) -> Drawn | None:
    if not (curve := record.result.details.get("cdf")):
        return None
    figure, axes = _axes(height=3.2)
    axes.fill_betweenx(
        curve["probability"], curve["low"], curve["high"], color=BLUE, alpha=0.2, linewidth=0, label="95% band"
    )
    axes.plot(curve["value"], curve["probability"], color=BLUE, label="Estimate")
    if shape := record.result.details.get("weibull_shape"):
        fitted = record.result.weibull_scale * (-np.log1p(-np.array(curve["probability"]))) ** (1 / shape)
        axes.plot(fitted, curve["probability"], "--", color=ORANGE, label=f"Weibull, modulus {shape:.3g}")
    axes.set(xlabel=_output_label(record), ylabel="Probability of a lower value", ylim=(0, 1))
    _plain(axes.xaxis)
    axes.legend()
    return Drawn(figure, "The distribution function from all levels. The band holds all of it at once, bias included.")


def sweep(record: Record) -> Drawn | None:
    return _sweeps([record]) if "sweep" in record.exhibits else None


def _sweeps(records: list[Record]) -> Drawn:
    figure, axes = _axes(height=3.6)
    references: dict[str, dict[Any, float]] = {}
    numeric = all(isinstance(run["value"], int | float) for record in records for run in record.result.runs)
    for number, record in enumerate(records):
        runs = sorted(record.result.runs, key=lambda run: run["value"]) if numeric else record.result.runs
        x = [run["value"] if numeric else str(run["given"]) for run in runs]
        y, (low, high) = (
            np.array([run["estimate"] for run in runs], dtype=float),
            np.array([run["interval"] for run in runs], dtype=float).T,
        )
        colour = (BLUE, ORANGE, GREY, "#2e8b57", "#8b3a8b")[number % 5]
        axes.errorbar(
            x, y, np.abs([y - low, high - y]), fmt="o-", color=colour, capsize=3, label=record.result.quantity
        )
        for place, value, run in zip(x, y, runs, strict=True):
            if not run["converged"]:
                axes.plot(place, value, "o", color=colour, markerfacecolor="white", markersize=7, zorder=3)
            for name, reference in run.get("references", {}).items():
                references.setdefault(name, {})[place] = reference
    if any(record.study["quantity"]["type"] in ("mean", "quantile", "cdf") for record in records):
        for name, curve in references.items():
            axes.plot(*zip(*(sorted(curve.items()) if numeric else curve.items()), strict=True), "k--", label=name)
    values = [run["estimate"] for record in records for run in record.result.runs if run["estimate"]]
    if values and min(values) > 0 and max(values) > 100 * min(values):
        _logarithmic(axes, "y", values)
    else:
        _plain(axes.yaxis)
    axes.set_xlabel(records[0].result.sweep)
    axes.legend()
    hollow = " Hollow points have not converged." * (not all(record.result.converged for record in records))
    return Drawn(figure, f"With 95% intervals.{hollow}")


def model(record: Record) -> Drawn | None:
    if not (picture := record.exhibits.get("model")):
        return None
    (length, width), pictures = picture["size"], np.array(picture["values"], dtype=float)
    abreast = len(pictures) if length < 1.8 * width else 1
    rows = len(pictures) // abreast
    figure = Figure(
        figsize=(8, rows * float(np.clip(6.0 / abreast * width / length + 0.8, 1.6, 4.0))), layout="constrained"
    )
    for axes, title, values in zip(np.ravel(figure.subplots(rows, abreast)), picture["titles"], pictures, strict=True):
        reach = np.abs(values).max()
        colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if values.min() <= 0 else {"cmap": "viridis"}
        image = axes.imshow(values.T, origin="lower", extent=(0, length, 0, width), interpolation="bilinear", **colours)
        figure.colorbar(image, aspect=15, shrink=0.9)
        axes.set(title=title, xlabel="x (mm)", ylabel="y (mm)")
        axes.grid(False)
    return Drawn(figure, "The model, as one solve shows it.")


def workers(record: Record) -> Drawn | None:
    figure, axes = _axes(height=1.9)
    start = 0.0
    for sitting in record.sittings:
        times, busy = np.array(sitting["timeline"], dtype=float).T
        edges = np.linspace(0, times[-1], 41)
        if times[-1] > 0:
            share = np.diff(np.interp(edges, times, busy)) / np.diff(edges) / sitting["workers"]
            axes.stairs(share.clip(0, 1), start + edges, fill=True, color=BLUE)
        if start:
            axes.axvline(start, color=ORANGE)
        start += times[-1]
    if not start:
        return None
    axes.set(xlabel="Seconds of wall time", ylim=(0, 1.02), xlim=(0, start))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    restarts = " An orange line is a restart." * (len(record.sittings) > 1)
    return Drawn(figure, f"The share of the workers that had a task.{restarts}")


def comparison(records: Mapping[str, Record]) -> Drawn:
    figure, (left, right) = _axes(2, 1.0 + 0.35 * len(records))
    results = [record.result for record in records.values()]
    for row, result in enumerate(results):
        colour = BLUE if result.converged else ORANGE
        left.plot(result.interval, [row, row], color=colour)
        left.plot(result.estimate, row, "o", color=colour)
        right.plot(result.cpu_seconds, row, "o", color=colour)
    names = [name if len(name) < 30 else f"…{name[-28:]}" for name in records]
    for axes, title, labels in (
        (left, "Estimate, with its 95% interval", names),
        (right, "CPU seconds", [""] * len(names)),
    ):
        axes.set_yticks(range(len(names)), labels)
        axes.set(title=title, ylim=(len(names) - 0.5, -0.5))
    left.xaxis.set_major_locator(MaxNLocator(4))
    _plain(left.xaxis)
    _logarithmic(right, "x", [result.cpu_seconds for result in results])
    unfinished = " Orange runs have not converged." * (not all(result.converged for result in results))
    return Drawn(figure, f"The runs side by side.{unfinished}")


FIGURES: dict[str, Callable[[Record], Drawn | None]] = {
    "sweep": sweep,
    "cdf": cdf,
    "error-budget": error_budget,
    "levels": levels,
    "history": history,
    "distribution": distribution,
    "model": model,
    "workers": workers,
}


def draw(record: Record) -> dict[str, Drawn]:
    with mpl.rc_context(_STYLE):
        return {name: drawn for name, figure in FIGURES.items() if (drawn := figure(record))}


def compare(records: Mapping[str, Record]) -> Drawn | None:
    """Sweeps over one key on the same axes, or the runs of the commonest kind of quantity side by side."""
    with mpl.rc_context(_STYLE):
        keys = {record.result.details.get("sweep") for record in records.values()}
        if keys != {None}:
            return _sweeps(list(records.values())) if len(keys) == 1 else None
        kinds = [record.study["quantity"]["type"] for record in records.values()]
        alike = {name: record for name, record in records.items() if record.study["quantity"]["type"] == mode(kinds)}
        known = any(np.isfinite(record.result.estimate) for record in alike.values())
        return comparison(alike) if len(alike) > 1 and known else None
