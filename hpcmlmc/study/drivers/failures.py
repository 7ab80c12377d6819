"""Gathers a run's failing samples, whatever its method, as one weighted sample of the standard normals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcmlmc._types import Array, IntArray
from hpcmlmc.methods.multilevel.selective_refinement.indicators import FINE, IndicatorSampler
from hpcmlmc.methods.quantities import Probability
from hpcmlmc.methods.separable.samplers import Comparisons, Responses, named_inputs
from hpcmlmc.methods.subset.splitting import SplittingSampler
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime.controller import Controller
from hpcmlmc.runtime.failing_samples import INDEX, MARGIN, NORMALS, WEIGHT
from hpcmlmc.runtime.result import StandIns
from hpcmlmc.runtime.sampler import Sampler
from hpcmlmc.runtime.summary import Summary
from hpcmlmc.sampling import streams
from hpcmlmc.study.data_range.limits import effective_count

FEWEST_FAILURES = 10
"""The effective failures that shares must rest on. A judgement: at β = 3 they give a share of a half to about 0.15."""

# All these are judgements, which hold the work to some hundredths of a second.
_ENOUGH = 1024  # effective failures
_MOST_NORMALS = 2**22  # of all failures together
_CHEAP_GAP, _LONGEST_DRAW = 2**12, 2**20  # normals that cost less than another call, and the most in one call
_MOST_PAIRS, _FEWEST_CAPACITIES = 2**22, 128  # that are compared again
_ALIKE = 0.5  # the share of a level's failures in which a coarser level may differ, and still stand for it


@dataclass(frozen=True)
class Failures:
    """Samples that fail. Those of the finest level come first."""

    normals: Array  # (n, dimension)
    weights: Array
    margins: Array  # (m,), of those on the finest level
    finest_normals: Array  # (m, dimension there), which may be more than all the levels have
    clusters: IntArray  # equal for samples that are not independent
    levels: tuple[int, ...] = ()  # on which they fail, or none if an approximation has judged them
    stream: str = ""  # with a cluster's number, the address of a sample of the finest level

    @property
    def effective(self) -> float:
        """The number of independent, equally weighted failures that would say as much."""
        members = np.unique(self.clusters, return_inverse=True)[1]
        return effective_count(np.bincount(members, self.weights).astype(float))


def _first(weights: Array, dimension: int, wanted: float = _ENOUGH) -> int:
    """Return how many of some failures, in their order, are worth reading."""
    needed = math.ceil(wanted * len(weights) / max(effective_count(weights), 1.0))
    return min(needed, max(_MOST_NORMALS // max(dimension, 1), FEWEST_FAILURES))


def _normals_at(sampler: Sampler, model: Model, indices: IntArray) -> Array:
    """Draw the samples with these rising indices again, and those that lie close together in one call."""
    size = max(model.dimension(sampler.level), 1)
    cuts = (np.diff(indices) * size > _CHEAP_GAP) | (np.diff(indices * size // _LONGEST_DRAW) > 0)
    runs = np.split(indices, 1 + np.flatnonzero(cuts))
    return np.vstack([sampler.normals(model, int(run[0]), int(run[-1]) + 1)[run - run[0]] for run in runs])


def _level(sampler: Sampler) -> int:
    return sampler.state.level if isinstance(sampler, SplittingSampler) else sampler.level


def _of_stream(controller: Controller, sampler: Sampler, summary: Summary, wanted: float) -> Failures:
    model, level = controller.supply.model, _level(sampler)
    rows = summary.failing[: _first(summary.failing[:, WEIGHT], model.dimension(level), wanted)]
    indices, has_address = rows[:, INDEX].astype(np.int64), rows.shape[1] == NORMALS
    normals = _normals_at(sampler, model, indices) if has_address else rows[:, NORMALS:]
    weights = rows[:, WEIGHT] / rows[:, WEIGHT].max()
    weights *= weights.sum() / (weights**2).sum()  # so that each stream counts by its effective failures
    stream = controller.question.address_of(sampler) if has_address else ""
    return Failures(normals, weights, rows[:, MARGIN], normals, indices, (level,), stream)


def _joined(fine: Failures, coarse: Failures) -> Failures:
    return replace(
        fine,
        normals=np.vstack([fine.normals[:, : coarse.normals.shape[1]], coarse.normals]),
        weights=np.append(fine.weights, coarse.weights),
        clusters=np.append(fine.clusters, fine.clusters.max() + 1 + coarse.clusters),
        levels=(*coarse.levels, *fine.levels),
    )


def _differing(sampler: Sampler, summary: Summary, coarse: int) -> float:
    """Return the samples that fail on only one of a stream's level and a coarser one, over those that fail."""
    if not isinstance(sampler, IndicatorSampler) or coarse < sampler.first:
        return math.inf
    steps = range(coarse + 1, sampler.level + 1)
    return sum(summary[sampler.correction(level)].mean_square for level in steps) / summary[FINE].mean_square


def _of_levels(controller: Controller, listing: Sequence[tuple[Sampler, Summary]]) -> Failures:
    """Take the finest level's failures, and add a coarser level's where they are alike, or else are needed."""
    by_count = sorted(listing, key=lambda pair: effective_count(pair[1].failing[:, WEIGHT]))
    best = {_level(sampler): (sampler, summary) for sampler, summary in by_count}
    finest, *coarser = sorted(best, reverse=True)
    found, above, differing = _of_stream(controller, *best[finest], _ENOUGH), finest, 0.0
    for level in coarser:
        differing, above = differing + _differing(*best[above], level), level
        if (wanted := (_ENOUGH if differing < _ALIKE else 3 * FEWEST_FAILURES) - found.effective) < 1:
            break
        found = _joined(found, _of_stream(controller, *best[level], wanted))
    return found


def _of_pairs(controller: Controller, listing: Sequence[tuple[Comparisons, Summary]]) -> Failures | None:
    """Give each failing capacity of separable Monte Carlo one of the responses that it fails with, at random."""
    model, used = controller.supply.model, controller.accounting.streams.values()
    most = max(len(sampler.responses) for sampler, _ in listing)
    latest = [(sampler, summary) for sampler, summary in listing if len(sampler.responses) == most]
    job, listed = latest[0][0], np.vstack([summary.failing for _, summary in latest])
    count = min(_first(listed[:, WEIGHT], model.dimension(job.level)), max(_MOST_PAIRS // most, _FEWEST_CAPACITIES))
    indices = np.unique(listed[:, INDEX].astype(np.int64))[:count]
    split, inputs, normals = job.split(model), named_inputs(model), _normals_at(job, model, indices)
    cheap = inputs.only(split.cheap)
    columns = [inputs.labels.index(label) for label in cheap.labels]
    capacities = split.capacities(cheap.draw(normals[:, columns]))
    places = streams.uniforms(job.seed, "drivers", 0, len(indices), 1)[:, 0]
    rows = []
    for part in np.array_split(np.arange(len(indices)), math.ceil(len(indices) * most / _LONGEST_DRAW)):
        for column, margins in zip(part, split.margins(job.responses, capacities[part]).T, strict=True):
            if len(fails := np.flatnonzero(margins < 0)):
                rows.append((column, len(fails), row := fails[int(places[column] * len(fails))], margins[row]))
    if not rows:
        return None
    chosen, weights, responses, margins = map(np.array, zip(*rows, strict=True))
    sampler, solved = next((sampler, summary) for sampler, summary in used if isinstance(sampler, Responses))
    addresses, places = np.unique(np.flatnonzero(solved.values[0] == 0)[responses], return_inverse=True)
    both = _normals_at(sampler, model, addresses)[places]
    both[:, columns] = normals[chosen][:, columns]
    has_scatter = both.shape[1] > len(columns)
    return Failures(both, weights.astype(float), margins, both, places if has_scatter else chosen, (job.level,))


def _of_stand_ins(quantity: Probability, stand_ins: StandIns) -> Failures | None:
    normals, outputs, weights = stand_ins
    margins = quantity.margin(outputs)
    if not len(chosen := np.flatnonzero((margins < 0) & (weights > 0))):
        return None
    chosen = chosen[: _first(weights[chosen], normals.shape[1], 4 * _ENOUGH)]
    normals, weights = normals[chosen], weights[chosen] / weights[chosen].max()
    return Failures(normals, weights, margins[chosen], normals, np.arange(len(chosen)))


def failures_of(controller: Controller, quantity: Probability, stand_ins: StandIns | None) -> Failures | None:
    """Return the failures behind an answer, or None if it has met none. They are the same on any ranks."""
    if stand_ins:
        return _of_stand_ins(quantity, stand_ins)
    listing = [pair for pair in controller.accounting.streams.values() if pair[1].failing[:, WEIGHT].any()]
    if pairs := [(sampler, summary) for sampler, summary in listing if isinstance(sampler, Comparisons)]:
        return _of_pairs(controller, pairs)
    listing = [(sampler, summary) for sampler, summary in listing if not sampler.is_pilot]
    return _of_levels(controller, listing) if listing else None
