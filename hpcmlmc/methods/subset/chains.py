"""Markov chains that stay below a margin, and the descent that chooses the stages of subset simulation with them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hpcmlmc._types import Array, BoolArray
from hpcmlmc.methods.ask_tell import Coroutine
from hpcmlmc.methods.limit_state import LimitState
from hpcmlmc.methods.subset.curve import MarginCurve
from hpcmlmc.sampling.streams import stream_key

MOST_STAGES = 40
MOST_KEPT = 0.9  # the share of the samples above which a stage is no progress
NEAR_ENOUGH = 1.5  # the factor by which a stage's share may miss its aim, to save a stage or a search
_FIRST_STEP = 0.8  # near what the tuning gives for a stage that holds a tenth
_LONGEST = 100  # states of a chain, which are solved one after the other
_ACCEPTED = 0.4  # the share of steps that the step length is tuned to
_TRIED = 0.2  # the share of unpromising proposals that are solved all the same
_MOST_FITTED = 1000  # inputs, for a direction of failure


@dataclass(frozen=True)
class Stage:
    """Each sample in a stage becomes `length` samples: itself, and the next states of its chain.

    A stage holds the samples with a margin below `cut`, those that fail once their normals are multiplied by `stretch`,
    and all that the later stages hold.
    """

    cut: float
    length: int
    step: float
    floor: float | None = None  # along the direction of failure, below which the stage has few samples
    solved: float = 1.0  # the share of its proposals that are expected to take a solve
    stretch: float = 1.0


def generator(seed: int, stream: str, index: int) -> np.random.Generator:
    return np.random.Generator(np.random.Philox(key=stream_key(seed, stream), counter=index << 128))


def propose(u: Array, step: float, random: np.random.Generator) -> Array:
    """Conditional sampling (Papaioannou et al., 2015). It keeps the standard normal law in any dimension, so a step
    is refused only if it leaves the stage."""
    proposal = random.standard_normal(u.shape)
    proposal *= step
    proposal += math.sqrt(1 - step * step) * u
    return proposal


def worth_solving(u: Array, proposal: Array, stage: Stage, direction: Array, random: np.random.Generator) -> BoolArray:
    """Most steps from or to a point below the stage's floor are refused unseen.

    The rule is the same in both directions, so the chain keeps its law even if the floor is wrong.
    """
    if stage.floor is None:
        return np.ones(len(u), dtype=bool)
    return np.asarray(
        (np.minimum(u @ direction, proposal @ direction) > stage.floor) | (random.random(len(u)) < _TRIED)
    )


def _direction(tried: list[tuple[Array, Array]]) -> Array | None:
    """In which the margin falls, by least squares on the pilot's proposals, if they far outnumber the inputs."""
    u, g = (np.concatenate(column) for column in zip(*tried, strict=True))
    u, g = u[np.isfinite(g)], g[np.isfinite(g)]
    if len(u) < 3 * u.shape[1]:
        return None
    u = u - u.mean(axis=0)
    slope = np.linalg.solve(u.T @ u + np.eye(u.shape[1]), u.T @ (g.mean() - g))
    return np.asarray(slope / np.linalg.norm(slope)) if slope.any() else None


def _with_floor(stage: Stage, along: Array, margins: Array) -> Stage:
    """From the pilot's proposals in that stage. It gets a floor only if many of them were lost below it."""
    if (inside := margins < stage.cut).sum() < 20:
        return stage
    floor = float(np.quantile(along[inside], 0.03))
    below = float((along < floor).mean())
    return replace(stage, floor=floor, solved=1 - below * (1 - _TRIED)) if below > 0.1 else stage


def _cut(margins: Array, share: float) -> float:
    """Between two distinct margins, with as near to `share` of them below it as ties allow. NaN if all are equal."""
    distinct, counts = np.unique(margins, return_counts=True)
    if len(distinct) < 2:
        return math.nan
    below = np.cumsum(counts)[:-1]
    best = int(np.argmin(np.abs(np.log(below / (share * len(margins))))))
    return float(distinct[best + 1])


@dataclass(frozen=True)
class Chains:
    """The states of a pilot's chains in one stage, and what they proposed on the way."""

    stage: Stage
    u: Array  # (n, d)
    g: Array  # (n,)
    proposals: Array  # (m, d)
    proposed: Array  # (m,): their margins


def grow(
    margin: Callable[[Array], Coroutine[Array]],
    stage: Stage,
    u: Array,
    g: Array,
    samples: int,
    random: np.random.Generator,
) -> Coroutine[Chains]:
    """Grow about `samples` states from these seeds, and tune the stage's step length along the way."""
    chains, margins, proposals, proposed, step = [u], [g], [], [], stage.step
    for number in range(1, stage.length):
        proposal = propose(chains[-1], step, random)
        values = yield from margin(proposal)
        inside = values < stage.cut
        chains.append(np.where(inside[:, None], proposal, chains[-1]))
        margins.append(np.where(inside, values, margins[-1]))
        step = min(step * math.exp((inside.mean() - _ACCEPTED) / math.sqrt(number)), 1.0)
        proposals.append(proposal)
        proposed.append(values)
    u, g = np.concatenate(chains), np.concatenate(margins)
    if len(g) > 1.2 * samples or len(g) < 0.8 * samples:
        chosen = random.choice(len(g), samples, replace=len(g) < samples)
        u, g = u[chosen], g[chosen]
    return Chains(replace(stage, step=step), u, g, np.concatenate(proposals), np.concatenate(proposed))


def next_stage(found: list[Stage], cut: float, kept: float) -> Stage:
    """The stage after those `found`, whose chains make up for keeping only this share of the samples."""
    return Stage(cut, min(max(round(1 / kept), 2), _LONGEST), found[-1].step if found else _FIRST_STEP)


@dataclass(frozen=True)
class Descent:
    """A pilot's stages, its rough probability of failure, and the samples `u` and margins `g` of its last stage."""

    stages: list[Stage]
    probability: float
    u: Array
    g: Array


def _with_floors(found: list[Stage], tried: list[tuple[Array, Array]]) -> tuple[list[Stage], Array]:
    """The stages with their floors, and the direction of those, if failure lies on one side of the medians.

    The first stage decides that. A later one may have lost a mode by chance, whose chains a floor would hold still.
    """
    if tried and (direction := _direction(tried)) is not None:
        floored = [_with_floor(stage, x @ direction, g) for stage, (x, g) in zip(found, tried, strict=True)]
        if floored[0].floor is not None and floored[0].floor > 0:
            return floored, direction
    return found, np.empty(0)


def descend(
    state: LimitState, u: Array, g: Array, share: float, random: np.random.Generator
) -> Coroutine[tuple[Descent, MarginCurve, Array]]:
    """Subset simulation as Au and Beck (2001) have it, from independent samples and their margins.

    It also gives the margin's distribution, and the direction of the stages' floors.
    """
    found: list[Stage] = []
    tried: list[tuple[Array, Array]] = []  # each stage's proposals and their margins
    margins, weights = [], []  # of the samples that got no further
    samples, reached = len(g), 1.0
    while (g < 0).mean() < share / NEAR_ENOUGH and len(found) < MOST_STAGES and (cut := _cut(g, share)) > 0:
        inside = g < cut
        if (kept := float(inside.mean())) > MOST_KEPT or (g < 0).mean() > kept / NEAR_ENOUGH:
            break
        margins.append(g[~inside])
        weights.append(np.full(len(margins[-1]), reached / len(g)))
        chains = yield from grow(state.at, next_stage(found, cut, kept), u[inside], g[inside], samples, random)
        found.append(chains.stage)
        if state.dimension <= _MOST_FITTED:
            tried.append((chains.proposals, chains.proposed))
        u, g, reached = chains.u, chains.g, reached * kept
    curve = MarginCurve.of(np.concatenate([*margins, g]), np.concatenate([*weights, np.full(len(g), reached / len(g))]))
    found, direction = _with_floors(found, tried)
    return Descent(found, reached * float((g < 0).mean()), u, g), curve, direction
