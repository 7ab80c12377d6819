"""Importance sampling around the design points, which measures how far the approximation is off."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpcmlmc.methods import cross_entropy
from hpcmlmc.methods.draws import Drawn, Draws
from hpcmlmc.methods.form.series import DesignPoint
from hpcmlmc.methods.hierarchy import Z95
from hpcmlmc.methods.limit_state import LimitState
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime import blocks
from hpcmlmc.runtime.sampler import Call, Planned, Rows, Runner, Solve
from hpcmlmc.sampling.mixture import Gaussian, Mixture

_FIRST = 256  # samples
_FEWEST_EFFECTIVE = 50
_MOST_UNSOLVED = 2000  # samples, since each takes a call of the model to itself


@dataclass(frozen=True, eq=False)
class Weighed(Drawn):
    """Its value is a sample's weight if it lies on the far side of the surface from the origin.

    Samples are drawn where the model may have no answer. Such a one is a failure, and its other two values are its
    weight and 1.
    """

    state: LimitState
    origin_fails: bool
    keep = 0

    @property
    def key(self) -> str:
        return f"{self.stream}{self.draws.tag} beyond={'safe' if self.origin_fails else 'failure'}"

    @property
    def steers(self) -> bool:
        return False

    def is_coarse(self, model: Model) -> bool:
        return model.cost(self.level) < 1e-4

    def block_levels(self, model: Model) -> list[int]:
        return [self.level]

    def run(self, solve: Solve, start: int, stop: int) -> Rows:
        indices, (normals, weights) = np.arange(start, stop), self.draw(solve.model, start, stop)
        margins = self.state.margin(solve(self.level, normals, indices, Call(trial=True)))
        beyond, unsolved = (margins >= 0) == self.origin_fails, np.isnan(margins)
        return Rows(indices, np.array([weights * beyond, weights * unsolved, unsolved]))


@dataclass(frozen=True)
class Sampled:
    probability: float
    std_error: float
    samples: int
    effective: float  # the samples of equal weight that would say as much
    unsolved: float  # the probability of the samples on which the model failed
    plan: Planned | None  # unless it is finished

    @property
    def interval(self) -> tuple[float, float]:
        return max(self.probability - Z95 * self.std_error, 0.0), min(self.probability + Z95 * self.std_error, 1.0)


def _density(points: Sequence[DesignPoint], origin_fails: bool) -> Mixture:
    shares = np.array([max(1 - p.probability() if origin_fails else p.probability(), 1e-300) for p in points])
    parts = tuple(Gaussian.round(p.point * (origin_fails == (p.beta < 0))) for p in points)
    return cross_entropy.defended(Mixture(shares / shares.sum(), parts), points[0].beta ** 2 + len(points[0].point) - 1)


def check(
    state: LimitState,
    points: Sequence[DesignPoint],
    seed: int,
    runner: Runner,
    aim: Callable[[float], float],
    budget: int,
) -> Iterator[Sampled]:
    """The estimate after each round, until its standard error is the `aim` for that probability."""
    origin_fails = points[0].beta < 0
    sampler = Weighed(Draws(seed, density=_density(points, origin_fails)), "check", state.level, state, origin_fails)
    count = min(_FIRST, budget)
    while True:
        summary = runner.sample({sampler: blocks.round_down(count, coarse=True)})[sampler]
        seen, budget = summary[0], int(min(budget, _MOST_UNSOLVED / max(summary[2].mean, 1e-12)))
        # With nothing seen, the error is that of one sample with the weight of a design point.
        least = math.exp(-(points[0].beta ** 2) / 2) / summary.samples
        error = math.sqrt(seen.variance / seen.count) if seen.mean > 0 else least
        probability = min(1 - seen.mean if origin_fails else seen.mean, 1.0)
        wanted = min(aim(probability), seen.mean / math.sqrt(_FEWEST_EFFECTIVE)) if seen.mean > 0 else error / 2
        need = min(1.1 * summary.samples * min(error / max(wanted, 1e-300), 1e6) ** 2, budget) if error > wanted else 0
        over = blocks.round_down(need, coarse=True) <= summary.samples and (error <= wanted or need == budget)
        plan = None if over else Planned(state.level, need, need - summary.samples, {state.level: 1.0}, sampler)
        yield Sampled(max(probability, 0.0), error, summary.samples, seen.effective_size, summary[1].mean, plan)
        if over:
            return
        count = min(max(int(need), int(1.25 * summary.samples) + 8), 8 * summary.samples, budget)
