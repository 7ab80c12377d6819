"""The periodic cell of a square or hexagonal array of circular fibres, on nine-node elements.

The fibres run along 1, and x and y are directions 2 and 3. Under a mean strain, the displacement is linear plus a
periodic part. That part has the cell's mirror symmetries, so a quarter of the cell carries the whole problem. The mesh
is polar, about one fibre, with the neighbours' centres one unit away and the first of them on the x axis.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from hpcmlmc._compile import kernel
from hpcmlmc._errors import SolveError
from hpcmlmc._types import Array, IntArray
from hpcmlmc.composites.homogenisation import Constants, Hill

Packing = Literal["square", "hexagonal"]

_SIDES = {"square": 4, "hexagonal": 6}
_SECTORS = {"square": 4, "hexagonal": 3}  # elements round the quarter on level 0. It has a ring in each material

# The problems: which components are held on mirror lines of constant x, and on those of constant y.
_STRETCH, _DISTORT, _SLIDE = ((True, False), (False, True)), ((False, True), (True, False)), ((True,), (False,))


def densest(packing: Packing) -> float:
    """The greatest fibre fraction that can be meshed: 99% of that at which the fibres touch."""
    return 0.99 * math.pi / (_SIDES[packing] * math.tan(math.pi / _SIDES[packing]))


def _shapes() -> tuple[Array, Array]:
    """The slopes (2, points, nodes) of the shape functions at the 3 by 3 Gauss points, and the points' weights."""
    t, weights = math.sqrt(0.6) * np.array([-1.0, 0.0, 1.0]), np.array([5, 8, 5]) / 9
    value = np.stack([t * (t - 1) / 2, 1 - t * t, t * (t + 1) / 2], axis=1)
    slope = np.stack([t - 0.5, -2 * t, t + 0.5], axis=1)
    return np.array([np.kron(slope, value), np.kron(value, slope)]), np.kron(weights, weights)


_SLOPES, _WEIGHTS = _shapes()


@dataclass(frozen=True)
class _Unknowns:
    number: IntArray  # (elements, 9, components), or -1 where held
    sign: Array  # the same shape: a displacement is this times its unknown
    count: int
    band: int


class Cell:
    """One mesh. Each level halves its elements both ways, and divides the constants' errors by 16."""

    def __init__(self, packing: Packing, level: int) -> None:
        self._packing, self._rings, sectors = packing, 1 << level, _SECTORS[packing] << level
        angles, wedge = np.linspace(0, math.pi / 2, 2 * sectors + 1), 2 * math.pi / _SIDES[packing]
        self._rays = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        self._edge = 0.5 / np.cos(angles - wedge * np.round(angles / wedge))
        self._area = _SIDES[packing] * math.tan(wedge / 2) / 16
        # Parabolas fall short of arcs. The radius makes up for it, so that every mesh has the exact fibre fraction.
        half = angles[1]
        self._disc = sectors * math.sin(half) * (4 - math.cos(half)) / 3
        self._nodes = np.arange((4 * self._rings + 1) * len(angles)).reshape(-1, len(angles))
        self.elements = np.lib.stride_tricks.sliding_window_view(self._nodes, (3, 3))[::2, ::2].reshape(-1, 9)

    def points(self, fraction: float) -> Array:
        """The nodes (nodes, 2), ring by ring. The first half of the elements are fibre."""
        radius, steps = math.sqrt(fraction * self._area / self._disc), np.linspace(0, 1, 2 * self._rings + 1)[:, None]
        radii = np.concatenate([radius * steps + 0 * self._edge, radius + steps[1:] * (self._edge - radius)])
        return np.asarray((radii[:, :, None] * self._rays).reshape(-1, 2))

    def _unknowns(self, on_x: tuple[bool, ...], on_y: tuple[bool, ...]) -> _Unknowns:
        free, last = np.ones((*self._nodes.shape, len(on_x)), dtype=np.bool_), self._nodes.shape[1] - 1
        corner = last // 2 if self._packing == "square" else last // 3
        free[0] = False  # the fibre's centre
        free[:, 0, on_y] = free[:, -1, on_x] = free[-1, : corner + 1, on_x] = False
        if self._packing == "square":
            free[-1, corner:, on_y] = False
        else:  # a half turn about the middle of the slanted side maps the array onto itself
            free[-1, 2 * corner :] = False
        number, sign = np.where(free, np.cumsum(free).reshape(free.shape) - 1, -1), np.ones(free.shape)
        if self._packing == "hexagonal":
            number[-1, 2 * corner :], sign[-1, 2 * corner :] = number[-1, corner : 2 * corner + 1][::-1], -1.0
        number, sign = (array.reshape(-1, len(on_x))[self.elements] for array in (number, sign))
        spans = number.max(axis=(1, 2)) - np.where(number < 0, free.size, number).min(axis=(1, 2))
        return _Unknowns(number, sign, int(free.sum()), int(spans.max()))

    @cached_property
    def _problems(self) -> list[_Unknowns]:
        return [self._unknowns(*held) for held in (_STRETCH, _DISTORT, _SLIDE)]

    @property
    def dofs(self) -> int:
        """Of the two problems that a laminate needs."""
        return self._problems[0].count + self._problems[2].count

    def _relax(self, problem: int, fractions: Array, stiffness: Array, stress: Array) -> Array:
        """What the periodic part takes off the mean stiffness, (n, cases, cases).

        By sample and material, `stiffness` (n, 2, 2c, 2c) acts on the gradients of the c components, and `stress`
        (n, 2, cases, 2c) is that of each unit mean strain.
        """
        from scipy.linalg.lapack import dpbsv

        unknowns, cases = self._problems[problem], stress.shape[2]
        found, geometry, meshed = np.empty((len(fractions), cases, cases)), None, math.nan
        for n, fraction in enumerate(fractions):
            if geometry is None or fraction != meshed:
                geometry, meshed = _integrals(self.points(fraction), self.elements, _SLOPES, _WEIGHTS), fraction
            band, forces = np.zeros((unknowns.count, unknowns.band + 1)), np.zeros((cases, unknowns.count))
            _assemble(*geometry, unknowns.number, unknowns.sign, stiffness[n], stress[n], band, forces)
            _, solved, failed = dpbsv(band.T, forces.T, lower=1, overwrite_ab=1)
            if failed:
                raise SolveError("the cell's stiffness matrix is not positive definite.")
            found[n] = forces @ solved
        return found / self._area

    def _in_plane(self, problem: int, fibre: Hill, matrix: Hill, fractions: Array) -> Array:
        k, cross, _, m, _ = np.stack([fibre, matrix], axis=2)[..., None]
        swell, stretch, shear = np.array([[1.0, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0]])
        deviatoric = np.outer(stretch, stretch) + np.outer(shear, shear)
        stiffness = k[..., None] * np.outer(swell, swell) + m[..., None] * deviatoric
        stresses = [m * shear] if problem else [cross * swell, k * swell, m * stretch]
        return self._relax(problem, fractions, stiffness, np.stack(stresses, axis=2))

    def constants(self, fibre: Constants, matrix: Constants, fractions: Array) -> Constants:
        """Of n plies. A square array's G23 does not follow from them: see `transverse_shear`."""
        f, m = fibre.hill(), matrix.hill()
        mean = Hill(*(fractions * a + (1 - fractions) * b for a, b in zip(f, m, strict=True)))
        lost, p = self._in_plane(0, f, m, fractions), np.stack([f.p, m.p], axis=1)[:, :, None, None]
        slid = self._relax(2, fractions, p * np.eye(2), p * np.array([[1.0, 0.0]]))
        relaxed = lost[:, 1, 1], lost[:, 0, 1], lost[:, 0, 0], lost[:, 2, 2], slid[:, 0, 0]
        return Hill(*(a - b for a, b in zip(mean, relaxed, strict=True))).constants()

    def transverse_shear(self, fibre: Constants, matrix: Constants, fractions: Array) -> Array:
        """G23."""
        f, m = fibre.hill(), matrix.hill()
        return np.asarray(fractions * f.m + (1 - fractions) * m.m - self._in_plane(1, f, m, fractions)[:, 0, 0])


@kernel
def _integrals(points: Array, elements: IntArray, slopes: Array, weights: Array) -> tuple[Array, Array]:
    """Over each element, of the shape functions' gradients (elements, 18), and of their products (elements, 18, 18)."""
    single, double, gradient = np.zeros((len(elements), 18)), np.zeros((len(elements), 18, 18)), np.empty(18)
    for e in range(len(elements)):
        for g in range(9):
            xr = xt = yr = yt = 0.0
            for a in range(9):
                x, y = points[elements[e, a], 0], points[elements[e, a], 1]
                xr, xt = xr + slopes[0, g, a] * x, xt + slopes[1, g, a] * x
                yr, yt = yr + slopes[0, g, a] * y, yt + slopes[1, g, a] * y
            determinant = xr * yt - xt * yr
            for a in range(9):
                gradient[2 * a] = yt * slopes[0, g, a] - yr * slopes[1, g, a]
                gradient[2 * a + 1] = xr * slopes[1, g, a] - xt * slopes[0, g, a]
            for i in range(18):
                single[e, i] += weights[g] * gradient[i]
                scaled = weights[g] * gradient[i] / determinant
                for j in range(18):
                    double[e, i, j] += scaled * gradient[j]
    return single, double


@kernel
def _assemble(
    single: Array,
    double: Array,
    number: IntArray,
    sign: Array,
    stiffness: Array,
    stress: Array,
    band: Array,
    forces: Array,
) -> None:
    """Adds to the lower band (unknowns, band + 1) of the stiffness matrix, and to the forces (cases, unknowns)."""
    for e in range(len(number)):
        phase = 2 * e // len(number)
        for i in range(number.shape[2]):
            x, y = 2 * i, 2 * i + 1
            for a in range(9):
                row = number[e, a, i]
                if row < 0:
                    continue
                for case in range(len(forces)):
                    force = stress[phase, case, x] * single[e, 2 * a] + stress[phase, case, y] * single[e, 2 * a + 1]
                    forces[case, row] += sign[e, a, i] * force
                for j in range(number.shape[2]):
                    xx, xy = stiffness[phase, x, 2 * j], stiffness[phase, x, 2 * j + 1]
                    yx, yy = stiffness[phase, y, 2 * j], stiffness[phase, y, 2 * j + 1]
                    for b in range(9):
                        if number[e, b, j] >= row:
                            entry = xx * double[e, 2 * a, 2 * b] + xy * double[e, 2 * a, 2 * b + 1]
                            entry += yx * double[e, 2 * a + 1, 2 * b] + yy * double[e, 2 * a + 1, 2 * b + 1]
                            band[row, number[e, b, j] - row] += sign[e, a, i] * sign[e, b, j] * entry
