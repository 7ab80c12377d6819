"""Figures of several runs: a sweep, or runs side by side."""

from collections.abc import Mapping
from statistics import mode
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.ticker import MaxNLocator

from hpcmlmc.report.canvas import BLUE, GREY, ORANGE, STYLE, Drawn, canvas, logarithmic, plain
from hpcmlmc.runtime.record import Record


def sweeps(records: list[Record]) -> Drawn:
    figure, axes = canvas(height=3.6)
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
        logarithmic(axes, "y", values)
    else:
        plain(axes.yaxis)
    axes.set_xlabel(records[0].result.sweep)
    axes.legend()
    hollow = " Hollow points have not converged." * (not all(record.result.converged for record in records))
    return Drawn(figure, f"With 95% intervals.{hollow}")


def comparison(records: Mapping[str, Record]) -> Drawn:
    figure, (left, right) = canvas(2, 1.0 + 0.35 * len(records))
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
    plain(left.xaxis)
    logarithmic(right, "x", [result.cpu_seconds for result in results])
    unfinished = " Orange runs have not converged." * (not all(result.converged for result in results))
    return Drawn(figure, f"The runs side by side.{unfinished}")


def compare(records: Mapping[str, Record]) -> Drawn | None:
    """Sweeps over one key on the same axes, or the runs of the commonest kind of quantity side by side."""
    with mpl.rc_context(STYLE):
        keys = {record.result.details.get("sweep") for record in records.values()}
        if keys != {None}:
            return sweeps(list(records.values())) if len(keys) == 1 else None
        kinds = [record.study["quantity"]["type"] for record in records.values()]
        alike = {name: record for name, record in records.items() if record.study["quantity"]["type"] == mode(kinds)}
        known = any(np.isfinite(record.result.estimate) for record in alike.values())
        return comparison(alike) if len(alike) > 1 and known else None
