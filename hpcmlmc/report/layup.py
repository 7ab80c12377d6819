"""The picture of a laminate, which has no mesh to show: its plies side by side, with their fibres."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.patches import Rectangle

from hpcmlmc.report.canvas import BLUE, GREY, CaptionedFigure, canvas
from hpcmlmc.runtime.storage.record import Record

# These are judgements of what is legible, with a ply's side as the unit.
_ABREAST, _MOST_PLIES = 12, 48
_PITCH, _ROW, _FIBRE_GAP = 1.15, 1.75, 0.125


def layup(record: Record) -> CaptionedFigure | None:
    """Draw each ply of a laminate as seen from above, with x to the right."""
    model = record.study.get("model", {})
    if model.get("type") != "laminate" or not isinstance(plies := model.get("layup"), list):
        return None
    angles: list[Any] = [ply.get("mean") if isinstance(ply, dict) else ply for ply in plies[:_MOST_PLIES]]
    if None in angles:
        return None
    rows = -(-len(angles) // _ABREAST)
    figure, axes = canvas(height=1.3 * rows)
    for number, angle in enumerate(angles):
        x, y = _PITCH * (number % _ABREAST), -_ROW * (number // _ABREAST)
        ply = axes.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, facecolor="#e8f0f9", edgecolor=GREY, linewidth=0.7))
        along = np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
        centres = np.array([x, y]) + np.outer(np.arange(-0.75, 0.76, _FIBRE_GAP), [-along[1], along[0]])
        fibres = LineCollection([[centre - along, centre + along] for centre in centres], colors=BLUE, linewidths=0.6)
        axes.add_collection(fibres, autolim=False).set_clip_path(ply)
        axes.text(x, y - 0.6, f"Ply {number + 1}\n{angle + 0.0:g}°", ha="center", va="top")
    axes.set(xlim=(-0.6, _PITCH * (min(len(angles), _ABREAST) - 1) + 0.6), ylim=(0.55 - _ROW * rows, 0.6), aspect=1)
    axes.set_axis_off()
    which = "The plies" if len(angles) == len(plies) else f"The first {len(angles)} plies"
    return CaptionedFigure(figure, f"{which} and their fibres, with the x axis to the right.")
