"""Adaptive multilevel Monte Carlo: Algorithm 1 of Dodwell et al. (2021), which all sampling methods share."""

from hpcmlmc.methods.budget import EndsShort, out_of_solves
from hpcmlmc.methods.multilevel import fixed_count, safeguards, solve_limit
from hpcmlmc.methods.multilevel.error_budget import ErrorBudget
from hpcmlmc.methods.multilevel.estimators.base import MultilevelEstimator, Scheme
from hpcmlmc.methods.multilevel.rounds import add_level, add_samples, double
from hpcmlmc.methods.multilevel.streams import Round, SingleLevel, StreamSet
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.sampler import OutOfSolves


def mlmc(
    estimator: MultilevelEstimator,
    schemes: tuple[Scheme, ...] = ("all-levels",),
    single: SingleLevel | None = None,
    reserve: float = 0.0,
) -> Result:
    """Add samples and levels until both the sampling error and the bias are within their shares of the tolerance.

    The run starts with the first of the `schemes`, and changes to another if that promises to be cheaper. With `single`
    it samples that one level, which is plain Monte Carlo. It leaves a `reserve` of `max_solves` unspent.
    """
    streams = StreamSet(estimator, schemes, single, reserve)
    if not streams.can_compare_levels:
        return fixed_count.without_levels(estimator)
    try:
        next_round = streams.first_round()
        while True:
            current = streams.sample(next_round)
            errors = ErrorBudget(current, streams)  # eq. 6
            safeguards.stop_if_levels_diverge(errors)
            is_met = errors.sampling_is_met and errors.bias_is_met
            warm_up = solve_limit.rest_of_warm_up(errors) if is_met else None
            if is_met and not warm_up:
                safeguards.stop_if_skipped_samples_matter(errors)
                return current.result("converged")
            streams.publish(current)
            next_round = streams.within_sample_budget(warm_up or _next_round(errors))
            safeguards.stop_if_out_of_samples(next_round, errors)
    except EndsShort as stop:
        return _short(streams, stop)
    except OutOfSolves:
        doubts = ErrorBudget(streams.latest, streams).diagnostics.values() if streams.latest else ()
        return _short(streams, out_of_solves(estimator.options.max_solves or 0, *list(doubts)[:1]))
    finally:
        estimator.runner.expect(None)


def _next_round(errors: ErrorBudget) -> Round:
    current, streams = errors.current, errors.streams
    if limited := solve_limit.round_for_least_error(errors):
        return limited
    if errors.needs_finer_level:  # eq. 19, even if the corrections are smaller than they seem
        return add_level(current, streams)
    if not errors.sampling_is_met:
        return add_samples(errors)  # eq. 14
    if noisy := safeguards.streams_that_blur_the_bias(errors):
        return double(noisy, current, streams)
    safeguards.stop_if_out_of_levels(errors)
    return add_level(current, streams)


def _short(streams: StreamSet, stop: EndsShort) -> Result:
    if streams.latest is None:
        return Result(state="short", warnings=(*stop.args, fixed_count.NO_ESTIMATE))
    return streams.latest.result("short", *stop.args)
