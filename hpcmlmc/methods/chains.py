"""Markov chains that stay below a margin, and the pilot that chooses the stages of subset simulation with them."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.errands import Errand
from hpcmlmc.methods.limit_state import LimitState
from hpcmlmc.sampling.streams import stream_key

MOST_STAGES = 40
_ACCEPTED = 0.4  # the share of steps that the step length is tuned to


@dataclass(frozen=True)
class Stage:
    """Each sample with a margin below `cut` becomes `length` samples: itself, and the next states of its chain."""

    cut: float
    length: int
    step: float


def generator(seed: int, stream: str, index: int) -> np.random.Generator:
    return np.random.Generator(np.random.Philox(key=stream_key(seed, stream), counter=index << 128))


def propose(u: Array, step: float, random: np.random.Generator) -> Array:
    """Conditional sampling (Papaioannou et al., 2015). It keeps the standard normal law in any dimension, so a step
    is refused only if it leaves the stage."""
    proposal = random.standard_normal(u.shape)
    proposal *= step
    proposal += math.sqrt(1 - step * step) * u
    return proposal


def _cut(margins: Array, share: float) -> float:
    """Between two distinct margins, with as near to `share` of them below it as ties allow. NaN if all are equal."""
    distinct, counts = np.unique(margins, return_counts=True)
    if len(distinct) < 2:
        return math.nan
    below = np.cumsum(counts)[:-1]
    best = int(np.argmin(np.abs(np.log(below / (share * len(margins))))))
    return float(distinct[best + 1])


def stages(state: LimitState, seed: int, samples: int, share: float) -> Errand[dict[str, Any]]:
    """Subset simulation as Au and Beck (2001) have it, with the step length tuned along the way.

    Returns the stages, the probability of the last, the share of that which fails, and points near the limit state.
    """
    random = generator(seed, f"stages-{state.level}", 0)
    u = random.standard_normal((samples, state.dimension))
    g = yield from state.at(u)
    found: list[Stage] = []
    step, reached = 0.8, 1.0
    while (g < 0).mean() < share / 1.5 and len(found) < MOST_STAGES and (cut := _cut(g, share)) > 0:
        if (kept := float((g < cut).mean())) > 0.9 or (g < 0).mean() > kept / 1.5:
            break
        chains, margins = [u[g < cut]], [g[g < cut]]
        length, steps = min(max(round(1 / kept), 2), 100), []
        for number in range(1, length):
            proposal = propose(chains[-1], step, random)
            values = yield from state.at(proposal)
            inside = values < cut
            chains.append(np.where(inside[:, None], proposal, chains[-1]))
            margins.append(np.where(inside, values, margins[-1]))
            step = min(step * math.exp((inside.mean() - _ACCEPTED) / math.sqrt(number)), 1.0)
            steps.append(step)
        found.append(Stage(cut, length, step))
        u, g, reached = np.concatenate(chains), np.concatenate(margins), reached * kept
        if len(g) > 1.2 * samples or len(g) < 0.8 * samples:
            chosen = random.choice(len(g), samples, replace=len(g) < samples)
            u, g = u[chosen], g[chosen]
    distinct = np.unique(g, return_index=True)[1]
    return {
        "stages": [asdict(stage) for stage in found],
        "reached": reached,
        "failing": float((g < 0).mean()),
        "margins": np.sort(g),
        "near": u[distinct[np.argsort(np.abs(g[distinct]), kind="stable")[:16]]],
    }
