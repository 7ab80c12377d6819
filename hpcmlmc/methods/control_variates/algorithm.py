"""A run of control variates chooses its controls from a pilot, and then samples until it meets the tolerance."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from hpcmlmc.methods.budget import MAX_SAMPLES, NOT_TOLD_FROM_ZERO, EndsShort, is_unresolved
from hpcmlmc.methods.control_variates.allocation import Allocation, Allocator, fewest_samples
from hpcmlmc.methods.control_variates.estimate import ControlVariateEstimate, order_of
from hpcmlmc.methods.control_variates.folds import FOLDS
from hpcmlmc.methods.control_variates.streams import Counts, GroupStreams
from hpcmlmc.methods.multilevel.allocation import constrained_allocation, damped_sample_count
from hpcmlmc.methods.multilevel.terms import Term
from hpcmlmc.methods.quantities import Mean
from hpcmlmc.runtime.blocks import round_up
from hpcmlmc.runtime.result import Result, State
from hpcmlmc.runtime.sampler import Planned

# All these are judgements. They trade the number of rounds against samples that turn out not to be needed.
_LONGEST_PILOT = 200  # samples a fold, beyond which the pilot does not grow
_PILOT_WASTE = 0.02  # the share of a run's cost that a longer pilot may spend on levels that seem to be of no use
_PILOT_GROWTH = 3  # in one round. The pilot stays below half of the target's planned samples
_OPENING_SHARE = 0.5  # of the planned counts, which is the most that the first round after the pilot takes
_BLIND_GROWTH = 4  # the most in one round that rests on the pilot alone, or on an estimate that may be zero
_WORTH_A_ROUND = 1.1  # the growth of some group for which the loosest tolerance is planned for first
_SUSPECT_GROWTH, _LEAST_GROWTH = 1.5, 1.05  # of the target's group, if its error is not believed or no group would grow
_GIVE_UP_SAMPLES = 1e3, 1e7  # the range in which a run with nothing to go by gives up, whatever a solve costs
_PLANNED_SOLVES, _PILOT_SOLVES = (
    0.8,
    0.1,
)  # the shares of what `max_solves` leaves, for an allocation and a longer pilot
_WELL_KNOWN = 0.2  # the relative error of a variance from which the samples that are needed can be foretold


class ControlVariatesRun:
    """This is one run of control variates, from its pilot to its result."""

    def __init__(self, streams: GroupStreams, *, has_candidates: bool) -> None:
        self.streams, self.options, self.budget, self.model = streams, streams.options, streams.budget, streams.model
        self.target, quantity = streams.target, streams.problem.quantity
        self.order, self.has_candidates = order_of(quantity), has_candidates
        self.remarks: list[str] = []
        if isinstance(quantity, Mean) and quantity.cdf is not None:
            self.remarks.append('There is no distribution function: quantity.cdf needs "mc" or "mlmc".')

    def run(self, fixed_counts: tuple[int, int] | None) -> Result:
        """Estimate the quantity with the given counts n and m, or else to the tolerance."""
        try:
            return self._fixed(*fixed_counts) if fixed_counts else self._adaptive()
        except EndsShort as stop:
            return stop.applied_to(self._result(self.streams.latest) if self.streams.latest else Result())

    def _fixed(self, samples: int, control_samples: int) -> Result:
        pilot = self.streams.pilot
        controls = tuple(level for level in pilot if level != self.target)
        n, m = math.ceil(samples / len(FOLDS)), math.ceil(control_samples / len(FOLDS))
        current = self.streams.sample({pilot: n, controls: m}, self._result)
        if current.std_error > self.options.tolerance(current.estimate):
            reason = "The tolerance is out of reach with method.samples and method.control_samples fixed."
            raise EndsShort(reason, *current.diagnostics())
        return self._result(current, "converged", *current.diagnostics())

    def _adaptive(self) -> Result:
        streams = self.streams
        current, allocation = self._pilot()
        if not allocation and self._is_converged(current):
            return self._result(current, "converged")
        counts = self._opening(allocation) if allocation else self._next_counts(current)
        while True:
            before = dict(streams.drawn)
            current = streams.sample(counts, self._result)
            streams.runner.publish(self._result(current), partial(self._forecast, current))
            if self._is_converged(current):
                return self._result(current, "converged")
            counts = self._next_counts(current)
            if streams.drawn == before and streams.affordable(counts) == before:
                raise self._exhausted(current)

    def _exhausted(self, current: ControlVariateEstimate) -> EndsShort:
        """Name the budget that is nearer to its end."""
        samples = len(FOLDS) * sum(self.streams.drawn.values())
        if self.streams.runner.solves_left() / len(self.streams.pilot) < self.budget.limit() - samples:
            return EndsShort(self.options.ran_out("ran out"), *current.diagnostics())
        return self.budget.exhausted(*current.diagnostics())

    def _target_variance(self, current: ControlVariateEstimate, margin: float) -> float:
        """Return the variance to plan a fold for, if the estimate is `margin` standard errors too small."""
        tolerance = self.options.tolerance(abs(current.estimate) + margin * current.std_error)
        return len(FOLDS) * (tolerance / current.slope) ** 2

    def _pilot(self) -> tuple[ControlVariateEstimate, Allocation | None]:
        """Solve on every candidate, and choose the controls. The pilot grows while that helps whatever the choice."""
        streams, pilot, count = self.streams, self.streams.pilot, fewest_samples(1, self.order)
        while True:
            before = streams.drawn.get(pilot)
            streams.sample({pilot: count}, self._result)
            count = streams.drawn[pilot]
            current = streams.sample({(self.target,): count}, self._result)  # the same samples, as plain Monte Carlo
            variance = self._target_variance(current, margin=1) if current.plain_variance else 0.0
            if not variance or self._meets_tolerance(current):
                return current, None
            moments = current.tried[1].moments
            covariance = moments.definite_scatter(self.order) * moments.count
            allocator = Allocator(pilot, self.target, covariance, current.seconds, count, self.order, variance)
            left = streams.runner.solves_left() / len(FOLDS)
            best = allocator.best(_PLANNED_SOLVES * left)
            streams.runner.publish(self._result(current), partial(streams.planned, best.groups, best.counts))
            unused = sum(current.seconds[level] for level in pilot if level not in best.groups[0])
            waste = (_PILOT_GROWTH - 1) * count * unused
            is_long = count == before or count > _LONGEST_PILOT or 2 * _PILOT_GROWTH * count > best.counts[0]
            is_long |= _PILOT_GROWTH * count * len(pilot) > _PILOT_SOLVES * left
            if len(pilot) == 1 or is_long or waste > _PILOT_WASTE * best.cost:
                break
            count *= _PILOT_GROWTH
        if len(best.groups) == 1 and self.has_candidates and (len(pilot) == 1 or len(allocator.best().groups) > 1):
            self.remarks.append("Controls would take more than method.max_solves, so this is plain Monte Carlo.")
        elif len(pilot) == 1:
            self.remarks.append(f"No level is cheaper than level {self.target}, so this is plain Monte Carlo.")
        elif len(best.groups) == 1:
            self.remarks.append("No control pays for its cost, so this is plain Monte Carlo.")
        return current, best

    def _opening(self, allocation: Allocation) -> Counts:
        """Return the first counts after the pilot, which go part of the way in the allocation's proportions."""
        share = min(_OPENING_SHARE, _BLIND_GROWTH * self.streams.drawn[self.streams.pilot] / allocation.counts[0])
        least = [fewest_samples(len(set(group) - {self.target}), self.order) for group in allocation.groups]
        counts = np.maximum(np.ceil(share * allocation.counts), least).astype(int).tolist()
        return dict(zip(allocation.groups, counts, strict=True))

    def _diagnostics(self, current: ControlVariateEstimate) -> list[str]:
        return current.diagnostics() if self.model.dimension(self.target) else []

    def _meets_tolerance(self, current: ControlVariateEstimate) -> bool:
        return current.inflated_error <= self.options.tolerance(current.estimate)

    def _is_converged(self, current: ControlVariateEstimate) -> bool:
        return self._meets_tolerance(current) and not self._diagnostics(current)

    def _optimal_counts(self, current: ControlVariateEstimate, margin: float) -> list[float]:
        """Allocate by the variances that the weights leave in the folds that they were not fitted to."""
        have = np.array([self.streams.count(group) for group in current.data])
        costs = np.array([sum(current.seconds[level] for level in group) for group in current.data])
        variances, target = len(FOLDS) * current.found.inflated_variances * have, self._target_variance(current, margin)
        return list(constrained_allocation(variances, costs, have, target) if target > 0 else have)

    def _give_up_if_spent(self, current: ControlVariateEstimate, reason: str) -> None:
        samples = int(sum(current.found.counts))
        most_solves = self.budget.give_up_samples(self.model.cost(self.target), *_GIVE_UP_SAMPLES)
        if current.equivalent_analyses > most_solves or samples > _GIVE_UP_SAMPLES[1]:
            self.budget.give_up(reason, samples)

    def _next_counts(self, current: ControlVariateEstimate) -> Counts:
        """Return the next round's counts, or raise `EndsShort` if there is no point in another round."""
        diagnostics = self._diagnostics(current)
        unresolved = is_unresolved(self.options.rel_tol, current.estimate, current.std_error)
        if diagnostics or unresolved:
            self._give_up_if_spent(current, diagnostics[0] if diagnostics else NOT_TOLD_FROM_ZERO)

        have = {group: self.streams.count(group) for group in current.data}
        for margin in (2, 0):  # a relative tolerance rests on a noisy estimate, so the loosest is planned for first
            optimal, counts = self._optimal_counts(current, margin), {}
            if current.found.variance_cv < _WELL_KNOWN and not unresolved:
                self.budget.refuse_above(len(FOLDS) * sum(optimal))
            for (group, has), need, variance_cv in zip(have.items(), optimal, current.found.variance_cvs, strict=True):
                damped = damped_sample_count(has, need, Term(has, 0, 0, 0, 0, 0, variance_cv))
                counts[group] = min(damped, _BLIND_GROWTH * has if unresolved else MAX_SAMPLES)
            if any(counts[group] > _WORTH_A_ROUND * has for group, has in have.items()):
                break
        if current.starved:
            counts |= {group: max(counts[group], _BLIND_GROWTH * have[group]) for group in current.starved}
        elif diagnostics or counts == have:
            group, growth = current.target_group, _SUSPECT_GROWTH if diagnostics else _LEAST_GROWTH
            counts[group] = max(counts[group], round_up(growth * have[group]))
        return counts

    def _forecast(self, current: ControlVariateEstimate) -> list[Planned]:
        return self.streams.planned(list(current.data), self._optimal_counts(current, margin=0))

    def _result(self, current: ControlVariateEstimate, state: State = "running", *reasons: str) -> Result:
        result, warnings = current.result(), (*reasons, *self.remarks)
        if len(current.target_group) > 1 and any(summary.unsolved for summary in self.streams.summaries.values()):
            warnings += (
                "The controls stand in for the samples that were left out. So this is not the answer for the samples "
                'that can be solved, and the error leaves out the difference. For that answer, use "mc" with a level.',
            )
        return replace(
            result,
            state=state,
            tolerance=self.options.tolerance(current.estimate),
            warnings=warnings,
            details=result.details | self.options.scope(self.model),
            _plain_cost=current.plain_analyses * self.model.cost(self.target),
        )
