"""A probe is a point of standard normals where a way to fail is likeliest, at about the target's distance.

With the point held, one solve gives that way's reliability index at any design, to first order. Finding it is the
inverse reliability problem (Tu, Choi and Park, 1999), which costs the same however safe or unsafe the design is. The
coroutines here ask for the margins (conditions, n) at one design. Their constants are judgements, which change how
good a proposed design is, and never whether it is confirmed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.ask_tell import Coroutine, Points, ask

FINE_STEP, WIDE_STEP = 0.05, 1.0
"""The steps of a gradient, in standard deviations. The wide one is for a margin that moves in jumps."""

_STEPS = 4  # of one refinement, each of which takes a gradient
_SETTLED = 0.03  # the gain in the index below which a probe has arrived
_SAME_RADIUS = 0.4  # the change of radius over which a slope holds
_SAME_WAY = 0.85  # the cosine above which two probes are of one way to fail
_UNEXPLAINED = 0.3  # the share of the nearest way's fall in margin by which an axis must exceed what the probes predict
_FLAT = 1e-4  # of its size: the margin that counts as one standard deviation for a condition with no scatter


@dataclass(frozen=True, eq=False)
class Probe:
    """A point, with the line that turns its margins into a reliability index."""

    way: tuple[int, ...]  # the conditions that hold together
    point: Array
    weights: Array  # of those conditions' margins, whose sum then has a gradient of unit length
    lift: Array  # what a finer level adds to each of those margins
    is_flat: bool = False  # whether no random input moves them
    is_spare: bool = False  # whether it only marks a way to fail that another now hides

    @property
    def radius(self) -> float:
        """The point's distance from the medians."""
        return float(np.linalg.norm(self.point))

    def index(self, margins: Array) -> float:
        """Return the reliability index, from the margins (conditions,) at the point. A failed solve gives NaN."""
        used = self.weights > 0
        margin = float(self.weights[used] @ (margins[list(self.way)] + self.lift)[used])
        return margin if self.is_flat else self.radius + margin

    def is_like(self, other: "Probe") -> bool:
        """Say whether two probes are of the same way to fail."""
        return self.way == other.way and float(self.point @ other.point) > _SAME_WAY * self.radius * other.radius


def axis_points(dimension: int, radius: float) -> Array:
    """Return the medians, and then the points at a distance along each axis, first forwards and then backwards."""
    return np.vstack([np.zeros(dimension), radius * np.eye(dimension), -radius * np.eye(dimension)])


def _finite(values: Array) -> Array:
    return np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)


def _weights(at_origin: Array, gradients: Array) -> Array | None:
    """Return the multipliers of the nearest point at which some planes all fail, or None if they have no slope."""
    from scipy.optimize import nnls

    if not (slopes := np.linalg.norm(gradients, axis=1)).any():
        return None
    used, weights = slopes > 0, np.zeros(len(slopes))
    normals, distances = gradients[used] / slopes[used, None], at_origin[used] / slopes[used]
    factor = np.linalg.cholesky(normals @ normals.T + 1e-6 * np.eye(len(normals)))
    distances += max(1 - distances.max(), 0.0)  # since a design may be so unsafe that the medians fail
    weights[used] = nnls(factor.T, np.linalg.solve(factor, distances))[0] / slopes[used]
    length = np.linalg.norm(weights @ gradients)
    return weights / length if length > 0 else None


def first_probe(way: tuple[int, ...], star: Array, radius: float, sizes: Array) -> Probe:
    """Aim a probe by the margins at the `axis_points`, along the worse side of each axis.

    `sizes` are those of the conditions' thresholds.
    """
    own = star[list(way)]
    with np.errstate(invalid="ignore"):
        forwards, backwards = np.split(_finite(own[:, :1] - own[:, 1:]).clip(0), 2, axis=1)
    gradients = np.where(forwards >= backwards, -forwards, backwards) / radius
    if (weights := _weights(_finite(own[:, 0]), gradients)) is not None:
        return Probe(way, -radius * weights @ gradients, weights, np.zeros(len(way)))
    size = np.maximum(sizes[list(way)], np.abs(_finite(own[:, 0])))
    weights = (np.arange(len(way)) == own[:, 0].argmax()) / (_FLAT * np.where(size > 0, size, 1.0))
    point = np.full(gradients.shape[1], radius / math.sqrt(gradients.shape[1]))
    return Probe(way, point, weights, np.zeros(len(way)), is_flat=True)


def unexplained(probes: Sequence[Probe], margins: Array, star: Array, radius: float) -> list[Probe]:
    """Start a probe at each axis point whose margin is far lower than one way's probes predict, the worst first.

    `margins` (conditions, probes) are those at the probes, and `star` those at the `axis_points`.
    """
    first = probes[0]
    with np.errstate(invalid="ignore"):
        falls, own = (_finite(star[first.way[0], 0] - values[first.way[0]]) for values in (star[:, 1:], margins))
    points = axis_points(len(first.point), radius)[1:]
    predicted = np.array([fall * (points @ p.point) / p.radius**2 for p, fall in zip(probes, own, strict=True)])
    excess = falls - predicted.max(axis=0).clip(0)
    worst = [i for i in np.argsort(-excess, kind="stable") if excess[i] > _UNEXPLAINED * own.max(initial=0.0)]
    starts = [replace(first, point=points[i], is_spare=False) for i in worst]
    return [start for start in starts if not any(map(start.is_like, probes))]


def _linearised(way: tuple[int, ...], point: Array, step: float) -> Coroutine[tuple[Array, Array]]:
    """Ask for a way's margins and their gradients, by steps towards the medians, where a solve is safest."""
    steps = np.where(point > 0, -step, step)
    margins = (yield from ask(Points(0, np.vstack([point, point + np.diag(steps)]))))[list(way)]
    with np.errstate(invalid="ignore"):
        return margins[:, 0], _finite((margins[:, 1:] - margins[:, :1]) / steps)


def _turned(probe: Probe, margins: Array, direction: Array) -> Coroutine[tuple[Array, float]]:
    """Turn a point towards the steepest descent, as far as the margin falls. Return its direction, and that fall.

    The margin along the arc is that of the tangent plane, with a parabola through one solve at the arc's end.
    """
    here = probe.point / probe.radius
    angle = math.acos(np.clip(here @ direction, -1, 1))
    if probe.radius * (1 - math.cos(angle)) < _SETTLED:
        return direction, 0.0
    there = (yield from ask(Points(0, probe.radius * direction[None])))[list(probe.way), 0]
    change = float(probe.weights @ (there - margins)) if np.isfinite(there).all() else 4 * probe.radius
    turns = np.linspace(0, angle, 65)
    plane = probe.radius * (math.cos(angle) - np.cos(angle - turns))
    curve = plane + (change - plane[-1]) * (turns / angle) ** 2
    turn, across = turns[curve.argmin()], direction - math.cos(angle) * here
    if (length := np.linalg.norm(across)) < 1e-9:  # the two are opposite
        return (direction, -change) if change < 0 else (here, 0.0)
    return math.cos(turn) * here + math.sin(turn) * across / length, -float(curve.min())


def refined(probe: Probe, radius: float, step: float) -> Coroutine[Probe]:
    """Move a probe to the least margin around it, on the sphere of a radius."""
    before = probe
    if abs(radius - probe.radius) > _SAME_RADIUS:
        probe = replace(probe, point=probe.point * radius / probe.radius)
    for _ in range(_STEPS):
        margins, gradients = yield from _linearised(probe.way, probe.point, step)
        if not np.isfinite(margins).all():
            return before
        if not gradients.any() and step < WIDE_STEP and not probe.is_flat:  # as for an output with few digits
            return (yield from refined(probe, radius, WIDE_STEP))
        if (weights := _weights(margins + probe.lift - gradients @ probe.point, gradients)) is None:
            return probe
        before = probe = replace(probe, weights=weights, is_flat=False)
        direction, fall = yield from _turned(probe, margins, -weights @ gradients)
        probe = replace(probe, point=radius * direction)
        if fall < _SETTLED:
            break
    return probe


def from_failure(like: Probe, sample: Array, radius: float, step: float) -> Coroutine[Probe]:
    """Find the probe of the way in which a sample fails. Most of a sample's length may be in inputs that are idle."""
    margins, gradients = yield from _linearised(like.way, sample, step)
    weights = _weights(_finite(margins) - gradients @ sample, gradients)
    direction = sample / np.linalg.norm(sample) if weights is None else -weights @ gradients
    return (yield from refined(replace(like, point=radius * direction, is_spare=False), radius, step))
