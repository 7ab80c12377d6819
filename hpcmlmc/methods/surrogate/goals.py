"""Each quantity as a function of a surrogate's weighted samples, with the error that the surrogate's doubt gives it.

Errors at different points are taken to be perfectly correlated, which is the worst case.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from hpcmlmc._types import Array, IntArray
from hpcmlmc.methods import quantities
from hpcmlmc.methods.curves import curve_details, probabilities_of
from hpcmlmc.methods.limit_state import certain_shares
from hpcmlmc.methods.options import Problem
from hpcmlmc.methods.surrogate.scales import Warp
from hpcmlmc.runtime.target import Margin
from hpcmlmc.stats.normal import log_odds_interval, one_sided_bounds

# Near a threshold, errors of deviation σ misplace a probability of σ √(2/π) times the density there, and move the
# probability by σ times that density.
_SHIFT_PER_MISPLACED = math.sqrt(math.pi / 2)
_BULK = 5e-4  # a judgement: the probability of a region that could matter to a mean, a variance or a curve
_SHARE_OF_TAIL = 0.05  # the same, as a share of a quantile's tail


@dataclass(frozen=True)
class Sample:
    """A surrogate's warped outputs, at points whose `weights` are the inputs' density over the one they came from."""

    means: Array  # (responses, n)
    weights: Array
    warp: Warp  # of the first response

    def __getitem__(self, chosen: Any) -> "Sample":
        return Sample(self.means[:, chosen], self.weights[chosen], self.warp)

    @property
    def outputs(self) -> Array:
        """The first response, in the output's own units."""
        return self.warp.inverse(self.means[0])


class Doubt(NamedTuple):
    """What errors of the surrogate would do to a quantity."""

    errors: Array  # of each of its values
    stakes: Array  # (n,): in proportion to each sample's part in them
    deciding: IntArray  # (n,): the response whose error matters at each sample


@dataclass(frozen=True)
class Errors:
    """A quantity's values, of which the first is the estimate, and their errors."""

    values: Array
    sampling: Array
    surrogate: Array
    mesh: Array

    @property
    def std_errors(self) -> Array:
        """The errors of sampling and of the surrogate together."""
        return np.asarray(np.hypot(self.sampling, self.surrogate))


def misplaced(margins: Array, spreads: Array) -> Array:
    """Return the chance that a margin has the other sign."""
    return np.asarray(ndtr(-np.abs(margins) / np.maximum(spreads, 1e-150)))


class Goal(ABC):
    """A quantity, as a surrogate estimates it."""

    margins: Sequence[Margin]
    """The output of each response. Its threshold is NaN if the study gives none."""

    @abstractmethod
    def values(self, sample: Sample) -> Array:
        """Estimate the quantity, and after it any numbers that go with it."""

    @abstractmethod
    def doubt(self, sample: Sample, spreads: Array) -> Doubt:
        """Work out the effect of errors with these deviations (responses, n)."""

    def tail(self) -> tuple[float, float] | None:
        """Return the probability and the sign of the tail that it is about, where the study gives no threshold."""
        return None

    @property
    def is_rare(self) -> bool:
        """Whether it may be decided far from the bulk of the inputs."""
        return self.tail() is not None

    def least_probability(self, tolerance: float) -> float:
        """Return the probability of the smallest region that could matter."""
        return _SHARE_OF_TAIL * tail[0] if (tail := self.tail()) else _BULK

    def influence(self, sample: Sample) -> Callable[[Array], Array] | None:
        """Return a function of the output whose mean changes as the quantity does, if it has a continuous one.

        Checking solves then correct the estimate without bias, whatever the surrogate's errors are.
        """
        return None

    def governing(self, errors: Array) -> int:
        """Say which of its values' errors the tolerance is held against."""
        return 0

    def interval(self, estimate: float, reach: float) -> tuple[float, float]:
        """Return the interval that reaches this far."""
        return estimate - reach, estimate + reach

    def details(self, errors: Errors, sample: Sample, spreads: Array) -> dict[str, Any]:
        """Return what the quantity adds to a result."""
        return {}

    def plain_variance(self, estimate: float, sample: Sample) -> float:
        """Return the variance of one sample of plain Monte Carlo, or NaN if it is not known."""
        return math.nan


@dataclass(frozen=True)
class FailureGoal(Goal):
    """The probability that any or all margins are negative. One more response may say where the solver fails."""

    margins: Sequence[Margin]
    needs_all: bool
    is_compound: bool
    is_rare = True

    def deciding(self, scores: Array) -> IntArray:
        """Return the response whose score (responses, n) has the event's sign at each sample."""
        count, each = len(self.margins), np.arange(scores.shape[1])
        own = scores[:count].argmax(axis=0) if self.needs_all else scores[:count].argmin(axis=0)
        return np.asarray(own if len(scores) == count else np.where(scores[count] < scores[own, each], count, own))

    def joined(self, margins: Array) -> Array:
        """Return the event's margin (n,)."""
        return np.asarray(margins[self.deciding(margins), np.arange(margins.shape[1])])

    def values(self, sample: Sample) -> Array:
        return np.array([min(np.mean(sample.weights * (self.joined(sample.means) < 0)), 1.0)])

    def doubt(self, sample: Sample, spreads: Array) -> Doubt:
        scores = sample.means / np.maximum(spreads, 1e-150)
        stakes = sample.weights * ndtr(-np.abs(self.joined(scores)))
        return Doubt(np.array([_SHIFT_PER_MISPLACED * stakes.mean()]), stakes, self.deciding(scores))

    def least_probability(self, tolerance: float) -> float:
        return tolerance / 2

    def interval(self, estimate: float, reach: float) -> tuple[float, float]:
        """Reach out in the log-odds, unless the error dwarfs the estimate, as it may under an absolute tolerance."""
        low, high = log_odds_interval(estimate, reach)
        return low, min(high, estimate + 2 * reach)

    def plain_variance(self, estimate: float, sample: Sample) -> float:
        return estimate * (1 - estimate)

    def details(self, errors: Errors, sample: Sample, spreads: Array) -> dict[str, Any]:
        failures = sample.weights * (self.joined(sample.means) < 0)
        if not (self.is_compound and (whole := failures.sum())):
            return {}
        if self.needs_all:
            return {"conditions": certain_shares(len(self.margins))}
        has_crashed, rows = (sample.means[len(self.margins) :] < 0).any(axis=0), []
        for margins, spread in zip(sample.means[: len(self.margins)], spreads, strict=False):
            holds = (margins < 0) | has_crashed
            share = float(failures @ holds / whole)
            doubted = _SHIFT_PER_MISPLACED * sample.weights @ misplaced(margins, spread) / whole
            others = (
                share * math.hypot(errors.surrogate[0], errors.mesh[0]) / errors.values[0] if errors.values[0] else 0
            )
            error = math.hypot(float(np.linalg.norm(failures * (holds - share))) / whole, doubted, others)
            rows.append({"share": share, "share_error": min(error, 0.5)})
        return {"conditions": rows}


def _quantiles(sample: Sample, probabilities: Array, sign: float) -> Array:
    """Return the warped outputs at which the tail on the side of `sign` has these probabilities."""
    order = np.argsort(sign * sample.means[0], kind="stable")
    reached = (np.cumsum(sample.weights[order]) - sample.weights[order] / 2) / len(order)
    return np.asarray(np.interp(probabilities, reached, sample.means[0, order]))


@dataclass(frozen=True)
class QuantileGoal(Goal):
    """The outputs at which the tail on the side of `sign` has some probabilities: one, or those of a curve."""

    margins: Sequence[Margin]
    shares: Array
    sign: float = 1.0
    curve: quantities.Curve | None = None

    def tail(self) -> tuple[float, float] | None:
        return None if self.curve else (float(self.shares[0]), self.sign)

    def least_probability(self, tolerance: float) -> float:
        return _SHARE_OF_TAIL * float(np.minimum(self.shares, 1 - self.shares).min())

    def values(self, sample: Sample) -> Array:
        return sample.warp.inverse(_quantiles(sample, self.shares, self.sign))

    def doubt(self, sample: Sample, spreads: Array) -> Doubt:
        """Move all outputs down and then up by their deviations, which moves each quantile by its error."""
        moved = (Sample(sample.means + side * spreads, sample.weights, sample.warp) for side in (-1, 1))
        low, high = map(self.values, moved)
        stakes = sum(
            misplaced(sample.means[0] - each, spreads[0]) for each in _quantiles(sample, self.shares, self.sign)
        )
        middle = self.values(sample)
        errors = np.maximum(high - middle, middle - low)
        return Doubt(errors, sample.weights * stakes, np.zeros(len(sample.weights), dtype=int))

    def governing(self, errors: Array) -> int:
        return int(errors.argmax())

    def details(self, errors: Errors, sample: Sample, spreads: Array) -> dict[str, Any]:
        if self.curve:
            return curve_details(self.curve, errors.values, errors.std_errors, errors.mesh)
        return one_sided_bounds(float(errors.values[0]), float(errors.std_errors[0]), float(errors.mesh[0]))


class AverageGoal(Goal):
    """A quantity that changes as the mean of a continuous function of the output does."""

    @abstractmethod
    def influence(self, sample: Sample) -> Callable[[Array], Array]:
        """Return that function."""

    def doubt(self, sample: Sample, spreads: Array) -> Doubt:
        influence, middle = self.influence(sample), sample.means[0]
        low, own, high = (influence(sample.warp.inverse(middle + side * spreads[0])) for side in (-1, 0, 1))
        stakes = sample.weights * (np.abs(high - own) + np.abs(own - low)) / 2
        return Doubt(np.array([stakes.mean()]), stakes, np.zeros(len(stakes), dtype=int))

    def plain_variance(self, estimate: float, sample: Sample) -> float:
        terms = self.influence(sample)(sample.outputs)
        return float(np.mean(sample.weights * terms**2) - np.mean(sample.weights * terms) ** 2)


@dataclass(frozen=True)
class MeanGoal(AverageGoal):
    """The output's mean, and after it any curve's quantiles."""

    margins: Sequence[Margin]
    curve: QuantileGoal | None = None

    def values(self, sample: Sample) -> Array:
        return np.append(sample.outputs.mean(), self.curve.values(sample) if self.curve else [])

    def influence(self, sample: Sample) -> Callable[[Array], Array]:
        return lambda outputs: outputs - sample.warp.origin

    def doubt(self, sample: Sample, spreads: Array) -> Doubt:
        own = super().doubt(sample, spreads)
        return own._replace(
            errors=np.append(own.errors, self.curve.doubt(sample, spreads).errors if self.curve else [])
        )

    def details(self, errors: Errors, sample: Sample, spreads: Array) -> dict[str, Any]:
        if not self.curve:
            return {}
        return self.curve.details(
            Errors(errors.values[1:], errors.sampling[1:], errors.surrogate[1:], errors.mesh[1:]), sample, spreads
        )


@dataclass(frozen=True)
class VarianceGoal(AverageGoal):
    """The output's variance, or its standard deviation."""

    margins: Sequence[Margin]
    is_root: bool

    def values(self, sample: Sample) -> Array:
        return np.array([sample.outputs.std() if self.is_root else sample.outputs.var()])

    def influence(self, sample: Sample) -> Callable[[Array], Array]:
        mean, divisor = sample.outputs.mean(), (2 * sample.outputs.std() or 1.0) if self.is_root else 1.0
        return lambda outputs: (outputs - mean) ** 2 / divisor


@dataclass(frozen=True)
class ShortfallGoal(AverageGoal):
    """The mean of the output beyond a quantile, in the form of Rockafellar and Uryasev (2000)."""

    margins: Sequence[Margin]
    share: float
    sign: float

    def tail(self) -> tuple[float, float] | None:
        return self.share, self.sign

    def _quantile(self, sample: Sample) -> float:
        return float(sample.warp.inverse(_quantiles(sample, np.array([self.share]), self.sign))[0])

    def values(self, sample: Sample) -> Array:
        return np.array([self._quantile(sample) + np.mean(sample.weights * self.influence(sample)(sample.outputs))])

    def influence(self, sample: Sample) -> Callable[[Array], Array]:
        quantile = self._quantile(sample)
        return lambda outputs: self.sign * np.minimum(self.sign * (outputs - quantile), 0.0) / self.share


def goal_of(problem: Problem) -> Goal:
    """Return the goal of a problem's quantity."""
    margins = [Margin(problem.output, math.nan, 1.0)]

    def of_curve(curve: quantities.Curve) -> QuantileGoal:
        return QuantileGoal(margins, np.array(probabilities_of(curve)), curve=curve)

    match quantity := problem.quantity:
        case quantities.Probability():
            own = problem.target.margins or [Margin(problem.output, quantity.threshold, quantity.sign)]
            return FailureGoal(own, bool(quantity.all), quantity.is_compound)
        case quantities.Quantile(probability=share):
            return QuantileGoal(margins, np.array([min(share, 1 - share)]), 1.0 if share <= 0.5 else -1.0)
        case quantities.Cdf():
            return of_curve(quantity)
        case quantities.Mean():
            return MeanGoal(margins, of_curve(quantity.cdf) if quantity.cdf else None)
        case quantities.ExpectedShortfall():
            return ShortfallGoal(margins, quantity.probability, 1.0 if quantity.tail == "lower" else -1.0)
    return VarianceGoal(margins, isinstance(quantity, quantities.StandardDeviation))
