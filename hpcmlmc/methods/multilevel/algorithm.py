"""Adaptive multilevel Monte Carlo: Algorithm 1 of Dodwell et al. (2021), which all sampling methods share."""

from hpcmlmc.methods.budget import EndsShort
from hpcmlmc.methods.multilevel import safeguards
from hpcmlmc.methods.multilevel.error_budget import ErrorBudget
from hpcmlmc.methods.multilevel.estimators.base import MultilevelEstimator, Scheme
from hpcmlmc.methods.multilevel.rounds import add_level, add_samples, double
from hpcmlmc.methods.multilevel.streams import SingleLevel, StreamSet
from hpcmlmc.runtime.result import Result


def mlmc(
    estimator: MultilevelEstimator, schemes: tuple[Scheme, ...] = ("all-levels",), single: SingleLevel | None = None
) -> Result:
    """Add samples and levels until both the sampling error and the bias are within their shares of the tolerance.

    The run starts with the first of the `schemes`, and changes to another if that promises to be cheaper. With `single`
    it samples that one level, which is plain Monte Carlo.
    """
    streams = StreamSet(estimator, schemes, single)
    try:
        next_round = streams.first_round()
        while True:
            current = streams.sample(next_round)
            errors = ErrorBudget(current, streams)  # eq. 6
            safeguards.stop_if_levels_diverge(errors)
            if errors.sampling_is_met and errors.bias_is_met:
                safeguards.stop_if_skipped_samples_matter(errors)
                return current.result("converged")
            streams.publish(current)

            if errors.needs_finer_level:  # eq. 19, even if the corrections are smaller than they seem
                next_round = add_level(current, streams)
            elif not errors.sampling_is_met:
                next_round = add_samples(errors)  # eq. 14
            elif noisy := safeguards.streams_that_blur_the_bias(errors):
                next_round = double(noisy, current, streams)
            else:
                safeguards.stop_if_out_of_levels(errors)
                next_round = add_level(current, streams)
            next_round = streams.within_sample_budget(next_round)
            safeguards.stop_if_out_of_samples(next_round, errors)
    except EndsShort as stop:
        return (
            streams.latest.result("short", *stop.args) if streams.latest else Result(state="short", warnings=stop.args)
        )
