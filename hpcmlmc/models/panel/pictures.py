"""This module describes what a report shows of a panel: a buckling mode, and a random field if it has one."""

import numpy as np

from hpcmlmc._pictures import Map, Picture
from hpcmlmc._types import Array
from hpcmlmc.fem.elements import plate
from hpcmlmc.models.panel.mesh import PanelMesh
from hpcmlmc.models.panel.problem import PanelProblem
from hpcmlmc.sampling.inputs import Values

_MAX_DOFS = 15_000  # a judgement: such a mesh shows the mode well, and is solved in a moment
_CAPTION = "From one solve on a coarse level."


def picture_level(problem: PanelProblem) -> int:
    """Return the finest level that is cheap enough for a picture."""
    return max((level for level in range(problem.config.max_level + 1) if problem.dofs(level) < _MAX_DOFS), default=0)


def nominal_picture(problem: PanelProblem) -> Picture:
    """Solve the nominal panel, and show its mode."""
    mesh = problem.mesh(picture_level(problem))
    _, mode = problem.solve_nominal(mesh, problem.guess(0))
    shape = Map("Buckling mode, with every input at its mean", problem.size, _deflection(mesh, mode))
    return Picture("model", f"The colours show how the panel bulges to each side. {_CAPTION}", [shape])


def field_picture(problem: PanelProblem, sample: Values, mesh: PanelMesh, mode: Array) -> Picture:
    """Show a sample's first random field beside its mode, both on `picture_level`."""
    name = next(iter(problem.inputs.fields))
    field = sample[name].reshape(-1, *problem.elements(picture_level(problem)))[0]
    maps = [
        Map(f"One sample of {name}, in the bottom ply", problem.size, field),
        Map("Its buckling mode", problem.size, _deflection(mesh, mode)),
    ]
    return Picture("model", _CAPTION, maps)


def _deflection(mesh: PanelMesh, mode: Array) -> Array:
    """Return a mode's deflection at the centres of the elements, scaled so that its extreme is 1."""
    w = mesh.grid.nodal(mode)[:, :, plate.W]
    w = w[1:, 1:] + w[1:, :-1] + w[:-1, 1:] + w[:-1, :-1]
    return np.asarray(w / w.flat[np.abs(w).argmax()])
