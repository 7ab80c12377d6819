"""What a multilevel run expects to ask for, so that the idle workers of a large job can begin on it."""

import copy
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from hpcmlmc.methods.multilevel.allocation import OVERSHOOT
from hpcmlmc.methods.multilevel.estimate import MultilevelEstimate
from hpcmlmc.methods.multilevel.estimators.base import MultilevelEstimator, Stream, index_set_of
from hpcmlmc.methods.multilevel.forecast import forecast
from hpcmlmc.methods.samplers import CoupledSampler
from hpcmlmc.runtime.sampler import Planned, Sampler
from hpcmlmc.runtime.summary import Summary
from hpcmlmc.stats.normal import NOISE

# Judgements: the least and the most margin of the finest stream, since to fall short there costs its longest solve.
_FINEST_MARGIN = 1.02, 1.1
_MOST_NEW_LEVELS = 2  # a judgement: a forecast of finer ones rests on little, and their solves are long


class _NeedsWork(Exception):
    """An estimator cannot go on without these samples, such as a new level's screen."""

    def __init__(self, wanted: Mapping[Sampler, int]) -> None:
        self.wanted = wanted


class _NoWorkers:
    """Takes the place of the runner, so that looking ahead starts no round."""

    def sample(self, wanted: Mapping[Sampler, int], *_: object) -> None:
        """Raise what is wanted."""
        raise _NeedsWork(wanted)


def _apart(estimator: MultilevelEstimator) -> MultilevelEstimator:
    """Copy an estimator, so that nothing which it works out from samples in no fixed order can reach the answer."""
    unchanged = {id(each): each for each in (estimator.problem, estimator.model, estimator.options)}
    return copy.deepcopy(estimator, unchanged | {id(estimator.runner): _NoWorkers()})


def _last_bias(latest: MultilevelEstimate, finest: Planned, errors: float) -> float | None:
    """Predict the bias on the model's last level, with so many of the standard errors that it will have by then.

    Each correction's present noise is taken off, so that the best known one decides unless a finer one is plainly more.
    """
    estimator, ratio, sizes = latest.estimator, latest.ratio, []
    if finest.level < estimator.model.max_level or not latest.corrections:
        return None
    for level, (_, term) in enumerate(latest.corrections, latest.coarsest + 1):
        growth = ratio ** ((finest.level - level) * (1 - estimator.variance_order / 2))  # of its relative error
        final_error = growth * math.sqrt(term.variance / finest.samples)
        sizes.append(max(term.abs_mean - math.sqrt(term.estimator_variance), 0.0) + errors * final_error)
    return latest.bias_from(sizes) / ratio ** (finest.level - latest.finest)


def outlook(
    current: MultilevelEstimate, max_level: int, warmup: int, seen: Mapping[str, Summary]
) -> dict[Sampler, int]:
    """Forecast the run's last counts, from its latest estimate and the samples that have been `seen` since."""
    estimator, single, data = _apart(current.estimator), current.known_bias is not None, dict(current.data)
    max_level = min(max_level, current.finest + _MOST_NEW_LEVELS)
    wanted: dict[int, Mapping[Sampler, int]] = {}  # what must come before a level's stream
    samplers: dict[int, CoupledSampler] = {}
    for level in current.index_set if single else range(max_level + 1):
        try:
            sampler = samplers[level] = estimator.sampler(level, single or level == 0)
        except _NeedsWork as needs:
            wanted[level] = needs.wanted
            continue
        summary = seen.get(sampler.key)
        if summary and summary[0].count > max(data[level].summary.samples if level in data else 0, warmup - 1):
            data[level] = Stream(sampler, summary)

    index_set = current.index_set
    for levels in () if single else (index_set_of(current.scheme, n) for n in range(current.finest + 1, max_level + 1)):
        if set(levels) <= set(data) and data[levels[-1]].summary.samples >= data[index_set[-1]].summary.samples:
            index_set = levels
    latest = replace(current, estimator=estimator, data=data, index_set=index_set)
    predict = partial(forecast, latest, max_level, warmup, current.data)
    finest = predict()[-1]
    # The run will count one standard error in its bias, and the correction itself may turn out larger by another.
    plan, cautious = (predict(_last_bias(latest, finest, errors)) for errors in (1, 2))
    finest_margin = float(np.clip(cautious[-1].samples / plan[-1].samples, *_FINEST_MARGIN))

    most = min(estimator.most_samples, estimator.options.max_samples or estimator.most_samples)
    doubt = NOISE * max(term.variance_cv for term in latest.terms)
    found: dict[Sampler, int] = {}
    for stream in plan:
        margin = OVERSHOOT * (finest_margin if stream is plan[-1] else 1.0) / (1 + doubt)
        if stream.level in samplers:
            found[samplers[stream.level]] = int(min(stream.samples * (1.0 if estimator.draws.sobol else margin), most))
    for level in wanted.keys() & range(plan[-1].level + 1):
        found |= wanted[level]
    seconds = sum(s.samples * count * estimator.model.cost(n) for s in plan for n, count in s.solves.items())
    with suppress(_NeedsWork):
        found |= estimator.expected_checks(plan[-1].level, seconds)
    return found
