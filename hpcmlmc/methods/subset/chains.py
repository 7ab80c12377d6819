"""Markov chains that stay below a margin, and the pilot that chooses the stages of subset simulation with them."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from hpcmlmc._types import Array, BoolArray
from hpcmlmc.methods.errands import Errand
from hpcmlmc.methods.limit_state import LimitState
from hpcmlmc.methods.subset.guides import Guides, find_guides
from hpcmlmc.sampling.streams import stream_key

MOST_STAGES = 40
_ACCEPTED = 0.4  # the share of steps that the step length is tuned to
_TRIED = 0.2  # the share of unpromising proposals that are solved all the same
_MOST_FITTED = 1000  # inputs, for a direction of failure


@dataclass(frozen=True)
class Stage:
    """Each sample with a margin below `cut` becomes `length` samples: itself, and the next states of its chain."""

    cut: float
    length: int
    step: float
    floor: float | None = None  # along the direction of failure, below which the stage has few samples
    solved: float = 1.0  # the share of its proposals that are expected to take a solve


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
class _Descent:
    stages: list[Stage]
    direction: Array | None  # for their floors
    reached: float  # the probability of the last stage
    u: Array  # its samples
    g: Array


def _descend(state: LimitState, seed: int, samples: int, share: float, guides: Guides) -> Errand[_Descent]:
    """Subset simulation as Au and Beck (2001) have it, with the step length tuned along the way."""
    random = generator(seed, f"stages-{state.level}", 0)
    u = random.standard_normal((samples, state.dimension))
    g = guides.rank(u, (yield from state.at(u)))
    found: list[Stage] = []
    tried: list[tuple[Array, Array]] = []  # each stage's proposals and their margins
    step, reached = 0.8, 1.0
    while (g < 0).mean() < share / 1.5 and len(found) < MOST_STAGES and (cut := _cut(g, share)) > 0:
        if (kept := float((g < cut).mean())) > 0.9 or (g < 0).mean() > kept / 1.5:
            break
        chains, margins = [u[g < cut]], [g[g < cut]]
        length, proposals = min(max(round(1 / kept), 2), 100), []
        for number in range(1, length):
            proposal = propose(chains[-1], step, random)
            values = guides.rank(proposal, (yield from state.at(proposal)))
            inside = values < cut
            chains.append(np.where(inside[:, None], proposal, chains[-1]))
            margins.append(np.where(inside, values, margins[-1]))
            step = min(step * math.exp((inside.mean() - _ACCEPTED) / math.sqrt(number)), 1.0)
            proposals.append((proposal, values))
        found.append(Stage(cut, length, step))
        if state.dimension <= _MOST_FITTED:
            tried.append((np.concatenate([p for p, _ in proposals]), np.concatenate([v for _, v in proposals])))
        u, g, reached = np.concatenate(chains), np.concatenate(margins), reached * kept
        if len(g) > 1.2 * samples or len(g) < 0.8 * samples:
            chosen = random.choice(len(g), samples, replace=len(g) < samples)
            u, g = u[chosen], g[chosen]
    if (direction := _direction(tried) if tried else None) is not None:
        found = [_with_floor(stage, x @ direction, values) for stage, (x, values) in zip(found, tried, strict=True)]
    return _Descent(found, direction, reached, u, g)


def stages(state: LimitState, seed: int, samples: int, share: float, origin: float) -> Errand[dict[str, Any]]:
    """The pilot. It goes down once more if scouts find failures that it has passed by."""
    last = yield from _descend(state, seed, samples, share, Guides(np.empty((0, state.dimension))))
    weight, failing = last.reached / len(last.g), last.u[last.g < 0]
    led_there = last.direction is not None and len(failing) > 0 and (failing @ last.direction > 1).all()
    known = [last.direction] if last.direction is not None and led_there else []
    guides = yield from find_guides(state, seed, origin, last.u, weight, weight * len(failing), known)
    if len(guides.points):
        last = yield from _descend(state, seed, samples, share, guides)
    distinct = np.unique(last.g, return_index=True)[1]
    return {
        "stages": [asdict(stage) for stage in last.stages],
        "direction": [] if last.direction is None else last.direction,
        "guides": asdict(guides),
        "reached": last.reached,
        "failing": float((last.g < 0).mean()),
        "margins": np.sort(last.g),
        "near": last.u[distinct[np.argsort(np.abs(last.g[distinct]), kind="stable")[:16]]],
    }
