"""Samples a surrogate for the quantity, and works out each part of its error."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from hpcmlmc._types import Array, IntArray
from hpcmlmc.methods.importance.cross_entropy import effective_size
from hpcmlmc.methods.normal_source import NormalSource
from hpcmlmc.methods.surrogate import tails
from hpcmlmc.methods.surrogate.goals import Doubt, Errors, FailureGoal, Goal, Sample
from hpcmlmc.methods.surrogate.responses import Predicted, ResponseSet
from hpcmlmc.sampling.mixture import Mixture
from hpcmlmc.sampling.sobol import REPLICATES

SAMPLING_SHARE = 0.25
"""Of the tolerance, for the error of sampling the surrogate. It is a judgement, as are the numbers below."""

_FIRST_SAMPLES, _MOST_PREDICTED = 2**12, 2**16  # for which the surrogate's deviations are predicted
_MOST_SAMPLES = 2**22  # for which its means are, which takes about a minute at 1,000 solves
_MOST_NORMALS = 2**22  # that are held at once
_FEWEST_AT_STAKE = 24  # effective samples, that an error and a batch may rest on
_FLOOR_SHARE = 0.125  # of the tolerance, which the least deviation of a prediction stands for
_LARGEST_FLOOR = 0.03  # of the warped output, whose solves are within about 1 of its origin


def spreads_of(deviations: Array, factors: Array, floor: float = 0.0) -> Array:
    """Join the processes' deviations (depths, responses, n), each with its part of a `floor`, times its factor."""
    return np.asarray(np.sqrt(np.tensordot(factors**2, deviations**2 + floor**2 / len(deviations), 1)))


def density_of(
    goal: Goal, responses: ResponseSet, factors: Array, known: Array, radius: float, random: np.random.Generator
) -> Mixture | None:
    """Fit the density from which to sample the surrogate, or return None if the inputs' own serves."""

    def perturbed(points: Array) -> Array:
        if not points[:, -1].any():
            return responses.means(points[:, :-1])
        prediction = responses.predict(points[:, :-1])
        return np.asarray(prediction.means + points[:, -1] * spreads_of(prediction.deviations, factors))

    if isinstance(goal, FailureGoal):
        return tails.density_for(lambda points: goal.joined(perturbed(points)), known, radius, random)
    if (tail := goal.tail()) is None:
        return None
    share, sign = tail
    edge = tails.quantile_of(lambda points: sign * responses.means(points)[0], known.shape[1], 2 * share, random)
    return tails.density_for(lambda points: sign * perturbed(points)[0] - edge, known, radius, random)


@dataclass(frozen=True)
class Assessment:
    """A surrogate's predictions at weighted points, and the errors that follow from them."""

    goal: Goal
    responses: ResponseSet
    tolerance_at: Callable[[float], float]
    draws: NormalSource
    stream: str
    points: Array
    weights: Array
    prediction: Predicted
    factors: Array  # (depths,): on the processes' deviations, as checking solves have found them
    averaged: int = 1  # the checking solves whose mean corrects the coarsest level, if the goal has an influence
    correction: float = 0.0  # that mean

    @classmethod
    def of(
        cls,
        goal: Goal,
        responses: ResponseSet,
        tolerance_at: Callable[[float], float],
        draws: NormalSource,
        stream: str,
        inputs: int,
        factors: Array,
    ) -> Self:
        """Sample the surrogate until enough of the samples are at stake."""
        samples = _FIRST_SAMPLES
        while True:
            points, weights = draws(stream, 0, samples, inputs)
            weights = np.ones(samples) if weights is None else weights
            found = cls(
                goal, responses, tolerance_at, draws, stream, points, weights, responses.predict(points), factors
            )
            stakes, samples = found.doubt.stakes, 4 * samples
            is_enough = not found.sample.means.std() or (stakes.any() and effective_size(stakes) >= _FEWEST_AT_STAKE)
            if is_enough or not found.estimate or samples > min(_MOST_PREDICTED, _MOST_NORMALS // inputs):
                return found

    def of_responses(self, responses: ResponseSet) -> Self:
        """Assess other responses at the same points."""
        return replace(self, responses=responses, prediction=responses.predict(self.points))

    @cached_property
    def sample(self) -> Sample:
        """The predicted outputs, with their weights."""
        return Sample(self.prediction.means, self.weights, self.responses.each[0].tuning.warp)

    @cached_property
    def _values(self) -> Array:
        return self.goal.values(self.sample)

    @property
    def estimate(self) -> float:
        """The quantity, from these samples alone."""
        return float(self._values[0]) + self.correction

    @property
    def tolerance(self) -> float:
        """The error that is allowed."""
        return self.tolerance_at(self.estimate)

    @property
    def averages(self) -> bool:
        """Whether the mean of the checks corrects the quantity."""
        return self.goal.influence(self.sample) is not None

    def _largest(self, errors: Array) -> float:
        return float(errors[self.goal.governing(errors)])

    def error_of(self, spreads: Array | float) -> float:
        """Return the error that deviations of the warped outputs would give."""
        return self._largest(self.goal.doubt(self.sample, np.broadcast_to(spreads, self.sample.means.shape)).errors)

    @cached_property
    def floor(self) -> float:
        """The least deviation that a prediction is granted, which is too small to matter.

        With it, checks fall on the whole limit state and not only where the surrogate doubts, and a residual that does
        no harm does not count against a surrogate that was surer still.
        """
        floor, aim = _LARGEST_FLOOR, _FLOOR_SHARE * self.tolerance
        for _ in range(12):
            if (error := self.error_of(floor)) <= 4 * aim:
                return floor * min(aim / error, 1.0) if error else floor
            floor /= 4
        return floor

    @cached_property
    def spreads(self) -> Array:
        """The deviations (responses, n) of the predictions' errors."""
        return spreads_of(self.prediction.deviations, self.factors, self.floor)

    @cached_property
    def steering(self) -> Array:
        """The `factors`, with that of the coarsest level cut by the checks that will correct it."""
        return np.append(self.factors[0] / math.sqrt(self.averaged), self.factors[1:])

    @cached_property
    def doubt(self) -> Doubt:
        """The surrogate's errors. Those of a curve beside a mean gain nothing from the mean's correction."""
        own = self.goal.doubt(self.sample, spreads_of(self.prediction.deviations, self.steering, self.floor))
        if self.averaged == 1 or len(own.errors) == 1:
            return own
        return own._replace(errors=np.append(own.errors[0], self.goal.doubt(self.sample, self.spreads).errors[1:]))

    @property
    def surrogate_error(self) -> float:
        """The surrogate's part of the error that the tolerance is held against."""
        return self._largest(self.doubt.errors)

    @cached_property
    def _mesh_errors(self) -> Array:
        errors = self.prediction.mesh_errors
        return self.goal.doubt(self.sample, errors).errors if errors.any() else 0 * self._values

    @property
    def mesh_error(self) -> float:
        """The mesh's part of that error."""
        return self._largest(self._mesh_errors)

    @property
    def noise_error(self) -> float:
        """The part of the surrogate's error that no more solves would remove."""
        return self.error_of(self.responses.noise()[:, None])

    @property
    def chances(self) -> Array:
        """The share of the surrogate's error that lies at each point."""
        stakes = self.doubt.stakes if self.doubt.stakes.sum() > 0 else self.weights
        return np.asarray(stakes / stakes.sum())

    def pick(self, count: int, random: np.random.Generator, chances: Array | None = None) -> IntArray:
        """Draw distinct points, by default in proportion to their `chances`."""
        chances = self.chances if chances is None else chances
        keys = np.log(np.maximum(chances, 1e-300)) + random.gumbel(size=len(chances))
        return np.argsort(-keys, kind="stable")[:count]

    @property
    def coarsest_spreads(self) -> Array:
        """The deviations (responses, n) that the coarsest level's process gives itself, with its part of the floor."""
        return np.asarray(np.hypot(self.prediction.deviations[0], self.floor / math.sqrt(len(self.factors))))

    def corrected(self, points: Array, predicted: Array, solved: Array, weights: Array) -> Self:
        """Add the weighted mean of what the checks' errors on the coarsest level do to the quantity."""
        influence, expected = self.goal.influence(self.sample), self.error_of(self.coarsest_spreads)
        assert influence
        changes = weights * (influence(solved) - influence(predicted))
        scatter = changes.std(ddof=1) * math.sqrt(1 + 2 / len(changes))  # with its own uncertainty
        factors = np.append(max(scatter / expected, 1.0) if expected else 1.0, self.factors[1:])
        return replace(self, factors=factors, averaged=len(changes), correction=float(changes.mean()))

    def _errors_of(self, sample: Sample) -> Errors:
        replicates = np.array([self.goal.values(sample[first::REPLICATES]) for first in range(REPLICATES)])
        values, sampling = self.goal.values(sample), replicates.std(axis=0, ddof=1) / math.sqrt(REPLICATES)
        values[0] += self.correction
        return Errors(values, sampling, self.doubt.errors, self._mesh_errors)

    def errors(self, *, is_final: bool) -> Errors:
        """Return the values and their errors. A final answer takes more samples, until their error hardly counts."""
        sample, inputs = self.sample, self.points.shape[1]
        while True:
            errors, count = self._errors_of(sample), len(sample.weights)
            aim = SAMPLING_SHARE * max(self.tolerance_at(errors.values[0]), self.surrogate_error, self.mesh_error)
            if not is_final or self._largest(errors.sampling) <= aim or count >= _MOST_SAMPLES or not aim:
                return errors
            means, weights, step = [sample.means], [sample.weights], max(min(count, _MOST_NORMALS // inputs), 1)
            for start in range(count, 2 * count, step):
                points, more = self.draws(self.stream, start, min(start + step, 2 * count), inputs)
                means.append(self.responses.means(points))
                weights.append(np.ones(len(points)) if more is None else more)
            sample = Sample(np.hstack(means), np.concatenate(weights), sample.warp)
