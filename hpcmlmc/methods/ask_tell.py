"""An algorithm that chooses its own points is written as a generator, which asks for the model's outputs there.

On a quick model such a coroutine runs whole on one worker. On a slow one the controller runs it, and spreads each
request over the workers. It gets the same answers either way, and from the run file after a restart.
"""

import hashlib
import math
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.normal_source import fingerprint
from hpcmlmc.methods.speed import SPREAD_SECONDS
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime import summary as rows
from hpcmlmc.runtime.jobs import Job
from hpcmlmc.runtime.sampler import Call, Rows, Runner, Sampler, Solve
from hpcmlmc.runtime.solves.batch import Digests, digests_of
from hpcmlmc.runtime.target import Target

_MOST_NORMALS = 2**20  # in one call of the model, which is 8 MB, as in the scheduler's blocks


@dataclass(frozen=True, eq=False)
class Points:
    """A request asks for outputs at `centres` (n, d), or at one centre with each of the `moves` (n, 4).

    A move is an axis, a step along it, a second axis, and a step along that.
    """

    level: int
    centres: Array
    call: Call = field(default_factory=Call)
    moves: Array | None = None
    gradient: bool = False  # asks for the model's own gradient at the one centre, in place of outputs
    conditions: int = 0  # asks for the margins (conditions, n) of a compound quantity with so many, in place of outputs

    @cached_property
    def identity(self) -> tuple[object, ...]:
        """What two requests share if they have the same answer. Run files know a round by it."""
        digest = fingerprint(self.centres, 0 if self.moves is None else self.moves)
        return self.level, self.call, self.gradient, digest, *([self.conditions] if self.conditions else [])

    def __len__(self) -> int:
        return len(self.centres if self.moves is None else self.moves)

    def normals(self, start: int, stop: int) -> Array:
        """Return the points from `start` to `stop`, as rows of standard normals."""
        if self.moves is None:
            return self.centres[start:stop]
        moves = self.moves[start:stop]
        points, each = np.repeat(self.centres, len(moves), axis=0), np.arange(len(moves))
        for axis, step in (moves.T[:2], moves.T[2:]):
            points[each, axis.astype(int)] += step
        return points

    def answer(self, solve: Solve, start: int, stop: int, first_index: int | None = None) -> Array:
        """Solve the points from `start` to `stop`, in pieces that fit in memory."""
        if self.gradient:
            return solve.gradient(self.level, self.centres, self.call).ravel()
        if (stop - start) * self.centres.shape[1] > _MOST_NORMALS and stop - start > 1:
            middle = (start + stop) // 2
            halves = (start, middle), (middle, stop)
            return np.concatenate([self.answer(solve, *half, first_index) for half in halves], axis=-1)
        indices = np.zeros(stop - start, int) if first_index is None else first_index + np.arange(start, stop)
        return (solve.margins if self.conditions else solve)(self.level, self.normals(start, stop), indices, self.call)


T = TypeVar("T")
Coroutine = Generator[list[Points], list[Array], T]


def ask(points: Points) -> Coroutine[Array]:
    """Yield one request, and return its answer."""
    return (yield [points])[0]


def _each_once(request: list[Points]) -> Coroutine[list[Array]]:
    """Ask for the answers to a request. Conditions that want the same points share their solves."""
    keys = [points.identity if points.conditions else place for place, points in enumerate(request)]
    distinct = dict(zip(keys, request, strict=True))
    answers = dict(zip(distinct, (yield list(distinct.values())), strict=True))
    return [answers[key] for key in keys]


def gather(coroutines: Iterable[Coroutine[T]]) -> Coroutine[list[T]]:
    """Run several coroutines in step, so that their requests share the rounds."""
    running = dict(enumerate(coroutines))
    answers: dict[int, Any] = dict.fromkeys(running)
    results: dict[int, T] = {}
    while True:
        asked = {}
        for number, answer in answers.items():
            try:
                asked[number] = running[number].send(answer)
            except StopIteration as end:
                results[number] = end.value
        if not asked:
            return [results[number] for number in running]
        given = iter((yield from _each_once([points for request in asked.values() for points in request])))
        answers = {number: [next(given) for _ in request] for number, request in asked.items()}


def counting_unsolved(coroutine: Coroutine[T]) -> Coroutine[tuple[T, int]]:
    """Run a coroutine, and return its result with the number of its points that the model could not solve."""
    unsolved = 0
    try:
        request = next(coroutine)
        while True:
            answers = yield request
            unsolved += sum(int(np.isnan(np.atleast_2d(answer)).any(axis=0).sum()) for answer in answers)
            request = coroutine.send(answers)
    except StopIteration as end:
        return end.value, unsolved


class Unaffordable(Exception):
    """A coroutine was broken off, before a request that its part of `max_solves` does not cover."""


@dataclass
class SolveMeter:
    """A meter holds the solves that some coroutines may still ask for."""

    left: float = math.inf

    def within(self, coroutine: Coroutine[T], keep: float = 0) -> Coroutine[T]:
        """Run a coroutine, or raise `Unaffordable` where it would leave fewer solves than those to `keep`."""
        if self.left == math.inf:
            return (yield from coroutine)
        try:
            request = next(coroutine)
            while (needed := sum(map(len, request))) <= self.left - keep:
                self.left -= needed
                request = coroutine.send((yield request))
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]
        raise Unaffordable


def if_limited(solves: float) -> tuple[int, ...]:
    """Return a limit on a `CoroutineCall`'s solves as its last argument. With no limit its name stays as it is."""
    return (int(solves),) if solves < math.inf else ()


def drive(coroutine: Coroutine[T], answer: Callable[[list[Points]], list[Array]]) -> T:
    """Run a coroutine to its end, with a function that answers each of its requests."""
    try:
        request = next(coroutine)
        while True:
            request = coroutine.send(answer(request))
    except StopIteration as end:
        return end.value  # type: ignore[no-any-return]


class _Round(Sampler):
    """This sampler solves the points of some requests, end to end. Any samples after them hold nothing.

    The stream is named after its points, and all its samples are kept.
    """

    summarised = 0
    is_pilot = True

    def __init__(self, requests: Sequence[Points]) -> None:
        self.requests, self.level = requests, max(points.level for points in requests)
        self.ends = np.cumsum([len(points) for points in requests]).tolist()
        self.keep = self.ends[-1]

    @cached_property
    def stream(self) -> str:
        return f"points-{_digest([points.identity for points in self.requests])}"

    @property
    def key(self) -> str:
        return self.stream

    def block_levels(self, model: Model) -> list[int]:
        return [self.level]

    @property
    def chooses_points(self) -> bool:
        return True

    def chosen_digests(self, model: Model) -> Digests:
        step = max(_MOST_NORMALS // self.requests[0].centres.shape[1], 1)
        return np.concatenate(
            [
                digests_of(p.level, p.normals(start, start + step)[:, : model.dimension(p.level)], p.call.variant)
                for p in self.requests
                for start in range(0, max(len(p), 1), step)
            ]
        )

    def expected_solves(self, model: Model, start: int, stop: int) -> Mapping[int, float]:
        return {self.level: max(min(stop, self.keep) - start, 0)}

    def _within(self, start: int, stop: int) -> Iterable[tuple[Points, int, int, int]]:
        for points, end in zip(self.requests, self.ends, strict=True):
            if (first := end - len(points)) < stop and start < end:
                yield points, max(start - first, 0), min(stop, end) - first, first

    def normals(self, model: Model, start: int, stop: int, target: Target | None = None) -> Array:
        return [points.normals(low, high) for points, low, high, _ in self._within(start, stop)][0]  # noqa: RUF015

    def run(self, solve: Solve, start: int, stop: int) -> Rows:
        alike = self.requests[0]
        width = alike.centres.shape[1] if alike.gradient else alike.conditions or 1
        values = np.full((width, stop - start), np.nan)
        for points, low, high, first in self._within(start, stop):
            found = points.answer(solve, low, high, first)
            values[:, first + low - start : first + high - start] = found.reshape(width, -1)
        return Rows(np.arange(start, stop), values)


@dataclass(frozen=True)
class CoroutineCall:
    """This call of a coroutine returns plain data, which a run file keeps.

    The `repr` of the arguments is part of the key. It must say all that the outcome depends on, and must not change
    between versions, so a class that is passed here writes its own.
    """

    label: str
    """The start of its name in run files, which must not change."""
    coroutine: Callable[..., Coroutine[Any]]
    arguments: tuple[Any, ...]

    @property
    def name(self) -> str:
        """The name under which a run file keeps the outcome."""
        return f"{self.label}-{_digest(self.arguments)}"

    def start(self) -> Coroutine[Any]:
        """Make the coroutine, ready for its first request."""
        return self.coroutine(*self.arguments)

    def run_whole(self, solve: Solve) -> Any:
        """Answer all its requests on this worker, and return its outcome."""
        return drive(self.start(), lambda request: [points.answer(solve, 0, len(points)) for points in request])


def _digest(thing: object) -> str:
    return hashlib.blake2b(repr(thing).encode(), digest_size=8).hexdigest()


@dataclass(frozen=True)
class Evaluator:
    """An evaluator runs coroutines on one level of a model."""

    runner: Runner
    level: int
    model: Model
    on_one_worker: bool = False
    target: Target | None = None  # in place of the quantity's own

    def calibrated(self, typical: int) -> tuple["Evaluator", float]:
        """Decide whether requests of a `typical` size stay on one worker, and solve the model at the medians.

        That solve is timed if the model can only guess its cost. The time is in the run file, so a restart agrees.
        """
        model = self.model
        origin = _Round([Points(self.level, np.zeros((1, model.dimension(self.level))))])
        summary = self.runner.sample({origin: 1}, target=self.target)[origin]
        slow = capabilities_of(model).guesses_cost and summary.work[[rows.SECONDS, rows.SET_UP]].sum() > SPREAD_SECONDS
        return replace(self, on_one_worker=not slow and typical * model.cost(self.level) < SPREAD_SECONDS), float(
            summary.values[0, 0]
        )

    def _answer(self, keep: float, request: list[Points]) -> list[Array]:
        kinds: dict[object, list[Points]] = {}
        for points in request:
            kinds.setdefault((points.level, points.gradient, points.conditions), []).append(points)
        rounds = [_Round(alike) for alike in kinds.values()]
        wanted: dict[Sampler, int] = {each: each.keep for each in rounds}
        if keep and self.runner.solves_needed(wanted, self.target) > self.runner.solves_left() - keep:
            raise Unaffordable
        summaries = self.runner.sample(wanted, target=self.target)
        answers = {
            id(points): summaries[each].values[:, end - len(points) : end]
            for each in rounds
            for points, end in zip(each.requests, each.ends, strict=True)
        }
        return [answers[id(points)] if points.conditions else answers[id(points)].ravel() for points in request]

    def spread(self, coroutine: Coroutine[T], share: float = 1.0) -> T:
        """Run a coroutine on the controller, and spread each of its requests over the workers.

        If it may take only a `share` of the solves that are left, it raises `Unaffordable` rather than take more.
        """
        left = self.runner.solves_left()
        keep = max((1 - share) * left, 0.5) if share < 1 and left < math.inf else 0.0
        return drive(coroutine, partial(self._answer, keep))

    def do(self, *calls: CoroutineCall) -> list[Any]:
        """Run coroutines side by side: each on one worker if the model is quick, and else spread over all."""
        if not self.on_one_worker:
            return self.spread(gather(call.start() for call in calls))
        level, seconds = self.level, self.model.cost(self.level)
        jobs = [Job(call.name, call.run_whole, seconds, level=level, solves_on=(level,)) for call in calls]
        summaries = self.runner.sample(dict.fromkeys(jobs, 1), target=self.target)
        return [job.outcome(summaries[job]) for job in jobs]
