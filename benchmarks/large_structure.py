"""The stiffened panel on many simulated workers, with each worker's set-up and the size of the messages counted."""

import time

import numpy as np

from benchmarks.measuring import figure
from benchmarks.scale import message_seconds
from benchmarks.simulation import Network, SimulatedPool, simulate
from hpcmlmc import Study
from hpcmlmc.runtime import worker
from hpcmlmc.runtime.summary import SOLVES
from tests.harness import CONFIGS

BYTES_A_SECOND = 1e9  # an assumption: that of 10 Gb Ethernet


def _timed(function, *args):
    began = time.process_time()
    return function(*args), time.process_time() - began


class MeasuredPool(SimulatedPool):
    """A task lasts the CPU time that it really takes on a warm model, and the set-up that its worker still lacks."""

    def __init__(self, model, workers, network):
        super().__init__(model, workers, network, charges_cpu=True)
        self._context, self._loading, self._set_up = None, 0.0, {}

    def _warm_up(self, task):
        """Measure the loading of the model, and the first solve's excess on each level up to the task's."""
        if self._context is None:
            self._context, self._loading = _timed(worker._unpack, task.context, worker._cache.contexts, 1)
        model, (sampler, _) = self._context.model, worker._unpack(task.sampler, worker._cache.samplers, 64)
        for level in sorted(set(range(sampler.level + 1)) - set(self._set_up)):
            points = np.random.default_rng(0).standard_normal((2, 1, model.dimension(level)))
            first, second = (_timed(model.evaluate, level, point)[1] for point in points)
            self._set_up[level] = max(first - second, 0.0)

    def perform(self, task, simulated):
        self._warm_up(task)
        reply, cpu = _timed(worker.perform, task)
        solves = np.atleast_1d(sum(summary.work[SOLVES] for _, _, summary, _ in reply.pieces))
        levels = set(np.flatnonzero(solves).tolist())
        if levels:  # the first solve of all also loads the libraries and the kernels, which level 0's figure holds
            levels.add(0)
        set_up = sum(self._set_up[level] for level in levels - simulated.levels)
        simulated.levels |= levels
        loading = 0.0 if task.context.digest in simulated.payloads else self._loading
        return reply, {"work": cpu, "set-up": set_up + loading}


def measure_stiffened(workers, seconds):
    """Simulate the shipped study, and return the outcome with the pool."""
    study = Study.from_file(CONFIGS / "stiffened.toml")
    pool = MeasuredPool(study._resolved.model, workers, Network(seconds, bytes_a_second=BYTES_A_SECOND))
    return simulate(study, pool), pool


def stiffened():
    """Run configs/stiffened.toml on 1,024 SIMULATED workers."""
    outcome, pool = measure_stiffened(1024, message_seconds())
    print(f"  {outcome.seconds:.1f} simulated seconds, {outcome.rounds} barriers, {outcome.tasks:,} tasks")
    figure("tasks that were sent again with a payload", pool.refused)
    figure("work", pool.seconds["work"], " core-seconds")
    figure("set-up", pool.seconds["set-up"], " core-seconds")
    figure("messages", pool.bytes / 1e6, " MB")
    figure("workers that the work could keep busy", pool.seconds["work"] / outcome.seconds)
