"""The first stability point of an elastic structure under a growing load, by linear or non-linear analysis."""

import math
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from scipy.sparse import csr_matrix

from hpcmlmc._errors import SolveError
from hpcmlmc._types import Array
from hpcmlmc.fem.buckling import Shifted
from hpcmlmc.fem.solver import Backend

BRACKET = 1e-3
"""The greatest distance from the last stable equilibrium to the first unstable one, as a share of the displacements."""

_MAX_STEPS, _MAX_ITERATIONS, _MAX_HALVINGS = 200, 30, 16
_MEMORY = 8  # earlier iterates that a correction mixes
_CORRECTED = 1e-4  # the last correction of a step, as a share of the step
_MOST_BEND = 0.4  # all its corrections together, likewise. More than that may be a jump to another path.
_ROUGH = 1e-2  # the eigensolver's residual, where its answer only sets a step or a shift
_ORTHOGONAL = 1e-4  # the mode's share of the compliance, below which the load does no work on it


class Structure(Protocol):
    """Internal forces and their derivatives, as the non-zeros of one symmetric pattern in a fill-reducing order."""

    def matrix(self) -> csr_matrix: ...

    def forces(self, u: Array) -> Array: ...

    def tangent(self, u: Array, out: Array) -> None: ...

    def tangent_rate(self, u: Array, change: Array, out: Array) -> None: ...


@dataclass(frozen=True)
class Buckling:
    kind: Literal["limit point", "bifurcation"]
    curve: Array  # (points, 2): the displacement that the load works on, and the load, from zero to the point
    mode: Array
    factorisations: int

    @property
    def load(self) -> float:
        return float(self.curve[-1, 1])


@dataclass(frozen=True)
class _Outlook:
    """From a stable equilibrium, along the path's tangent. Distances are Euclidean lengths of the unknowns."""

    direction: Array
    stiffness: float  # the growth of the load with the distance
    distance: float  # at which the tangent matrix, extrapolated linearly, is singular
    mode: Array  # with φᵀKφ = 1


def _norm(vector: Array) -> float:
    return math.sqrt(vector @ vector)


class Stability:
    """Analyses of a structure under multiples of `load`. All share one symbolic factorisation, and no other state."""

    def __init__(self, structure: Structure, load: Array, backend: Backend) -> None:
        self._structure, self._load = structure, load
        self._pencil = Shifted(structure.matrix(), structure.matrix(), backend)
        self._solver = self._pencil.solver

    def close(self) -> None:
        self._solver.close()

    def _is_stable(self, u: Array) -> bool:
        self._structure.tangent(u, self._pencil.matrix.data)
        return self._pencil.factorise()

    def _outlook(self, u: Array, tolerance: float, start: Array | None = None) -> _Outlook:
        """From the present factor. At u = 0 this is the linear buckling problem."""
        rate = self._solver.solve(self._load)
        stiffness = 1 / _norm(rate)
        self._structure.tangent_rate(u, -stiffness * rate, self._pencil.g.data)
        (nu,), modes = self._solver.largest(self._pencil.g, 1, tolerance=tolerance, start=start)
        return _Outlook(stiffness * rate, stiffness, 1 / nu if nu > 0 else math.inf, modes[:, 0])

    def _unloaded(self, tolerance: float) -> _Outlook:
        self._pencil.factorisations = 0
        if not self._is_stable(np.zeros(len(self._load))):
            raise SolveError("the stiffness matrix is not positive definite: the structure is not held.")
        return self._outlook(np.zeros(len(self._load)), tolerance)

    def _kind(self, ahead: _Outlook, mode: Array) -> Literal["limit point", "bifurcation"]:
        """Fina et al. (2025), eq. 7, with φᵀP measured against the compliance, which it bounds."""
        share = (mode @ self._load) ** 2 / (self._load @ ahead.direction / ahead.stiffness)
        return "bifurcation" if share < _ORTHOGONAL else "limit point"

    def linear(self, crowded: bool = False) -> Buckling:
        """Fina et al. (2025), eq. 9, with the part of the tangent that is linear in the linear solution.

        `crowded` eigenvalues, as of a cylinder, are worth a second factorisation, just below the first of them.
        """
        ahead, pencil = self._unloaded(10 * _ROUGH if crowded else 1e-6), self._pencil
        distance, mode = ahead.distance, ahead.mode
        if crowded and distance < math.inf:
            pencil.k.data[:] = pencil.matrix.data
            distance, mode = pencil.lowest(distance, 0.05)
            mode = mode / math.sqrt(mode @ (pencil.k @ mode))
        if distance == math.inf:
            raise SolveError("no multiple of the load buckles the structure in a linear analysis.")
        curve = np.outer([0, distance], [self._load @ ahead.direction, ahead.stiffness])
        return Buckling(self._kind(ahead, mode), curve, mode, pencil.factorisations)

    def follow(self, most: float, increment: float | None = None) -> Buckling:
        """Follow the path by arc length, up to the displacement `most`, in steps of at most `increment` of it.

        Each step goes most of the way to the point that the outlook predicts, and the last one crosses it. A load is
        returned only between two equilibria, of which one has a Cholesky factor and the other has none.
        """
        u, load, curve = np.zeros(len(self._load)), 0.0, [(0.0, 0.0)]
        ahead, longest = self._unloaded(10 * _ROUGH), math.inf
        for _ in range(_MAX_STEPS):
            size, travel = _norm(u), self._load @ ahead.direction
            step = min(_aim(ahead.distance, size), longest, (increment or most / 4) / travel)
            step, reached, reached_load, bend = self._advance(u, load, ahead, step)
            if self._is_stable(reached):
                u, load = reached, reached_load
                curve.append((self._load @ u, load))
                if curve[-1][0] > most:
                    break
                ahead = self._outlook(u, _ROUGH, ahead.mode)
                longest = step * min(max(0.6 * _MOST_BEND / (bend + 1e-9), 0.7), 4.0)
            elif step > BRACKET * size:
                longest = step / 2
                self._is_stable(u)
            else:
                kind, distance = self._kind(ahead, ahead.mode), min(ahead.distance, step)
                gain = ahead.stiffness * distance / (2 if kind == "limit point" else 1)  # the top of a parabola
                curve.append((curve[-1][0] + travel * distance, load + gain))
                if curve[-1][0] > most:
                    break
                return Buckling(kind, np.array(curve), ahead.mode, self._pencil.factorisations)
        else:
            raise SolveError(f"no stability point was reached in {_MAX_STEPS} steps, at a load of {load:.6g}.")
        raise SolveError(f"the path has no stability point up to a displacement of {most:.4g} (max_displacement).")

    def _advance(self, u: Array, load: float, ahead: _Outlook, step: float) -> tuple[float, Array, float, float]:
        """The step that could be taken, the equilibrium after it, its load, and how far that is off the tangent."""
        for _ in range(_MAX_HALVINGS):
            predicted = u + step * ahead.direction
            if found := self._correct(predicted, load + step * ahead.stiffness, ahead, step):
                bend = _norm(found[0] - predicted) / step
                if bend <= _MOST_BEND:
                    return step, *found, bend
            step /= 2
        raise SolveError(f"Newton's method found no equilibrium beyond a load of {load:.6g}, however short the step.")

    def _correct(self, u: Array, load: float, ahead: _Outlook, step: float) -> tuple[Array, float] | None:
        """An equilibrium in the plane through u normal to the tangent (Riks), or None.

        Newton's method keeps the last stable factor, so it also converges where the tangent has none. Anderson's
        mixing, in that factor's energy norm, makes up for its age.
        """
        targets, corrections, residuals = np.empty((3, _MAX_ITERATIONS, len(u)))
        loads, gram = np.empty(_MAX_ITERATIONS), np.empty((_MAX_ITERATIONS, _MAX_ITERATIONS))
        for n in range(_MAX_ITERATIONS):
            residual = load * self._load - self._structure.forces(u)
            correction = self._solver.solve(residual)
            along = correction @ ahead.direction
            corrections[n] = correction - along * ahead.direction
            loads[n], targets[n] = load - along * ahead.stiffness, u + corrections[n]
            residuals[n] = residual - along * ahead.stiffness * self._load
            size = _norm(corrections[n])
            if size <= _CORRECTED * step:
                return targets[n].copy(), float(loads[n])
            gram[n, : n + 1] = gram[: n + 1, n] = corrections[: n + 1] @ residuals[n]
            if not (size < 4 * step and gram[n, n] > 0):
                return None
            own = slice(max(n - _MEMORY, 0), n + 1)
            scale = gram.diagonal()[own] ** -0.5
            weights = scale * np.linalg.solve(
                gram[own, own] * np.outer(scale, scale) + 1e-10 * np.eye(len(scale)), scale
            )
            weights /= weights.sum()
            u, load = weights @ targets[own], weights @ loads[own]
        return None


def _aim(distance: float, size: float) -> float:
    """The step towards a point at this predicted distance. The prediction's error falls as the distance squared."""
    if distance <= BRACKET * size / 2:
        return max(1.9 * distance, BRACKET * size / 20)
    share = min(0.2, 2 * distance / size) if size else 0.2
    return distance * (1 - max(share, BRACKET * size / 5 / distance))
