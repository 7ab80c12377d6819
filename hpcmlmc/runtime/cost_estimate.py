"""Runs the start of a method, and predicts the cost of the rest from what it measures."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from statistics import median_high
from typing import Any

import numpy as np

from hpcmlmc import _format as fmt
from hpcmlmc._types import Array
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.runtime import blocks
from hpcmlmc.runtime import summary as rows
from hpcmlmc.runtime.controller import Controller
from hpcmlmc.runtime.jobs import Job, compute
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.sampler import Assess, OutOfSolves, Planned, Sampler, Solve
from hpcmlmc.runtime.solves.batch import SolveBatch
from hpcmlmc.runtime.solves.table import Origin
from hpcmlmc.runtime.stopping import Stopped
from hpcmlmc.runtime.summary import Summary
from hpcmlmc.runtime.target import Target
from hpcmlmc.runtime.usage import Usage
from hpcmlmc.runtime.worker_times import WorkerTimes

_ROUGH = 0.15  # relative error of the estimate, above which a pilot may go on for longer
_OVERTIME = 120.0  # seconds up to which it does
_BARRIERS = 6  # that the rest of a run is taken to have


def _overhead(sampler: Sampler, start: int, size: int, solve: Solve) -> float:
    """Time three full-sized blocks of a cheap stream, and return the seconds per sample that are not in solves."""
    times = []
    for first in range(start, start + 3 * size, size):
        began, solving = time.perf_counter(), solve.seconds
        sampler.run(solve, first, first + size)
        times.append(time.perf_counter() - began - (solve.seconds - solving))
    return float(np.median(times)) / size


@dataclass(frozen=True)
class Prediction:
    """What a whole run is expected to need."""

    levels: list[dict[str, float]]  # each with its level, samples, solves, and seconds a solve
    cpu_seconds: float
    busy_seconds: float  # for which the ranks are not idle, with a core or without
    wall_seconds: float
    memory: float  # bytes a rank
    rough: bool  # whether the pilot saw too little for a firm forecast


def combined(predictions: list[Prediction], *, shares: bool) -> Prediction:
    """Predict a run of several quantities. If it `shares` its solves, each level takes the most that any one needs."""
    merge: Callable[[list[float]], float] = max if shares else sum
    levels = []
    for level in range(max(len(each.levels) for each in predictions)):
        rows = [each.levels[level] for each in predictions if level < len(each.levels)]
        levels.append(rows[-1] | {key: merge([row[key] for row in rows]) for key in ("samples", "solves")})
    costliest = max(predictions, key=lambda each: each.busy_seconds)
    own, whole = (sum(row["solves"] * row["seconds"] for row in table) for table in (costliest.levels, levels))
    growth = 1 + max(whole - own, 0.0) / costliest.busy_seconds if len(predictions) > 1 else 1.0
    return Prediction(
        levels,
        growth * costliest.cpu_seconds,
        growth * costliest.busy_seconds,
        growth * costliest.wall_seconds,
        max(each.memory for each in predictions),
        any(each.rough for each in predictions),
    )


@dataclass(frozen=True)
class _Spent:
    """The seconds that a pilot has taken."""

    wall: float
    cpu: float
    busy: float
    times: WorkerTimes

    @classmethod
    def of(cls, usage: Usage) -> "_Spent":
        """Take the figures as they are now."""
        return cls(usage.wall_seconds, usage.cpu_seconds, usage.busy, deepcopy(usage.times))


def _typical(seconds: Sequence[float]) -> float:
    """Take the upper median of the workers' times, since one that has done a job may have been set up by it."""
    return median_high(seconds) if seconds else 0.0


class _Enough(Exception):
    """Ends the method, since the pilot has used its time."""

    pass


class CostEstimator:
    """A `Runner` that ends a method before the first round that would overrun its time."""

    def __init__(self, controller: Controller, seconds: float, *, searches: bool = False) -> None:
        """A warm-up is always finished. If the method `searches` first, that is given up once its time has run out."""
        self._controller, self._seconds = controller, seconds
        self._search_seconds = max(seconds, _OVERTIME) if searches else math.inf
        self._model = controller.supply.model
        self._result = Result()
        self._forecast: Callable[[], list[Planned]] | None = None
        self._have: Counter[str] = Counter()
        self._streams: list[Planned] = []
        self._overheads: dict[str, float] = {}
        self._pilot = _Spent.of(controller.supply.usage)
        self._earlier = self._pilot.busy - self._pilot.times.set_up  # on other quantities, whose set-up serves this one
        self._round_began = self._pilot.wall
        self._job_slowness: float | None = None  # the measured over the declared time of the last jobs
        self._done = np.zeros((rows.WORK_ROWS, 0))

    def run(self, method: Callable[["CostEstimator"], Result]) -> Result:
        """Run the method until its time is up, and return the answer so far. With no forecast, raise `Stopped`."""
        supply, tick = self._controller.supply, self._controller.supply.tick

        def watch() -> None:
            tick()
            if (now := supply.usage.wall_seconds) - self._pilot.wall > self._search_seconds:
                share = supply.scheduler.share_done
                self._stop_a_long_search((now - self._round_began) * (1 / share - 1) if share > 0 else 0.0)

        supply.tick = watch
        try:
            self._result, self._forecast = method(self), None
        except (_Enough, OutOfSolves):
            self._streams = self._forecast() if self._forecast else []
        finally:
            supply.tick = tick
        self._pilot, self._done = _Spent.of(self._controller.supply.usage), self._controller.accounting.work()
        with suppress(OutOfSolves):
            self._probe()
        return self._result

    def _stop_a_long_search(self, ahead: float) -> None:
        """End a pilot that has no forecast, if the seconds `ahead` would take it past its time."""
        needed = self._controller.supply.usage.wall_seconds - self._pilot.wall + ahead
        if self._forecast is None and needed > self._search_seconds:
            raise Stopped(
                f"its method can forecast only after searching for failure, which would take at least "
                f"{fmt.duration(needed)} on these workers. Give a longer --pilot. Or set method.max_solves, and allow "
                "for that many solves at the time that `hpcmlmc solve` shows"
            )

    def publish(self, result: Result, forecast: Callable[[], list[Planned]] | None = None) -> None:
        """Keep the answer so far, and the method's forecast."""
        self._result, self._forecast = result, forecast or self._forecast
        self._controller.publish(result)

    def expect(self, counts: object) -> None:
        """Do nothing, since a pilot must not work ahead."""
        pass

    def remark(self, details: Mapping[str, Any]) -> None:
        """Pass some details on to the controller."""
        self._controller.remark(details)

    def attach(self, name: str, make: object) -> None:
        """Do nothing, since a pilot has no run file."""
        pass

    def kept_solves(self) -> Iterator[tuple[Origin, SolveBatch]]:
        """Yield the solves that the pilot has kept."""
        return self._controller.kept_solves()

    def solves_left(self) -> float:
        """Return the calls of the model that may still be made."""
        return self._controller.solves_left()

    def solves_needed(self, wanted: Mapping[Sampler, int], target: Target | None = None) -> float:
        """Return the calls that a round is expected to add."""
        return self._controller.solves_needed(wanted, target)

    @property
    def _is_rough(self) -> bool:
        return self._forecast is not None and not self._result.std_error <= _ROUGH * abs(self._result.estimate)

    def sample(
        self, wanted: Mapping[Sampler, int], assess: Assess | None = None, target: Target | None = None
    ) -> dict[Sampler, Summary]:
        """Pass a round on to the controller, unless it would overrun the pilot's time."""
        usage, busy = self._controller.supply.usage, self._controller.supply.usage.busy
        work = self._controller.accounting.work()
        declared = sum(max(n - self._have[s.key], 0) * s.cost(self._model) for s, n in wanted.items())
        ahead = declared * self._slowness(work, 0) / self._controller.supply.pool.workers
        limit = max(self._seconds, _OVERTIME) if self._is_rough else self._seconds
        if self._forecast and usage.wall_seconds + ahead > limit:
            raise _Enough
        # A declared time may be far off, and a job's is not that of a solve.
        is_measured = work[rows.TIMED].any() and not any(isinstance(step, Job) for step in wanted)
        self._stop_a_long_search(ahead if is_measured else 0.0)
        self._round_began = usage.wall_seconds
        summaries = self._controller.sample(wanted, assess, target)
        if usage.busy > busy and all(isinstance(job, Job) and job.is_charged and job.seconds for job in wanted):
            self._job_slowness = (usage.busy - busy) / sum(job.cost(self._model) for job in wanted)
        self._have |= Counter({sampler.key: summary.samples for sampler, summary in summaries.items()})
        return summaries

    def _slowness(self, work: Array, level: int) -> float:
        """Return the measured over the declared time, on this level or the nearest timed one below it."""
        timed = [n for n in range(work.shape[1]) if work[rows.TIMED, n]]
        nearest = max((n for n in timed if n <= level), default=min(timed, default=None))
        if nearest is None:
            return 1.0
        return float(work[rows.SECONDS, nearest] / work[rows.TIMED, nearest] / self._model.cost(nearest))

    def _seconds_of(self, step: Sampler, work: Array) -> float:
        """Predict the time of something that must be done before a stream can begin."""
        slowness = self._job_slowness if isinstance(step, Job) else None
        return step.cost(self._model) * (slowness or self._slowness(work, step.level))

    def _set_up(self, seconds: Array) -> Array:
        """Return the seconds that a worker's first call on each level takes beyond those of a solve.

        Past the pilot's levels they grow with the mesh. They do not grow from the first level that was solved on,
        whose time is also that of loading libraries and compiling.
        """
        calls, set_up, last = self._pilot.times.first_calls, np.zeros(len(seconds)), None
        dofs = capabilities_of(self._model).dofs or (lambda _: None)
        for level in range(len(seconds)):
            if level in calls:
                set_up[level], last = max(_typical(calls[level]) - seconds[level], 0.0), level
            elif last is not None:
                fine, coarse = (dofs(n) or self._model.cost(n) for n in (level, last))
                set_up[level] = set_up[last] * (fine / coarse if last > min(calls) else 1.0)
        return set_up

    def _probe(self) -> None:
        probes, work = {}, self._controller.accounting.work()
        for stream in self._streams:
            like, middle = stream.like, int(stream.samples / 2)
            size = blocks.block(middle, like.cost(self._model), self._model.dimension(like.level))
            if size >= 64 and size * like.cost(self._model) * self._slowness(work, 0) < 1:
                probes[like.key] = Job(
                    f"probe {like.key}",
                    partial(_overhead, like, (middle // size | 1) * size, size),
                    like.cost(self._model),
                    level=like.level,
                    solves_on=tuple(like.block_levels(self._model)),
                    samples_from=like.stream,
                )
        self._overheads = dict(zip(probes, compute(self._controller, *probes.values()), strict=True))

    def predict(self, ranks: int) -> Prediction:
        """Predict the whole run on this many ranks."""
        controller, model, done = self._controller, self._model, self._done
        usage, work = controller.supply.usage, controller.accounting.work()
        pilot, workers, had = self._pilot, max(ranks - 1, 1), controller.supply.pool.workers
        finest = max([done.shape[1] - 1, *(stream.level for stream in self._streams)])
        seconds = np.array([self._slowness(work, level) * model.cost(level) for level in range(finest + 1)])
        more = np.array([sum(s.more * s.solves.get(level, 0.0) for s in self._streams) for level in range(finest + 1)])
        solves = more + np.pad(done[rows.SOLVES], (0, finest + 1 - done.shape[1]))

        # Each worker loads the model, and sets itself up once on each level that it solves on.
        set_up, loading = self._set_up(seconds), _typical(pilot.times.loading)
        cold = np.minimum(solves, workers) - [len(pilot.times.first_calls.get(n, ())) for n in range(finest + 1)]
        serial = sum(self._seconds_of(step, work) for stream in self._streams for step in stream.first)
        spread = float(more @ seconds) + sum(s.more * self._overheads.get(s.like.key, 0.0) for s in self._streams)
        spread += sum(stream.more * stream.seconds for stream in self._streams)
        to_come = float(set_up @ cold) + loading * (workers - had) + serial + spread

        # A worker is busy without a core while it waits for a server, or for other programs on its node.
        on_core = pilot.times.cpu / pilot.busy if pilot.busy else 1.0
        start_up = max(pilot.cpu - pilot.times.cpu, 0.0) / (had + 1)
        cpu = pilot.cpu + on_core * (to_come - self._earlier) + start_up * (workers - had)
        busy = pilot.busy - self._earlier + to_come + start_up * (workers + 1)

        tails = 0.0  # at each barrier, workers wait for about half of the longest solve
        if self._streams and workers > 1:
            tails = _BARRIERS * float(seconds[solves >= 1].max(initial=0.0)) / 2
        wall = pilot.wall + sum(each.wall(workers, had) - each.wall(had, had) for each in pilot.times.rounds.values())
        wall += float(set_up[cold > 0].sum()) + serial + (spread - self._earlier) / workers + tails
        builds = (step.memory(model) for stream in self._streams for step in stream.first)
        memory = max(usage.memory, controller.supply.memory(finest, 1), *builds)

        samples = {s.level: s.samples for s in self._streams} or {r.level: r.samples for r in self._result.levels}
        samples = {
            n: samples.get(n) or next((samples[m] for m in sorted(samples) if m > n), 0)
            for n in range(finest + 1)
            if solves[n] or n in samples
        }
        levels = [
            {"level": n, "samples": math.ceil(samples.get(n, 0)), "solves": math.ceil(solves[n]), "seconds": seconds[n]}
            for n in range(finest + 1)
        ]
        return Prediction(levels, cpu, busy, max(wall, busy / (workers + 1)), memory, self._is_rough)
