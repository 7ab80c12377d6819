"""These safeguards add what Algorithm 1 lacks for real models: ways to end short, and a test that a bias is real."""

from typing import NoReturn

from hpcmlmc.methods.budget import NOT_TOLD_FROM_ZERO, EndsShort
from hpcmlmc.methods.multilevel.error_budget import NEGLIGIBLE_BIAS, ErrorBudget
from hpcmlmc.methods.multilevel.streams import Round

_NOISY_STREAMS = 3  # share the allowed bias, since it is judged from the last three corrections
_DOMINANT = 10  # an error this many times another leaves that one 0.5% of their root mean square
_SETBACK = 2  # a judgement: an error this many times the least so far is a new level's, with its few samples
_GROWTH = 1.5  # a judgement: noise seldom makes a correction this many times the one before


def stop_if_levels_diverge(errors: ErrorBudget) -> None:
    """End a run on a model that declares that its levels have no limit, once it has shown their corrections."""
    current, streams = errors.current, errors.streams
    if current.finest >= streams.min_level and not streams.single and current.trend.evidence == "denied":
        raise EndsShort('No finer level would help. To estimate one level alone, use method.type = "mc" with a level.')


def stop_if_skipped_samples_matter(errors: ErrorBudget) -> None:
    """End a run whose error is small only because it leaves out the samples on which the model failed."""
    current = errors.current
    if current.estimator.unknown_part(current.data, current.index_set, current.estimate) > errors.tolerance:
        raise EndsShort("The skipped samples could move the estimate by more than the tolerance.")


def streams_that_blur_the_bias(errors: ErrorBudget) -> set[int]:
    """Find the streams whose noise may be all that makes the bias too large.

    More samples on them cost less than a new level.
    """
    if errors.streams.single:  # whose bias is given, and has no corrections behind it
        return set()
    current = errors.current
    is_flat = current.trend.evidence == "flat" and not current.least_bias <= NEGLIGIBLE_BIAS * errors.tolerance
    if current.least_bias <= errors.bias_share(errors.tolerance) and not is_flat:
        return current.noisy_streams(errors.allowed_bias / _NOISY_STREAMS)
    return set()


def stop_if_out_of_levels(errors: ErrorBudget) -> None:
    """End a run whose bias is too large on the model's finest level."""
    if not errors.can_refine:
        _stop_for_bias(errors)


def stop_if_bias_dwarfs_sampling(errors: ErrorBudget) -> None:
    """End a run on the finest level early, if more samples would not change its error."""
    current = errors.current
    dwarfs_tolerance = current.least_bias > _DOMINANT * errors.loosest_tolerance > 0
    if not errors.can_refine and dwarfs_tolerance and current.inflated_error < current.least_bias / _DOMINANT:
        _stop_for_bias(errors)


def _stop_for_bias(errors: ErrorBudget) -> NoReturn:
    current, estimator = errors.current, errors.current.estimator
    if errors.streams.single and estimator.options.max_solves:
        raise EndsShort(
            f"The bias on level {current.finest} may be {current.bias:.3g}, which is too much for the tolerance, and "
            "the solves (method.max_solves) were too few to find a better level."
        )
    sizes = [term.abs_mean for _, term in current.corrections[estimator.base :]]
    if len(sizes) > 1 and sizes[-1] > _GROWTH * sizes[-2] > 0:
        raise EndsShort(
            f"The corrections grow, to {sizes[-1]:.3g} on the last level. Do the levels go from coarse to fine?"
        )
    if not current.shows_bias:
        raise EndsShort(f"The levels up to {current.finest}, which is model.max_level, are not seen to converge.")
    hint = "" if estimator.model.error_ratio else ", or declare model.error_ratio if it is known"
    raise EndsShort(
        f"The bias on level {current.finest} is {current.bias:.3g}, which is too much for the tolerance, and there is "
        f"no finer level. Raise model.max_level{hint}."
    )


def stop_if_nothing_is_seen(errors: ErrorBudget) -> None:
    """End a run without a budget that has sampled for long, and still has no estimate or error to plan from."""
    current, streams, reasons = errors.current, errors.streams, list(errors.diagnostics.values())
    if errors.is_unresolved:
        reasons.append(NOT_TOLD_FROM_ZERO)
    judged = current.index_set[0]
    if current.std_error > _SETBACK * streams.least_error:  # then the stream that has raised it must have its turn
        judged = max(zip((term.estimator_variance for term in current.terms), current.index_set, strict=True))[1]
    spent = max(streams.count(level) for level in errors.diagnostics or [judged])
    if reasons and spent >= streams.give_up_samples:
        streams.budget.give_up(reasons[0], spent)


def stop_if_out_of_reach(needed: float, errors: ErrorBudget) -> None:
    """End a run without a budget that is sure to need more samples than any machine could take."""
    if errors.current.terms[0].is_well_known and not errors.is_unresolved:
        errors.streams.budget.refuse_above(needed)


def stop_if_out_of_samples(next_round: Round, errors: ErrorBudget) -> None:
    """End a run if its budget has cut the next round down to nothing."""
    streams, counts = errors.streams, next_round.counts
    if min(counts.values()) >= 2 and any(count > streams.count(level) for level, count in counts.items()):
        return
    notes, most = list(errors.diagnostics.values())[:1], max(counts.values())
    if most >= streams.estimator.most_samples:
        raise EndsShort(f"This quantity keeps its samples, and can hold no more than {most:,} on a level.", *notes)
    raise streams.budget.exhausted(*notes)
