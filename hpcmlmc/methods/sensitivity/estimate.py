"""The indices as they stand: the sum of the levels' terms, its errors, and the doubts about those."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.sensitivity.indices import result_of_indices
from hpcmlmc.methods.sensitivity.streams import IndexStreams
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.runtime.result import Level, Result, State
from hpcmlmc.stats.normal import NOISE
from hpcmlmc.stats.rates import error_ratio, observed_ratio, remaining_error, unless_contradicted
from hpcmlmc.stats.trend import NOT_CONVERGENT, RateEstimate, trend_of

# These are judgements, which are checked for coverage on the functions of `tests/sensitive.py`.
_ORDINARY_KURTOSIS = 10  # just above an exponential variable's 9
_ROWS_A_KURTOSIS = 16  # an event of probability p has a kurtosis of about 1/p, so a column has seen this many
_POINTS_A_KURTOSIS = 16  # the same for the steps between levels, in all columns together
_HIGH_KURTOSIS = 100  # the limit in the `mlmc_test` routine of Giles (2015)
_ENOUGH_TO_AGREE = 1000  # points, which miss a step in 0.3% of them once in 20 runs
_SIGNIFICANT = 4  # the standard errors from which a correction has a rate of its own
_BIAS_WORTH_A_WARNING = 0.01  # of the whole error
_NO_ROUNDING = 1e-12  # of an index, which is far below any sampling error

CONSTANT = "The output was the same in every sample, so it has no variance to share among the inputs."


class IndexEstimate:
    """Gives the indices from the designs so far. Arrays have the shape (2, inputs)."""

    def __init__(self, streams: IndexStreams, known_bias: Array | float | None) -> None:
        """A single level has no corrections to estimate its bias from, so it has a `known_bias`."""
        self.streams, self.terms, self._known_bias = streams, dict(streams.terms), known_bias
        self.finest, self._base = max(self.terms), capabilities_of(streams.model).converges_from
        self.values = np.sum([term.values for term in self.terms.values()], axis=0)
        self.variances = np.array([term.std_errors**2 for term in self.terms.values()])  # by level
        self.std_errors = np.sqrt(self.variances.sum(axis=0))
        rounding = max(term.resolution for term in self.terms.values()) ** 2  # which passes for an interaction
        self.rounding = rounding if rounding > _NO_ROUNDING else 0.0
        self.steps = [
            level for level in self.terms if level > min(self._base, self.finest - 1) and level > min(self.terms)
        ]

    @cached_property
    def trend(self) -> RateEstimate:
        """The rate at which the standardised output converges. No index moves by more than twice as much as it does."""
        model = self.streams.model
        if capabilities_of(model).diverges:
            return NOT_CONVERGENT
        regular = self.steps[1:] if self.streams.extrapolation and len(self.steps) > 1 else self.steps
        changes = [change for level in regular if (change := self.terms[level].change)]
        likely = error_ratio(changes, model.error_ratio, pathwise=True)
        trend = trend_of(changes, likely, model.error_ratio, self.streams.options.r)
        if trend.bias_bound == math.inf:
            return trend
        return RateEstimate.taken(min(max(trend.ratio, trend.bound_ratio), likely))

    @cached_property
    def _ratios(self) -> Array:
        """The trend's ratio for each index, or a slower one where its own last corrections clearly show that."""
        ratios = np.full(self.values.shape, self.trend.ratio)
        if len(last := [self.terms[level] for level in self.steps[-2:]]) == 2:
            is_clear = np.all([abs(term.values) > _SIGNIFICANT * term.std_errors for term in last], axis=0)
            for index in map(tuple, np.argwhere(is_clear & (last[0].values * last[1].values > 0))):
                own = observed_ratio([abs(term.values[index]) for term in last])
                ratios[index] = unless_contradicted(self.trend.ratio, own)
        return ratios

    def _remainder(self, sizes: Array) -> Array:
        """Return the bias that corrections of these sizes (steps, 2, inputs) would leave."""
        if self._known_bias is not None or not self.steps or self.finest == self._base == self.streams.model.max_level:
            return np.full(self.values.shape, 0.0 if self._known_bias is None else self._known_bias)
        found, r = np.zeros(self.values.shape), self.streams.options.r
        for ratio in np.unique(self._ratios):
            own = self._ratios == ratio
            found[own] = remaining_error(sizes[:, own], float(ratio), r, bool(self.streams.extrapolation))
        return found

    def _biases_with(self, errors: float) -> Array:
        terms = [self.terms[level] for level in self.steps]
        sizes = np.array([np.maximum(abs(term.values) + errors * term.std_errors, 0.0) for term in terms])
        return self._remainder(sizes)

    @cached_property
    def biases(self) -> Array:
        """The biases from corrections one standard error larger than seen, and from the outputs' rounding."""
        return np.asarray(self._biases_with(1) + self.rounding)

    @property
    def least_bias(self) -> float:
        """The largest bias if each correction were two standard errors smaller."""
        return float(self._biases_with(-NOISE).max())

    def noisy_levels(self, allowed: float) -> set[int]:
        """Find the levels whose sampling error alone puts more than `allowed` into a bias."""
        errors = np.array([self.terms[level].std_errors for level in self.steps])
        alone = np.eye(len(errors))[:, :, None, None] * errors
        return {level for level, own in zip(self.steps, alone, strict=True) if self._remainder(own).max() > allowed}

    @property
    def shows_bias(self) -> bool:
        """Whether the bias is given, or the corrections are seen to fall."""
        return not self.steps or self.trend.bounds_bias

    @property
    def is_constant(self) -> bool:
        """Whether the finest level's output has not varied, so that there are no indices."""
        return not self.terms[self.finest].output.variance

    @property
    def _kurtosis(self) -> float:
        return max(term.output.kurtosis for term in self.terms.values())

    @cached_property
    def doubts(self) -> dict[int, str]:
        """The levels whose errors cannot be believed yet, whatever their size, each with the reason."""
        if self.is_constant:
            return {level: CONSTANT for level, term in self.terms.items() if not term.output.variance}
        found, width = {}, self.streams.width
        for level, term in self.terms.items() if len(self.streams.names) > 1 else ():
            own, points = term.change.kurtosis if term.change else 0.0, term.rows * width
            if (self._kurtosis > _ORDINARY_KURTOSIS and term.rows < _ROWS_A_KURTOSIS * self._kurtosis) or (
                own > _ORDINARY_KURTOSIS and points < _POINTS_A_KURTOSIS * own
            ):
                found[level] = f"Rare samples make most of the variance, and level {level} has seen too few of them."
            elif term.levels_agree and not self.terms[level - 1].levels_agree and points < _ENOUGH_TO_AGREE:
                found[level] = (
                    f"Levels {level - 1} and {level} agree so far, but a rare difference may have been missed."
                )
        return found

    def _warnings(self) -> list[str]:
        model, found, bias = self.streams.model, [], float(self.biases.max())
        if len(names := self.streams.names) == 1:
            found.append(f"The model's only independent input is {names[0]}, so that causes all of the variance.")
        elif self._kurtosis > _HIGH_KURTOSIS:
            found.append(
                f"The output's kurtosis is {self._kurtosis:,.0f}: a few samples make most of its variance, so the "
                "errors may be understated. The indices of its logarithm would be better known."
            )
        if self.steps and self.finest <= self._base:
            found.append(f"Level {self.finest} refines no other level, so the bias leaves out its own error.")
        elif self.steps and bias > _BIAS_WORTH_A_WARNING * self.streams.options.tolerance(0.0):
            found += self.trend.warnings(bias, model.error_ratio)
            if self.finest == self._base + 1 == model.max_level and not model.error_ratio:
                found.append("The bias rests on one correction and an assumed rate. Raise model.max_level.")
        return found

    def _levels(self) -> tuple[Level, ...]:
        """Describe each level by its part in the largest total index."""
        streams, leader, rows = self.streams, int(self.values[1].argmax()), []
        for level, term in self.terms.items():
            points = sum(streams.points_on(level, term.rows).values())
            mean, error = float(term.values[1, leader]), float(term.std_errors[1, leader])
            rows.append(Level(level, points, 0, mean, error**2 * points))
        return tuple(rows)

    def result(self, state: State = "running", *reasons: str) -> Result:
        """Report the indices. The `reasons` for the state come first among the warnings."""
        streams, tolerance = self.streams, self.streams.options.tolerance(0.0)
        if self.is_constant:
            return Result(tolerance=tolerance, state=state, levels=self._levels(), warnings=reasons)
        result = result_of_indices(streams.names, self.values, self.std_errors, self.biases)
        plain_rows = self.terms[streams.coarsest].plain_variance / (float(self.std_errors.max()) ** 2 or math.inf)
        return replace(
            result,
            tolerance=tolerance,
            state=state,
            levels=self._levels(),
            warnings=(*reasons, *self._warnings()),
            details=result.details | ({"error_ratio": self.trend.ratio} if self.steps else {}),
            _plain_cost=plain_rows * streams.width * streams.model.cost(self.finest)
            if len(streams.names) > 1
            else math.nan,
        )
