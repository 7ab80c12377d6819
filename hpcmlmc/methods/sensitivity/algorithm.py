"""The adaptive loop for Sobol indices, which adds rows and levels until every index is within the tolerance."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.budget import Budget, EndsShort, out_of_solves
from hpcmlmc.methods.multilevel.allocation import MOST_BIAS
from hpcmlmc.methods.multilevel.error_budget import NEGLIGIBLE_BIAS
from hpcmlmc.methods.options import Problem, Sampling, usual_level
from hpcmlmc.methods.sensitivity import allocation
from hpcmlmc.methods.sensitivity.design import REPLICATES
from hpcmlmc.methods.sensitivity.estimate import IndexEstimate
from hpcmlmc.methods.sensitivity.streams import IndexStreams, RowCounts
from hpcmlmc.methods.sensitivity.terms import UNSEEN_ROWS
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.sampler import OutOfSolves, Runner

# These are judgements.
_GIVE_UP_POINTS = 1e4, 1e6  # the range in which a run that cannot believe its errors gives up
_NOISY_LEVELS = 3  # share the allowed bias, since it is judged from the last three corrections
_DOMINANT = 10  # an error this many times another leaves that one 0.5% of their root mean square
_BIAS_WORTH_A_LEVEL = 0.5  # of the sampling error, in a run that `max_solves` will end
_NO_TOLERANCE = 1e-12  # stands in for the tolerance of a run that only spends its budget


def least_level(problem: Problem) -> int:
    """Return the coarsest level on which a run may end. One correction may be small by chance, so it takes two."""
    return min(capabilities_of(problem.model).converges_from + 2, problem.model.max_level)


class IndexRun:
    """Samples all levels, or else one `level` whose `bias` is given."""

    def __init__(
        self, problem: Problem, options: Sampling, runner: Runner, level: int | None = None, bias: Array | float = 0.0
    ) -> None:
        self.options, self.budget = options, Budget(options.max_samples)
        self.streams = IndexStreams(problem, options, runner, level or 0)
        self.min_level = least_level(problem) if level is None else level
        self.max_level = problem.model.max_level if level is None else level
        self.tolerance = options.abs_tol or _NO_TOLERANCE
        self.current: IndexEstimate | None = None
        self.has_spent_its_budget = False
        self._known_bias = None if level is None else bias

    def first_rows(self) -> RowCounts:
        """Plan the warm-up of the levels that every run needs, or the least one if the budget is small."""
        levels = range(self.streams.coarsest, self.min_level + 1)
        rows = dict.fromkeys(levels, self.streams.first_rows)
        return rows if self.streams.fits(rows) else dict.fromkeys(levels, REPLICATES)

    def run(self) -> Result:
        """Return the indices, or those so far with the reasons why the run has ended short."""
        streams, rows = self.streams, self.first_rows()
        try:
            if not streams.fits(rows):
                least = sum(streams.points(rows).values())
                raise self._spent(rows, f"The indices of {len(streams.names)} inputs take at least {least:,} samples.")
            while True:
                streams.sample(rows)
                current = self.current = IndexEstimate(streams, self._known_bias)
                if current.steps and current.trend.evidence == "denied":
                    raise EndsShort(
                        'No finer level would help. For one level alone, use method.type = "mc" with a level.'
                    )
                if self._sampling_is_met(current) and self._bias_is_met(current):
                    return current.result("converged")
                outlook = self._targets(current), self._allowed_bias(current), self.max_level
                streams.runner.publish(current.result(), partial(allocation.forecast, current, *outlook))
                rows = self._next_rows(current)
        except EndsShort as stop:
            return self._short(stop)
        except OutOfSolves:
            self.has_spent_its_budget = True
            return self._short(out_of_solves(self.options.max_solves or 0))

    def _short(self, stop: EndsShort) -> Result:
        if self.current is None:
            return Result(tolerance=self.options.tolerance(0.0), state="short", warnings=stop.args)
        doubts = [doubt for doubt in self.current.doubts.values() if doubt not in stop.args[0]]
        return self.current.result("short", *stop.args, *doubts[:1])

    def _spent(self, wanted: RowCounts, *notes: str) -> EndsShort:
        """Make the exception for the budget that these rows do not fit."""
        self.has_spent_its_budget = True
        if self.streams.fits_solves(wanted):
            return self.budget.exhausted(*notes)
        return out_of_solves(self.options.max_solves or 0, *notes)

    def _allowed_bias(self, current: IndexEstimate) -> float:
        """Return the bias with which the run may end. On the last level it takes more, and sampling makes up for it."""
        share = math.sqrt(1 - self.options.theta)
        share = share if current.finest < self.max_level else max(share, MOST_BIAS)
        return self.tolerance * (share if current.shows_bias else min(share, NEGLIGIBLE_BIAS))

    def _bias_is_met(self, current: IndexEstimate) -> bool:
        return not current.biases.max() > self._allowed_bias(current)

    def _targets(self, current: IndexEstimate) -> Array:
        """Return the sampling variance that each index may have: what its bias leaves, or else the share `theta`."""
        biases = np.nan_to_num(current.biases)
        is_met = biases <= self._allowed_bias(current)
        return np.where(is_met, self.tolerance**2 - biases**2, self.options.theta * self.tolerance**2)

    def _sampling_is_met(self, current: IndexEstimate) -> bool:
        return not current.doubts and bool((current.std_errors**2 <= self._targets(current)).all())

    def _next_rows(self, current: IndexEstimate) -> RowCounts:
        streams, targets, allowed = self.streams, self._targets(current), self._allowed_bias(current)
        self._stop_if_futile(current)
        finer = streams.rows | {current.finest + 1: streams.first_rows}
        can_refine = current.finest < self.max_level
        if can_refine and self._level_pays_now(current) and streams.fits(finer):
            return finer
        if not self._sampling_is_met(current):
            doubled = {level: 2 * streams.rows[level] for level in current.doubts}
            return self._within_budget(streams.rows | (doubled or allocation.next_rows(current, targets)))
        if current.least_bias <= allowed and (noisy := current.noisy_levels(allowed / _NOISY_LEVELS)):
            return self._within_budget(streams.rows | {level: 2 * streams.rows[level] for level in noisy})
        if not can_refine:
            raise self._too_biased(current)
        if not streams.fits(finer):
            raise self._spent(finer)
        return finer

    def _level_pays_now(self, current: IndexEstimate) -> bool:
        """Say whether a finer level is needed whatever more rows may show, and is worth its part of `max_solves`."""
        if current.doubts or not current.least_bias > self._allowed_bias(current):
            return False
        is_large = current.least_bias > _BIAS_WORTH_A_LEVEL * current.std_errors.max()
        return is_large or not allocation.is_limited(current, self._targets(current))

    def _within_budget(self, wanted: RowCounts) -> RowCounts:
        streams = self.streams
        if (rows := streams.affordable(wanted)) != streams.rows:
            return rows
        if streams.fits(capped := {level: min(count, streams.most_rows) for level, count in wanted.items()}):
            points = streams.most_rows * streams.width
            raise EndsShort(f"This quantity keeps its samples, and can hold no more than {points:,} on a level.")
        raise self._spent(capped)

    def _stop_if_futile(self, current: IndexEstimate) -> None:
        """End a run that more samples would not help."""
        streams, options = self.streams, self.options
        if not options.abs_tol:
            return
        if current.rounding > self._allowed_bias(current) > 0 and current.rounding > current.biases.max() / 2:
            raise EndsShort("The output varies only in its last digits. Have the model subtract a typical value.")
        is_dwarfed = current.least_bias > _DOMINANT * max(self.tolerance, current.std_errors.max())
        if is_dwarfed and not current.doubts and current.finest == self.max_level:
            raise self._too_biased(current)
        for level, reason in current.doubts.items() if not options.max_solves else ():
            points, seconds = streams.rows[level] * streams.width, streams.seconds_a_row(level) / streams.width
            if points >= self.budget.give_up_samples(seconds, *_GIVE_UP_POINTS):
                self.budget.give_up(reason, points)
        if self.tolerance * streams.most_rows < UNSEEN_ROWS and not options.max_solves:
            self.budget.refuse(f"more than the {streams.most_rows * streams.width:,} samples that a level can hold")

    def _too_biased(self, current: IndexEstimate) -> EndsShort:
        if not current.shows_bias:
            return EndsShort(f"The levels up to {current.finest}, which is model.max_level, are not seen to converge.")
        bias = f"The bias on level {current.finest} is {current.biases.max():.3g}, which is too much for the tolerance"
        if not current.steps:
            return EndsShort(f"{bias}.")
        hint = "" if self.streams.model.error_ratio else ", or declare model.error_ratio if it is known"
        return EndsShort(f"{bias}, and there is no finer level. Raise model.max_level{hint}.")


def _with_note(result: Result, note: str) -> Result:
    return replace(result, warnings=(*result.warnings, note))


def _without_levels(problem: Problem, options: Sampling, runner: Runner) -> Result:
    """Spend a budget that is too small to compare levels on one of them, and say that its bias is unknown."""
    level = usual_level(problem.model, otherwise=least_level(problem))
    run = IndexRun(problem, options, runner, level, math.nan)
    result = run.run()
    if result.converged:
        budget = out_of_solves(options.max_solves) if options.max_solves else run.budget.exhausted()
        result = budget.applied_to(result)
    note = f"The budget is too small to compare levels, so these are level {level}'s indices, with an unknown bias."
    return _with_note(result, note) if run.current else result


def _on_all_levels(run: IndexRun) -> Result:
    streams = run.streams
    if run.max_level and not streams.fits(run.first_rows()):
        return _without_levels(streams.problem, streams.options, streams.runner)
    return run.run()


def multilevel_indices(problem: Problem, options: Sampling, runner: Runner) -> Result:
    """Estimate the indices of the levels' limit, as those of level 0 and a correction for each finer level."""
    return _on_all_levels(IndexRun(problem, options, runner))


def _with_fixed_count(problem: Problem, options: Sampling, runner: Runner, level: int) -> Result:
    """Estimate one level's indices from all the samples that the budgets allow."""
    run = IndexRun(problem, options, runner, level)
    result, current = run.run(), run.current
    if current and not current.is_constant and (run.has_spent_its_budget or result.converged):
        result = current.result("converged", *current.doubts.values())
    if problem.model.max_level:
        result.details["discretisation_bias"] = f"not included: the estimate is that of level {level}"
    return result


def one_level_indices(problem: Problem, options: Sampling, runner: Runner, level: int | None) -> Result:
    """Estimate the indices on one level. With a tolerance and no `level`, a multilevel run finds one and its bias."""
    if not options.abs_tol:
        usual = usual_level(problem.model, otherwise=least_level(problem))
        return _with_fixed_count(problem, options, runner, usual if level is None else level)
    if level is not None or not problem.model.max_level:
        return IndexRun(problem, options, runner, level or 0).run()
    search = IndexRun(problem, options, runner)
    found = _on_all_levels(search)
    if search.current is None:
        return found
    if not found.converged:
        return _with_note(found, "No level could be chosen, so this is the multilevel run that searched for one.")
    if options.max_samples:
        left = options.max_samples - sum(search.streams.points(search.streams.rows).values())
        options = options.model_copy(update={"max_samples": max(left, 1)})
    result = IndexRun(problem, options, runner, search.current.finest, search.current.biases).run()
    note = "Plain Monte Carlo could not meet the tolerance, so this is the multilevel run that chose its level."
    return result if result.converged else _with_note(found, note)
