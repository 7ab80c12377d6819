"""Each quantity as a function of weighted samples of the output's logarithm, and where it is sensitive to errors."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from hpcmlmc._types import Array
from hpcmlmc.methods import quantities
from hpcmlmc.stats.normal import log_odds_interval, one_sided_bounds

BAND = 0.35
"""Standard deviations on each side of a threshold, within which full solves are made. A judgement: wide enough to show
how the correction changes with the output, and narrow enough for that change to be linear."""

_TINY, _EPSILON = 1e-300, 1e-16  # which keep a probability's normal score finite
_BINS = 8  # of the band, which get equal shares of the full solves


@dataclass(frozen=True)
class Tail:
    """The logarithms below a `threshold` if `sign` is 1, and those above it if it is −1."""

    threshold: float
    sign: float

    def holds(self, logs: Array) -> Array:
        """Return 1 for each logarithm that lies in the tail, and otherwise 0."""
        return np.asarray(self.sign * (logs - self.threshold) < 0, dtype=float)

    def band(self, logs: Array, weights: Array, spread: float) -> Array:
        """Return chances that cover the band around the threshold evenly, and follow the weights at each output."""
        place = np.floor(_BINS / 2 * (1 + (logs - self.threshold) / (BAND * spread)))
        inside, chances = (place >= 0) & (place < _BINS), np.zeros(len(logs))
        bins = place[inside].astype(int)
        chances[inside] = weights[inside] / np.bincount(bins, weights[inside])[bins]
        return chances


class Functional(ABC):
    """A quantity, of samples whose `weights` are the inputs' density over that which they were drawn from."""

    is_local = False
    """Whether only the outputs near one value matter."""
    is_linear = False
    """Whether it is the mean of some function of the output."""
    has_threshold = False
    """Whether the study gives that value, so that no sample need come to it."""

    @abstractmethod
    def value(self, logs: Array, weights: Array) -> float:
        """Estimate the quantity."""

    @abstractmethod
    def influences(self, logs: Array, weights: Array, spread: float) -> Array:
        """Return terms (n,) whose mean has the estimate's sampling error. `spread` is the logarithms' own."""

    @abstractmethod
    def chances(self, logs: Array, weights: Array, spread: float) -> Array:
        """Say how much each sample deserves a full solve: in proportion to what its error would do to the estimate."""

    @abstractmethod
    def plain_variance(self, mean: float, spread: float) -> tuple[float, float]:
        """Return roughly the quantity, and one plain sample's variance, if the logarithms were normal."""

    def variance_at(self, estimate: float, spread: float) -> float:
        """Return roughly one plain sample's variance, where the quantity has this value."""
        return self.plain_variance(math.log(estimate), spread)[1]

    def tail(self, logs: Array, weights: Array) -> Tail | None:
        """Return the tail that the quantity is about, if it has one."""
        return None

    def from_its_rarer_side(self, median: float) -> "Functional":
        """Return the same quantity, as that of a tail which does not hold the logarithms' median."""
        return self

    def straightened(self, value: float) -> float:
        """Return a function of the quantity that is nearly linear in a shift of all the logarithms."""
        return math.log(value)

    def unstraightened(self, straight: Array) -> Array:
        """Return the inverse of `straightened`."""
        return np.asarray(np.exp(straight))

    def centre(self, logs: Array, weights: Array, spread: float) -> float:
        """Return the logarithm at which a correction that is linear in it has its whole effect."""
        return float(np.average(logs, weights=self.chances(logs, weights, spread)))

    def interval(self, estimate: float, reach: float) -> tuple[float, float]:
        """Return the interval that reaches this far."""
        return estimate - reach, estimate + reach

    def bounds(self, estimate: float, std_error: float, bias: float) -> dict[str, float]:
        """Return the one-sided bounds that the quantity's result has, if any."""
        return {}


class MeanOf(Functional):
    """The output's mean."""

    is_linear = True

    def value(self, logs: Array, weights: Array) -> float:
        return float(np.average(np.exp(logs), weights=weights))

    def influences(self, logs: Array, weights: Array, spread: float) -> Array:
        return np.asarray(weights * (np.exp(logs) - self.value(logs, weights)))

    def chances(self, logs: Array, weights: Array, spread: float) -> Array:
        return np.asarray(weights * np.exp(logs))

    def plain_variance(self, mean: float, spread: float) -> tuple[float, float]:
        return math.exp(mean), (math.exp(mean) * spread) ** 2


@dataclass(frozen=True)
class ProbabilityOf(Functional):
    """The probability of the tail `event`, or of all but that tail."""

    event: Tail
    is_complement: bool = False
    is_local = is_linear = has_threshold = True

    def value(self, logs: Array, weights: Array) -> float:
        inside = float(np.mean(weights * self.event.holds(logs)))
        return 1 - inside if self.is_complement else inside

    def influences(self, logs: Array, weights: Array, spread: float) -> Array:
        return np.asarray(weights * self.event.holds(logs))

    def chances(self, logs: Array, weights: Array, spread: float) -> Array:
        return self.event.band(logs, weights, spread)

    def plain_variance(self, mean: float, spread: float) -> tuple[float, float]:
        inside = float(ndtr(self.event.sign * (self.event.threshold - mean) / spread))
        return 1 - inside if self.is_complement else inside, inside * (1 - inside)

    def variance_at(self, estimate: float, spread: float) -> float:
        return estimate * (1 - estimate)

    def tail(self, logs: Array, weights: Array) -> Tail:
        return self.event

    def from_its_rarer_side(self, median: float) -> Functional:
        if not self.event.holds(np.array(median)):
            return self
        return ProbabilityOf(Tail(self.event.threshold, -self.event.sign), not self.is_complement)

    def straightened(self, value: float) -> float:
        return float(ndtri(min(max(value, _TINY), 1 - _EPSILON)))

    def unstraightened(self, straight: Array) -> Array:
        return np.asarray(ndtr(straight))

    def centre(self, logs: Array, weights: Array, spread: float) -> float:
        return self.event.threshold

    def interval(self, estimate: float, reach: float) -> tuple[float, float]:
        return log_odds_interval(estimate, reach)


@dataclass(frozen=True)
class QuantileOf(Functional):
    """The output at which the tail on the side of `sign` has the probability `share`."""

    share: float
    sign: float
    is_local = True

    def tail(self, logs: Array, weights: Array) -> Tail:
        order = np.argsort(self.sign * logs, kind="stable")
        reached = (np.cumsum(weights[order]) - weights[order] / 2) / len(logs)
        return Tail(float(np.interp(self.share, reached, logs[order])), self.sign)

    def value(self, logs: Array, weights: Array) -> float:
        return math.exp(self.tail(logs, weights).threshold)

    def influences(self, logs: Array, weights: Array, spread: float) -> Array:
        tail, half_width = self.tail(logs, weights), BAND * spread / 2
        density = float(np.mean(weights * (np.abs(logs - tail.threshold) < half_width))) / (2 * half_width)
        return np.asarray(weights * tail.holds(logs) * math.exp(tail.threshold) / (density or math.nan))

    def chances(self, logs: Array, weights: Array, spread: float) -> Array:
        return self.tail(logs, weights).band(logs, weights, spread)

    def plain_variance(self, mean: float, spread: float) -> tuple[float, float]:
        value = math.exp(mean + self.sign * spread * float(ndtri(self.share)))
        density = math.exp(-(ndtri(self.share) ** 2) / 2) / math.sqrt(2 * math.pi)
        return value, self.share * (1 - self.share) * (value * spread / density) ** 2

    def centre(self, logs: Array, weights: Array, spread: float) -> float:
        return self.tail(logs, weights).threshold

    def bounds(self, estimate: float, std_error: float, bias: float) -> dict[str, float]:
        return one_sided_bounds(estimate, std_error, bias)


@dataclass(frozen=True)
class ShortfallOf(Functional):
    """The mean of the output beyond a quantile, in the form of Rockafellar and Uryasev (2000)."""

    quantile: QuantileOf

    def value(self, logs: Array, weights: Array) -> float:
        return self.quantile.value(logs, weights) + float(self.influences(logs, weights, math.nan).mean())

    def influences(self, logs: Array, weights: Array, spread: float) -> Array:
        tail = self.quantile.tail(logs, weights)
        return np.asarray(weights * tail.holds(logs) * (np.exp(logs) - math.exp(tail.threshold)) / self.quantile.share)

    def chances(self, logs: Array, weights: Array, spread: float) -> Array:
        return np.asarray(weights * self.quantile.tail(logs, weights).holds(logs) * np.exp(logs))

    def plain_variance(self, mean: float, spread: float) -> tuple[float, float]:
        return self.quantile.plain_variance(mean, spread)

    def tail(self, logs: Array, weights: Array) -> Tail:
        return self.quantile.tail(logs, weights)


def functional_of(quantity: quantities.Quantity) -> Functional | None:
    """Return the functional of a quantity, if it has one."""
    match quantity:
        case quantities.Mean() if not quantity.cdf:
            return MeanOf()
        case quantities.Probability() if not quantity.is_compound and quantity.threshold > 0:
            return ProbabilityOf(Tail(math.log(quantity.threshold), quantity.sign))
        case quantities.Quantile(probability=share):
            return QuantileOf(share, 1.0) if share <= 0.5 else QuantileOf(1 - share, -1.0)
        case quantities.ExpectedShortfall():
            return ShortfallOf(QuantileOf(quantity.probability, 1.0 if quantity.tail == "lower" else -1.0))
    return None
