"""The drawing of the pictures that a model or a method has left in a run file, as data."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpcmlmc._pictures import Map, Picture, artifact_of
from hpcmlmc.report.canvas import BLUE, GREY, ORANGE, WIDTH, CaptionedFigure, log_scale, plain_ticks
from hpcmlmc.report.scenes import draw_scene, proportions
from hpcmlmc.runtime.storage.record import Record

Subplot = Mapping[str, Any]

_WIDE_MAP = 1.8  # length over width, from which a map needs a row to itself
_MOST_ABREAST = 3

_COLOURS = (BLUE, ORANGE, GREY, "#2f8f5b", "#9b3fa8", "#b91c1c")
_STYLES: dict[str, dict[str, Any]] = {
    "line": {},
    "dashed": {"linestyle": "--", "linewidth": 1},
    "dotted line": {"marker": "o"},
    "cloud": {"marker": ".", "linestyle": "", "alpha": 0.5},
    "marks": {"marker": "o", "linestyle": "", "markersize": 6},
}


def _map(axes: Any, panel: Subplot) -> None:
    values, (length, width) = np.array(panel["values"], dtype=float), panel["size"]
    low, high = np.nanmin(values), np.nanmax(values)
    reach = max(-low, high)
    colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if low < 0 else {"cmap": "viridis"}
    image = axes.imshow(values.T, origin="lower", extent=(0, length, 0, width), interpolation="bilinear", **colours)
    axes.figure.colorbar(image, aspect=15, shrink=0.9)
    axes.set_ylabel(panel["y"])
    axes.grid(False)


def _chart(axes: Any, panel: Subplot) -> None:
    for series, colour in zip(panel["series"], itertools.cycle(_COLOURS)):
        x, y = (np.array(series[name], dtype=float) for name in "xy")
        axes.plot(x, y, color=colour, label=series["label"], **_STYLES[series["style"]])
    for name in "xy":
        if name in panel["log"]:
            log_scale(axes, name, np.concatenate([np.array(s[name], dtype=float) for s in panel["series"]]))
        else:
            getattr(axes, f"{name}axis").set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
            plain_ticks(getattr(axes, f"{name}axis"))
    axes.set_ylabel(panel["y"])
    if any(series["label"] for series in panel["series"]):
        axes.legend()


def _bars(axes: Any, panel: Subplot) -> None:
    values = np.array(list(panel["values"].values()), dtype=float)
    bars = axes.barh(list(panel["values"]), values, color=[ORANGE if value < 0 else BLUE for value in values])
    axes.bar_label(bars, fmt="%.3g", padding=3)
    axes.margins(x=0.22)
    axes.invert_yaxis()
    axes.grid(False, axis="y")


def _height(panel: Subplot, abreast: int) -> float:
    if panel["kind"] == "map":
        return float(np.clip(6.0 / abreast * panel["size"][1] / panel["size"][0] + 0.8, 1.6, 4.0))
    if panel["kind"] == "scene":
        tallest, labels = (2.7, 0.8) if panel["groups"] else (4.2, 0.3)  # the first shares a page with the answer
        return float(np.clip(6.8 * proportions(panel), 1.8, tallest) + labels)
    return 1.0 + 0.2 * len(panel["values"]) if panel["kind"] == "bars" else 3.0


def _draw(picture: Mapping[str, Any]) -> CaptionedFigure:
    panels = picture["panels"]
    wide = any(panel["kind"] == "map" and panel["size"][0] >= _WIDE_MAP * panel["size"][1] for panel in panels)
    abreast = len(panels) if len(panels) <= _MOST_ABREAST else 2
    if wide or panels[0]["kind"] == "scene":
        abreast = 1
    rows = [panels[first : first + abreast] for first in range(0, len(panels), abreast)]
    heights = [max(_height(panel, abreast) for panel in row) for row in rows]
    figure = Figure(figsize=(WIDTH, sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(rows), abreast, height_ratios=heights)
    for place, panel in enumerate(panels):
        axes = figure.add_subplot(grid[place])
        {"map": _map, "chart": _chart, "bars": _bars, "scene": draw_scene}[panel["kind"]](axes, panel)
        axes.set(title=panel["title"], xlabel=panel.get("x"))
    return CaptionedFigure(figure, picture["caption"])


def listed(record: Record, owner: str) -> list[Mapping[str, Any]]:
    """List the pictures of an artifact: that of the "model", of a "failure", or of a method."""
    artifact = record.artifacts.get(owner, {})
    if "titles" in artifact:  # a run file may hold a model's maps in this short form
        maps = [Map(t, artifact["size"], v) for t, v in zip(artifact["titles"], artifact["values"], strict=True)]
        artifact = artifact_of(Picture("model", "From one solve on a coarse level.", maps))
    return list(artifact.get("pictures", []))


def of_methods(record: Record) -> list[str]:
    """Name the artifacts whose pictures belong with the numerics: all that a method has attached, under any name."""
    return [name for name, own in record.artifacts.items() if "pictures" in own and name not in ("model", "failure")]


def draw(record: Record, *owners: str) -> dict[str, CaptionedFigure]:
    """Draw the pictures of some artifacts, by name."""
    return {picture["name"]: _draw(picture) for owner in owners for picture in listed(record, owner)}
