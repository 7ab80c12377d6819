"""A control-variates estimate gives its errors, its result and its pictures."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcmlmc._pictures import Bars, Chart, Picture, Series
from hpcmlmc.methods.control_variates.folds import BlueEstimate, Fold, GroupFolds, pooled
from hpcmlmc.methods.one_level import interval_half_widths
from hpcmlmc.methods.quantities import Mean, Quantity, StandardDeviation
from hpcmlmc.runtime.result import Level, Result
from hpcmlmc.stats.blue import Group, unexplained, weighted_variance

_ORDINARY_KURTOSIS = 10  # a judgement, just above an exponential's 9: heavier tails make a variance unreliable
_SAMPLES_A_KURTOSIS = 6  # with which a variance is known to about 1/√6 = 40%
_EXACT_AGREEMENT = 1000  # a judgement: a control must equal the target in this many samples for that to be believed
_FEWEST_SOLVES = 36  # of a target with controls: they miss something that one sample in ten does in 2% of runs
_LEAST_OF_VARIANCE = 0.25  # a judgement: the share of a variance below which a smaller group has missed part of it
_SHOWN = 500  # points in a picture, which are enough to show a correlation
_ROUNDING = 1e-13  # a share of a variance that is only rounding: some hundreds of times the machine epsilon
_SIGNIFICANT = 3  # standard errors by which an estimated variance must be above zero to be used, by the usual rule


def order_of(quantity: Quantity) -> int:
    """Return 1 if the quantity rests on the mean, and 2 if it rests on the variance."""
    return 1 if isinstance(quantity, Mean) else 2


def _named(group: Group) -> str:
    return ", ".join(map(str, group))


@dataclass(frozen=True)
class ControlVariateEstimate:
    """This is the estimate of the quantity from the samples so far."""

    data: GroupFolds
    target: int
    quantity: Quantity
    seconds: Mapping[int, float]  # of a solve, by level
    solves: Mapping[int, int]  # by level, the pilot's included
    tried: tuple[Group, Fold]  # the pilot, which may have more levels

    @property
    def order(self) -> int:
        """The order of the statistic: 1 for the mean, and 2 for the variance."""
        return order_of(self.quantity)

    @cached_property
    def found(self) -> BlueEstimate:
        """The estimate of the statistic that the tolerance is about."""
        return BlueEstimate.of(self.data, self.target, self.order)

    @cached_property
    def other(self) -> BlueEstimate:
        """The estimate of the other statistic, of the mean and the variance."""
        return BlueEstimate.of(self.data, self.target, 2 if self.order == 1 else 1)

    @cached_property
    def pools(self) -> dict[Group, Fold]:
        """Each group's folds, pooled."""
        return {group: pooled(folds) for group, folds in self.data.items()}

    @property
    def target_group(self) -> Group:
        """The group that has the target and every control in use."""
        return next(iter(self.data))

    @property
    def _is_root(self) -> bool:
        return isinstance(self.quantity, StandardDeviation)

    @property
    def estimate(self) -> float:
        """The estimate of the quantity."""
        return math.sqrt(max(self.found.value, 0.0)) if self._is_root else self.found.value

    @property
    def slope(self) -> float:
        """The derivative of the quantity by the statistic, which is 1 except for a standard deviation."""
        size = max(self.found.value, self.found.std_error)
        return 0.5 / math.sqrt(size) if self._is_root and size else 1.0

    @property
    def std_error(self) -> float:
        """The standard error of the quantity."""
        return self.slope * self.found.std_error

    @property
    def inflated_error(self) -> float:
        """The standard error, with a margin for its own uncertainty."""
        return self.slope * math.sqrt(self.found.inflated_variances.sum())

    @cached_property
    def plain_variance(self) -> float:
        """The variance of one sample of plain Monte Carlo, for the same statistic."""
        moments, i = self.pools[self.target_group].moments, self.target_group.index(self.target)
        return float(moments.definite_scatter(self.order)[i, i]) * moments.count

    @cached_property
    def starved(self) -> list[Group]:
        """The groups of controls that have missed the rare samples which make a control's variance beside the target.

        Such a group seems to know its mean exactly, so it would get all the weight and no more samples.
        """
        first = self.pools[self.target_group].moments
        seen, found = dict(zip(self.target_group, first.covariance.diagonal(), strict=True)), []
        for group, pool in list(self.pools.items())[1:]:
            share = _LEAST_OF_VARIANCE if pool.moments.count < first.count else _ROUNDING
            if (pool.moments.covariance.diagonal() < [share * seen[level] for level in group]).any():
                found.append(group)
        return found

    def diagnostics(self) -> list[str]:
        """Give the first reason, if any, why the error cannot be believed yet. More solves may cure it."""
        n, residual = int(self.found.counts[0]), self.found.residuals[0]
        if not self.plain_variance:
            return ["The output was the same in every sample, so a rare change in it may have been missed."]
        if self.starved:
            return ["The controls' own samples are too few to have met the rare values that make their variance."]
        outputs = max(fold.moments.kurtosis.max() for fold in self.pools.values())
        covariance, i = self.pools[self.target_group].moments.covariance, self.target_group.index(self.target)
        rounding = _ROUNDING * covariance[i, i]
        differences = covariance[i, i] + covariance.diagonal() - 2 * covariance[i]
        if (np.delete(differences, i) < rounding).any() and n < min(_EXACT_AGREEMENT, self.found.counts.max()):
            return [f"A control has agreed with level {self.target} exactly, in too few samples to trust that."]
        exact = unexplained(self.target_group, covariance, self.target) < rounding
        kurtosis = max(outputs, 0.0 if exact else residual.kurtosis)
        if kurtosis > _ORDINARY_KURTOSIS and n < _SAMPLES_A_KURTOSIS * kurtosis:
            return [f"Rare samples make most of the variance, and level {self.target} has seen too few of them."]
        if len(self.target_group) > 1 and n < _FEWEST_SOLVES:
            return [f"With {n} solves on level {self.target}, a change of mode in one sample in ten may be unseen."]
        return []

    def _interval(self) -> tuple[float, float]:
        found = self.found
        if self.order == 1:  # whose long tail may be on either side
            reach = float(interval_half_widths(found.variance_cv).mean()) * found.std_error
            return found.value - reach, found.value + reach
        low, high = np.maximum(found.value + interval_half_widths(found.variance_cv) * [-1, 1] * found.std_error, 0.0)
        return (math.sqrt(low), math.sqrt(high)) if self._is_root else (float(low), float(high))

    def _best_known(self, level: int) -> tuple[Fold, int]:
        """Return the largest set of samples that has a level, and the level's place in it."""
        known = [pair for pair in (*self.pools.items(), self.tried) if level in pair[0]]
        group, fold = max(known, key=lambda pair: pair[1].moments.count)
        return fold, group.index(level)

    def _levels(self) -> tuple[Level, ...]:
        """Return rows as in a multilevel result: the first level's statistic, and then each one's difference."""
        moments = self.pools[self.target_group].moments
        rows, before, scatter = [], 0.0, moments.definite_scatter(self.order) * moments.count * self.slope**2
        for level, step in zip(
            self.target_group, np.eye(len(self.target_group)) - np.eye(len(self.target_group), k=-1), strict=True
        ):
            fold, place = self._best_known(level)
            own = float(fold.moments.statistics(self.order)[place]) ** (0.5 if self._is_root else 1)
            own = self.estimate if level == self.target else own
            samples = sum(pool.moments.count for group, pool in self.pools.items() if level in group)
            rows.append(Level(level, samples, 0, own - before, weighted_variance(step, scatter)))
            before = own
        return tuple(rows)

    def _beside_target(self, level: int) -> tuple[Fold, int, int]:
        """Return the samples that have both this level and the target, and the places of the two."""
        group, fold = (self.target_group, self.pools[self.target_group]) if level in self.target_group else self.tried
        return fold, group.index(level), group.index(self.target)

    def _controls(self) -> list[dict[str, Any]]:
        rows = []
        for level in (level for level in self.tried[0] if level != self.target):
            (fold, i, j), (most, place) = self._beside_target(level), self._best_known(level)
            rows.append(
                {
                    "control": level,
                    "used": level in self.target_group,
                    "correlation": float(fold.moments.correlation[i, j]),
                    "times_cheaper": self.seconds[self.target] / self.seconds[level],
                    "mean": float(most.moments.means[place]),
                    "weight": self.found.weights.get(level, 0.0),
                }
            )
        return rows

    @property
    def _analyses(self) -> dict[int, float]:
        """The cost of each level's solves, in those of the target."""
        return {level: n * self.seconds[level] / self.seconds[self.target] for level, n in self.solves.items()}

    @property
    def equivalent_analyses(self) -> float:
        """The whole cost, in solves of the target (Fina et al., 2025, eq. 33)."""
        return sum(self._analyses.values())

    @property
    def gain(self) -> float:
        """The cost of plain Monte Carlo at the same error, over this run's cost."""
        return self.plain_analyses / self.equivalent_analyses

    @property
    def plain_analyses(self) -> float:
        """The solves with which plain Monte Carlo would have the same error.

        The controls know the target's variance better than its few samples do.
        """
        known = self.order == 1 and self.other.value > _SIGNIFICANT * self.other.std_error
        variance = self.other.value if known else self.plain_variance
        return variance / self.found.std_error**2 if self.found.std_error else math.nan

    def result(self) -> Result:
        """Return the estimate as a result, with no state or tolerance yet."""
        mean, variance = (self.found, self.other) if self.order == 1 else (self.other, self.found)
        details: dict[str, Any] = {
            "mean": mean.value,
            "mean_error": mean.std_error,
            "variance": variance.value,
            "variance_error": variance.std_error,
        }
        if controls := self._controls():
            strongest = max(controls, key=lambda row: (row["used"], abs(row["correlation"])))
            details |= {"correlation": strongest["correlation"], "controls": controls}
        details |= {
            "equivalent_analyses": self.equivalent_analyses,
            "gain": self.gain,
            "groups": [
                {"solved_on": _named(group), "samples": int(count), "error": self.slope * math.sqrt(share)}
                for group, count, share in zip(self.data, self.found.counts, self.found.variances, strict=True)
            ],
        }
        return Result(self.estimate, self.std_error, 0.0, self._interval(), levels=self._levels(), details=details)

    def outputs(self) -> dict[str, Any]:
        """Return the target's kept outputs, for a report's histogram."""
        return {
            "level": self.target,
            "values": self.pools[self.target_group].kept[self.target_group.index(self.target)],
        }

    def pictures(self) -> list[Picture]:
        """Draw the target against each control, and the cost by level."""
        clouds = []
        for row in sorted(self._controls(), key=lambda row: (not row["used"], -abs(row["correlation"]))):
            fold, i, j = self._beside_target(row["control"])
            title = f"Correlation {row['correlation']:.5g}"
            if not row["used"]:
                title += ", not used"
            cloud = Series("", fold.kept[i, :_SHOWN], fold.kept[j, :_SHOWN], "cloud")
            clouds.append(Chart(title, f"Output on level {row['control']}", f"Output on level {self.target}", [cloud]))
        if not clouds or not self.found.std_error:
            return []
        shares = {f"Level {level}": 100 * own / self.plain_analyses for level, own in self._analyses.items()}
        cost = Bars(f"A gain of {self.gain:.3g}", "Cost (% of plain Monte Carlo's at this error)", shares)
        caption = "Each point is one sample, solved on two levels. The thinner the cloud, the better the control."
        if len(clouds) != 2:  # three panels abreast would be too narrow
            return [Picture("controls", caption, [*clouds, cost])]
        return [Picture("controls", caption, clouds), Picture("gain", "The pilot's solves are counted.", [cost])]
