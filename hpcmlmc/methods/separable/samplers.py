"""Separable Monte Carlo has three streams: responses, capacities, and the comparisons of the two."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from hpcmlmc._errors import SolveError
from hpcmlmc._types import Array, BoolArray
from hpcmlmc.methods.normal_source import fingerprint
from hpcmlmc.methods.speed import LARGE_BATCH_SECONDS
from hpcmlmc.models.capabilities import Capabilities, HasCapabilities, capabilities_of
from hpcmlmc.models.protocol import Model
from hpcmlmc.models.split import Event, Split, least_product
from hpcmlmc.runtime import failing_samples
from hpcmlmc.runtime.blocks import round_up
from hpcmlmc.runtime.sampler import Call, Rows, Sampler, Solve
from hpcmlmc.runtime.solver_errors import UnsolvedSample
from hpcmlmc.runtime.summary import Summary
from hpcmlmc.runtime.target import Target
from hpcmlmc.sampling import streams
from hpcmlmc.sampling.inputs import Inputs
from hpcmlmc.stats.pairs import Pairs, column_powers

MOST_RESPONSES = 2**19  # a judgement: every worker holds them all
_CHUNK = 2**14  # capacities that are held at once, as in the scheduler's largest block
_SLICE = 0.25  # declared seconds, as in the scheduler's shortest block
_MOST_SLICES = 4096  # a judgement: enough for a large job's workers to share
_MOST_ROW_COUNTS = 2**21  # which one stream of comparisons stores. A judgement, to keep run files small
_FEWEST_SLICES = 32  # a judgement: these are allowed however many responses there are
_SPANS_AN_OCTAVE = 8  # that a stream with large batches stores for each doubling of its length
_POWERS = 5  # the sums that `column_powers` gives


def named_inputs(model: Model) -> Inputs:
    """Return the inputs of a model that can be split, which always has them by name."""
    inputs = capabilities_of(model).inputs
    assert inputs
    return inputs


def _has_nan(features: Array) -> BoolArray:
    """Say which samples have a feature that is NaN. An infinite one is real, and the limit state gives it its side."""
    return np.asarray(np.isnan(features.reshape(len(features), -1)).any(axis=1))


class _CapacityModel:
    """This stands in for the cheap side behind the policy for unsolved samples, which expects one number per sample.

    Its one input is a sample's place in `normals`, and it sets the sample's features aside.
    """

    def __init__(self, function: Callable[[Array], Array], normals: Array) -> None:
        self._function, self._normals = function, normals
        self._found = np.empty(0)

    def dimension(self, level: int) -> int:
        """Return 1, for the sample's place."""
        return 1

    def evaluate(self, level: int, places: Array) -> Array:
        """Compute and keep these samples' features. Return NaN for those that have a NaN, and 0 for the others."""
        chosen = places[:, 0].astype(int)
        features = self._function(self._normals[chosen])
        if not self._found.size:
            self._found = np.empty((len(self._normals), *features.shape[1:]))
        self._found[chosen] = features
        return np.where(_has_nan(features), np.nan, 0.0)

    def solve(self, solve: Solve, tally: Literal["failures", "nothing"], level: int, start: int) -> tuple[Array, Array]:
        """Return each sample's state (0, NaN if skipped, infinite if counted), and the features of those with 0."""
        places = np.arange(len(self._normals))
        states = solve.through(self, tally)(level, places[:, None].astype(float), start + places)
        return states, self._found[states == 0] if self._found.size else self._found


class _ResponseModel(HasCapabilities):
    """This stands in for the model, with its normals. Its outputs are a response's features, so that they are kept."""

    def __init__(self, model: Model, split: Split) -> None:
        self._model, self._split, self._inputs = model, split, named_inputs(model)
        self._means = self._inputs.means()

    def declare(self) -> Capabilities:
        one_at_a_time = capabilities_of(self._model).one_at_a_time
        return Capabilities(evaluate_together=self.evaluate, one_at_a_time=one_at_a_time, inputs=self._inputs)

    def dimension(self, level: int) -> int:
        """Return the model's own."""
        return self._model.dimension(level)

    @property
    def call(self) -> Call:
        """The call that holds the cheap inputs at their means, so that the kept solves show them there."""
        fixed: list[tuple[str, float]] = []
        for name in filter(self._inputs.is_random, self._split.cheap):
            mean = self._means[name][0]
            fixed += (
                [(f"{name}[{i}]", float(x)) for i, x in enumerate(mean)] if np.ndim(mean) else [(name, float(mean))]
            )
        return Call(fixed=tuple(fixed))

    def evaluate(self, level: int, normals: Array, group: Any = None) -> dict[str, Array]:
        """Solve the costly side."""
        split, means = self._split, self._means
        values = self._inputs.draw(normals, level) | {n: means[n].repeat(len(normals), axis=0) for n in split.cheap}
        found = split.together(values, group) if group is not None and split.together else split.responses(values)
        if split.margins is not least_product and len(solved := found[~_has_nan(found)]):
            _require_numbers(split.margins(solved, split.capacities(means)), "every cheap input at its mean")
        return {"response": found.reshape(len(normals), -1)}


@dataclass(frozen=True, eq=False)
class SplitSampler(Sampler):
    """The samplers of a model that is split into responses and capacities share this."""

    seed: int
    level: int
    event: Event
    regroup: bool

    @property
    def tag(self) -> str:
        """The stream's name, and whether the load is on the capacities' side."""
        return f"{self.stream} regrouped" if self.regroup else self.stream

    def split(self, model: Model) -> Split:
        """Return the model's two sides, for this level and event."""
        split = capabilities_of(model).split
        assert split
        return split(self.level, self.event, self.regroup)

    def block_levels(self, model: Model) -> list[int]:
        return []

    def has_large_batches(self, model: Model) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class Responses(SplitSampler):
    """This samples the costly side. Its rows are a sample's state (see `_CapacityModel.solve`) and its features."""

    keep = MOST_RESPONSES
    summarised = 1

    @property
    def stream(self) -> str:
        return f"response-{self.level}"

    @property
    def key(self) -> str:
        return self.tag

    def block_levels(self, model: Model) -> list[int]:
        return [self.level]

    def has_large_batches(self, model: Model) -> bool:
        return model.cost(self.level) <= LARGE_BATCH_SECONDS

    def normals(self, model: Model, start: int, stop: int, target: Target | None = None) -> Array:
        return streams.normals(self.seed, self.stream, start, stop, model.dimension(self.level))

    def weights(self, model: Model, start: int, stop: int) -> float:
        return 1.0

    def run(self, solve: Solve, start: int, stop: int) -> Rows:
        split, indices = self.split(solve.model), np.arange(start, stop)
        model, names = _ResponseModel(solve.model, split), [f"response[{i}]" for i in range(math.prod(split.shape))]
        side = solve.through(model, "solves", kept_as=f"{self.tag} {split.responses_of}")
        features = side.outputs(self.level, self.normals(solve.model, start, stop), indices, names, model.call)
        unsolved = _has_nan(features.T)
        states = side.counted(np.where(unsolved, np.nan, 0.0))
        return Rows(indices, np.vstack([states, np.where(unsolved, 0.0, features)]))


def _require_numbers(margins: Array, beside: str) -> None:
    if np.isnan(margins).any():
        raise SolveError(f"the limit state is not a number for it, with {beside}.")


@dataclass(frozen=True, eq=False)
class Capacities(SplitSampler):
    """This samples the cheap side. Its one row is a sample's state.

    Comparisons may draw a capacity many times, so this stream accounts for those that cannot be solved.
    """

    responses: Array  # (n, *shape), of the solves that succeeded
    keep = 0

    @property
    def stream(self) -> str:
        return f"capacity-{self.level}"

    @property
    def key(self) -> str:
        return self.tag

    def cost(self, model: Model) -> float:
        return self.split(model).capacity_seconds

    def spent(self, model: Model, summary: Summary) -> float:
        return summary.samples * self.cost(model)

    def _cheap(self, model: Model) -> Inputs:
        return named_inputs(model).only(self.split(model).cheap)

    def normals(self, model: Model, start: int, stop: int, target: Target | None = None) -> Array:
        labels, own = named_inputs(model).labels, self._cheap(model).labels
        normals = np.zeros((stop - start, model.dimension(self.level)))
        normals[:, list(map(labels.index, own))] = streams.normals(self.seed, self.stream, start, stop, len(own))
        return normals

    def chunks(
        self, solve: Solve, tally: Literal["failures", "nothing"], start: int, stop: int
    ) -> Iterator[tuple[int, Array, Array]]:
        """Yield each chunk's first index, its states, and the features of its solved samples."""
        split, inputs = self.split(solve.model), self._cheap(solve.model)

        def capacities(normals: Array) -> Array:
            found = split.capacities(inputs.draw(normals))
            if split.margins is not least_product and len(self.responses) and not np.isnan(found).any():
                _require_numbers(split.margins(self.responses[:1], found), "the first response")
            return found

        for first in range(start, stop, _CHUNK):
            normals = streams.normals(self.seed, self.stream, first, min(first + _CHUNK, stop), inputs.dimension())
            yield first, *_CapacityModel(capacities, normals).solve(solve, tally, self.level, first)

    def run(self, solve: Solve, start: int, stop: int) -> Rows:
        states = [states for _, states, _ in self.chunks(solve, "failures", start, stop)]
        return Rows(np.arange(start, stop), np.concatenate(states)[None])


@dataclass(frozen=True, eq=False)
class Comparisons(Capacities):
    """This compares all responses with a range of capacities. A sample is one of `slices` equal parts of it.

    Its rows are the number of unsolved capacities, `column_powers`, and then the failures of each response.
    """

    counted_responses: int  # further responses, whose solves failed and count as failures of the structure
    first: int
    last: int
    slices: int

    @property
    def cohort(self) -> int:  # type: ignore[override]
        """The capacities in one slice."""
        return (self.last - self.first) // self.slices

    @property
    def is_pilot(self) -> bool:
        return True  # since its capacities have their own accounts

    @property
    def key(self) -> str:
        sizes = f"{self.first} to {self.last} in {self.slices}"
        return f"comparisons {self.tag} {sizes} with {fingerprint(self.responses, self.counted_responses)}"

    def cost(self, model: Model) -> float:
        return float(comparing_seconds(self.split(model), len(self.responses), self.last - self.first)) / self.slices

    def compare(self, solve: Solve, start: int, stop: int) -> tuple[Pairs, int, Array]:
        """Compare the responses with these capacities.

        Return the counts, the number of unsolved capacities, and those that fail, each weighted by how often.
        """
        from hpcmlmc.methods.separable.comparing import UndefinedMargin, count_failures

        split, n = self.split(solve.model), len(self.responses)
        rows, powers, unsolved = np.zeros(n + self.counted_responses), np.zeros(_POWERS), 0
        failing = failing_samples.NONE
        for first, states, capacities in self.chunks(solve, "nothing", start, stop):
            solved, counted = np.flatnonzero(states == 0), int(np.isinf(states).sum())
            columns = np.full(len(solved) + counted, float(len(rows)))
            try:
                own = count_failures(split, self.responses, capacities) if len(solved) else (0, 0)
            except UndefinedMargin as pair:
                reason = (
                    f"the limit state is not a number for it with one of the responses, {self.responses[pair.row]}. "
                    "No policy covers a single pair: have the limit state say whether such a pair fails."
                )
                raise UnsolvedSample(first + int(solved[pair.column]), self.level, reason) from None
            columns[: len(solved)] = own[1] + self.counted_responses
            rows[:n] += own[0] + counted
            rows[n:] += len(columns)
            powers, unsolved = powers + column_powers(columns), unsolved + len(states) - len(solved)
            counts = columns[: len(solved)] - self.counted_responses
            listed = failing_samples.failing_among(first + solved, counts, -counts)
            failing = failing_samples.thinned(np.vstack([failing, listed]))
        return Pairs(rows, powers), unsolved, failing

    def run(self, solve: Solve, start: int, stop: int) -> Rows:
        edges = [self.first + (self.last - self.first) * i // self.slices for i in range(start, stop + 1)]
        found = [self.compare(solve, *ends) for ends in pairwise(edges)]
        values = np.array([np.r_[unsolved, pairs.powers, pairs.row_counts] for pairs, unsolved, _ in found]).T
        failing = failing_samples.thinned(np.vstack([listed for _, _, listed in found]))
        return Rows(np.arange(start, stop), values, failing=failing)

    @staticmethod
    def read(summary: Summary) -> tuple[Pairs, int]:
        """Return the counts of all slices so far, and the number of unsolved capacities."""
        totals = np.rint(summary.moments.table[1] * summary.samples)
        return Pairs(totals[1 + _POWERS :], totals[1 : 1 + _POWERS]), int(totals[0])


@dataclass(frozen=True, eq=False)
class Bootstrap(Comparisons):
    """Each sample is the estimate from resampled responses, against as many new capacities as the range has."""

    @property
    def stream(self) -> str:
        return f"bootstrap-{self.level}"

    def has_large_batches(self, model: Model) -> bool:
        return False

    def run(self, solve: Solve, start: int, stop: int) -> Rows:
        estimates, m = [], self.last - self.first
        for index in range(start, stop):
            pairs = self.compare(solve, index * m, (index + 1) * m)[0]
            n = pairs.shape[0]
            drawn = (n * streams.uniforms(self.seed, "resampling", index, index + 1, n)[0]).astype(int)
            estimates.append(pairs.row_counts[drawn].mean() / max(pairs.shape[1], 1))
        return Rows(np.arange(start, stop), np.array([estimates]))


def comparing_seconds(split: Split, responses: Any, capacities: Any) -> Any:
    """Return the declared time to draw these capacities and compare each with these responses."""
    return capacities * (split.capacity_seconds + responses * split.comparison_seconds)


def slices_for(split: Split, responses: int, capacities: int) -> int:
    """Choose enough slices to share among many workers, but not so many that their stored counts grow large."""
    octaves = _MOST_ROW_COUNTS // (_SPANS_AN_OCTAVE * max(responses, 1))
    most = min(_FEWEST_SLICES << min(octaves, _MOST_SLICES.bit_length()), _MOST_SLICES)
    return round_up(min(comparing_seconds(split, responses, capacities) / _SLICE, most), large_batches=True)
