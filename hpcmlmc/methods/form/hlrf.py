"""One search for a design point: the point of g = 0 that is locally nearest to the origin.

It is the improved HL-RF method (Zhang and Der Kiureghian, 1995), whose steps must lower a merit function. Two additions
save gradients: a trial point is moved back towards the surface with single solves, and BFGS updates learn the curvature
that makes plain HL-RF steps zigzag.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hpcmlmc._types import Array, IntArray
from hpcmlmc.methods.ask_tell import Coroutine
from hpcmlmc.methods.form.noise import gradient_error, gradient_step
from hpcmlmc.methods.limit_state import LimitState

REACH = 20.0
"""The distance beyond which a design point is of no interest: its probability is below 1e-88."""

_LONGEST_STEP = 8.0
_SHORTEST_STEP = 2e-3  # of the distance from the origin. The last step is taken, so β is off by about its square
_NOISY_STEP = 3e-2  # the same, where no step lowers the merit any more
_BEYOND = 0.01  # standard deviations past a design point, at which the model must fail
_MOST_CREEPING = 3  # successive steps below the shortest. More are led by noise, and count as no step at all
_HALVINGS, _CORRECTIONS = 8, 4
_SLOPE_SLACK = 0.02  # of the gradient's size, by which a step's slope may lie outside those at its two ends


@dataclass(frozen=True)
class SearchOptions:
    step: float = 1e-3  # of finite differences
    iterations: int = 100
    own_gradient: bool = False
    noise: float = 0.0  # of the output, in standard deviations, if it has been measured


@dataclass(frozen=True)
class SearchOutcome:
    end: Literal["found", "known", "far", "failed"]
    point: Array
    gradient: Array
    why: str = ""
    seems_smooth: bool = False  # whether the search's own solves bear its differences out
    noise: float = 0.0  # of the output around the point, in standard deviations

    @property
    def alpha(self) -> Array:
        return np.asarray(-self.gradient / length(self.gradient) + 0.0)

    @property
    def beta(self) -> float:
        return float(self.alpha @ self.point)


def length(vector: Array) -> float:
    return math.sqrt(vector @ vector)


def is_same(point: Array, other: Array) -> bool:
    return length(point - other) < 0.1 * max(length(other), 1.0)


def along_axes(axes: IntArray, step: float) -> Array:
    moves = np.zeros((len(axes), 4))
    moves[:, 0], moves[:, 1] = axes, step
    return moves


def central_step(rules: SearchOptions, dimension: int) -> float:
    """The step of central differences: that which suits the noise if it is known, and else a guess."""
    if rules.noise:
        return max(rules.step, gradient_step(rules.noise, dimension))
    return min(30 * rules.step, max(rules.step, 0.1))


def _gradient(state: LimitState, rules: SearchOptions, u: Array, g: float, careful: bool) -> Coroutine[Array]:
    """By forward differences, or for an output with noise or few digits by longer, central ones.

    Where one side has no finite margin, the other serves alone.
    """
    if rules.own_gradient:
        return (yield from state.gradient(u))
    if not math.isfinite(g):
        return np.full(len(u), np.nan)
    axes = np.arange(len(u))
    if not careful:
        slopes = ((yield from state.at(u, along_axes(axes, rules.step))) - g) / rules.step
        if len(blocked := np.flatnonzero(~np.isfinite(slopes))):
            slopes[blocked] = (g - (yield from state.at(u, along_axes(blocked, -rules.step)))) / rules.step
        return slopes
    step = central_step(rules, len(u))
    values = yield from state.at(u, np.concatenate([along_axes(axes, step), along_axes(axes, -step)]))
    ahead, behind = np.split(np.where(np.isfinite(values), values, np.nan), 2)
    one_sided = np.where(np.isnan(ahead), g - behind, ahead - g) / step
    return np.where(np.isnan(ahead - behind), one_sided, (ahead - behind) / (2 * step))


def _is_borne_out(move: Array, change: float, before: Array, after: Array) -> bool:
    """Whether the margin's `change` over a `move` lies between what the gradients at its two ends predict."""
    low, high = sorted([float(before @ move), float(after @ move)])
    slack = _SLOPE_SLACK * length(after) * length(move)
    return low - slack <= change <= high + slack


def _inverse_hessian_times(pairs: list[tuple[Array, Array]], v: Array) -> Array:
    """The two-loop recursion of BFGS, from the identity."""
    weights = []
    for s, y in reversed(pairs):
        weights.append((s @ v) / (s @ y))
        v = v - weights[-1] * y
    for (s, y), weight in zip(pairs, reversed(weights), strict=True):
        v = v + (weight - (y @ v) / (s @ y)) * s
    return v


def _towards_surface(state: LimitState, u: Array, gradient: Array, near: float) -> Coroutine[tuple[Array, float]]:
    """By the secant method along the gradient, for as long as that helps, until the surface is within `near`."""
    slope = length(gradient)
    normal, g = gradient / slope, (yield from state.value(u))
    for _ in range(_CORRECTIONS):
        if not (slope > 0 and math.inf > abs(g) > near * slope):
            break
        move = float(np.clip(-g / slope, -10 * near - 1, 10 * near + 1))
        if not math.isfinite(value := (yield from state.value(u + move * normal))):
            break
        slope = (value - g) / move
        if abs(value) < abs(g):
            u, g = u + move * normal, value
        elif value * g > 0:
            break
    return u, g


def _line_search(
    state: LimitState, u: Array, g: float, gradient: Array, step: Array, weight: float, noise: float
) -> Coroutine[tuple[Array, float] | None]:
    """The first of ever shorter steps that lowers ½|u|² + weight·|g|. A point on which the model fails does not."""
    merit = u @ u / 2 + weight * abs(g)
    fall = min(float(u @ step) - weight * abs(g), 0.0)
    share = min(1.0, _LONGEST_STEP / length(step))
    for halving in range(_HALVINGS):
        if halving < 2:
            near = max(0.05 * share * length(step), noise)
            trial, value = yield from _towards_surface(state, u + share * step, gradient, near)
        else:
            trial = u + share * step
            value = yield from state.value(trial)
        if trial @ trial / 2 + weight * abs(value) < merit + 1e-3 * share * fall:
            return trial, value
        share /= 2
    return None


def _past_pole(
    state: LimitState, rules: SearchOptions, end: Array, g: float, gradient: Array
) -> Coroutine[tuple[Array, float] | None]:
    """A point to go on from, with its margin, if the model is still safe just beyond where a search would `end`.

    Beside a pole, such as that of a life at its endurance limit, the margin is so steep that its zero seems near.
    """
    if g <= 0:
        return None
    beyond = end - max(_BEYOND, 2 * rules.noise) * gradient / length(gradient)
    value = yield from state.value(beyond)
    return (beyond, value) if 0 < value < g else None


def search(
    state: LimitState, rules: SearchOptions, u: Array, g: float, known: Sequence[Array] = ()
) -> Coroutine[SearchOutcome]:
    """From `u`, where the margin is `g`. It ends early if it is on its way to a `known` design point."""
    pairs: list[tuple[Array, Array]] = []
    last: tuple[Array, Array, float] | None = None
    careful, gradient, creeping = rules.noise > 0, np.zeros(len(u)), 0
    blur = gradient_error(rules.noise, len(u))
    # A sideways step of the share s gains s²/2 of the distance, which noise hides from the line search.
    stalled = max(_NOISY_STEP, math.sqrt(2 * rules.noise))
    for _ in range(rules.iterations):
        gradient = yield from _gradient(state, rules, u, g, careful)
        if not np.isfinite(gradient).all():
            return SearchOutcome("failed", u, gradient, "the model had no finite output on a point that it needed")
        if not length(gradient) > 1e-9 * abs(g):
            if careful or rules.own_gradient:
                return SearchOutcome("failed", u, gradient, "the output does not change with the inputs there")
            careful = True
            continue

        if last:
            s, change = u - last[0], gradient - last[1]
            # A longer step says little about the surface here, and a shorter one only shows the noise.
            if 4 * blur * length(u) <= length(s) < 0.5 * length(u):
                y = s - (u @ gradient) / (gradient @ gradient) * change
                damping = min(
                    1.0, 0.8 * float(s @ s) / max(float(s @ (s - y)), 1e-300)
                )  # Powell's, to stay positive definite
                pairs.append((s, damping * y + (1 - damping) * s))
        towards, across = _inverse_hessian_times(pairs, u), _inverse_hessian_times(pairs, gradient)
        multiplier = (g - gradient @ towards) / (gradient @ across)
        step = -towards - multiplier * across

        plain = (gradient @ u - g) / (gradient @ gradient) * gradient - u  # the HL-RF step, which is zero at the end
        scale = max(length(u), 1.0)
        if max(length(step), length(plain)) < max(_SHORTEST_STEP * scale, blur * scale + rules.noise):
            if g and not (u.any() or careful or rules.own_gradient):  # a pole at the origin looks like this too
                careful = True
                continue
            is_steady = last is not None and not careful and length(gradient) > length(last[1]) / 2
            if not is_steady and (moved := (yield from _past_pole(state, rules, u + step, g, gradient))):
                (u, g), pairs, last = moved, [], None
                continue
            agrees = last is not None and _is_borne_out(u - last[0], g - last[2], last[1], gradient)
            return SearchOutcome(
                "found", u + step, gradient, seems_smooth=agrees and not careful and bool(gradient.all())
            )
        if length(step) < 0.3 * scale and any(is_same(u + step, point) for point in known):
            return SearchOutcome("known", u + step, gradient)
        if length(u) > REACH and length(u + plain) > REACH:
            return SearchOutcome("far", u, gradient, seems_smooth=not careful and bool(gradient.all()))

        weight = 2 * max(abs(multiplier), length(u) / length(gradient))
        moved = yield from _line_search(state, u, g, gradient, step, weight, rules.noise)
        creeping = creeping + 1 if moved and length(moved[0] - u) < _SHORTEST_STEP * scale else 0
        if creeping > _MOST_CREEPING:
            moved, pairs, creeping = None, [], 0
        if moved:
            last, (u, g) = (u, gradient, g), moved
        elif length(plain) < stalled * scale and abs(g) < (_SHORTEST_STEP + 2 * rules.noise) * length(gradient):
            if not (moved := (yield from _past_pole(state, rules, u + plain, g, gradient))):
                return SearchOutcome("found", u + plain, gradient)
            (u, g), pairs, last = moved, [], None
        elif pairs or not (careful or rules.own_gradient):
            careful, pairs, last = careful or not pairs, [], None
        else:
            why = "no step brought it nearer, as where the output has a kink, noise, or an extreme short of failure"
            return SearchOutcome("failed", u, gradient, why)
    return SearchOutcome("failed", u, gradient, f"it did not converge in {rules.iterations} iterations")
