"""The real method and scheduler on simulated workers: tasks are really done, and only the clock is made up."""

import heapq
import itertools
import math
import pickle
import time
from collections import Counter
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import numpy as np

from hpcmlmc.runtime.executors.pool import Pool
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.summary import SOLVES
from hpcmlmc.runtime.worker import Reply, perform
from hpcmlmc.study.running import RunSegment, execute


@dataclass(frozen=True)
class Network:
    """What a task and its reply cost on their way."""

    message_seconds: float = 0.0  # of the controller, for both
    latency: float = 2e-3
    bytes_a_second: float = math.inf  # through the controller, which does nothing else meanwhile


@dataclass
class SimulatedWorker:
    """What one worker has received, and the levels that it has set up."""

    payloads: set = field(default_factory=set)
    levels: set = field(default_factory=set)


class SimulatedPool(Pool):
    """A task lasts its solves' declared cost. The controller handles one message at a time.

    As under MPI, a task goes to the worker that has been idle for the shortest time. With `charges_cpu`, the controller
    takes at least its real CPU time, which includes the method's and all planning.
    """

    kind = "simulated"

    def __init__(self, model, workers, network, charges_cpu=False):
        super().__init__(Executor(), workers)
        self.may_work_ahead = True
        self._model, self._network, self._charges_cpu = model, network, charges_cpu
        self._clock, self._order, self._finishing = 0.0, itertools.count(), []
        self._idle, self._payloads = [SimulatedWorker() for _ in range(workers)], {}
        self._cpu = time.process_time()
        self.seconds = Counter()  # of all workers, by what they were spent on
        self.tasks = self.bytes = 0
        self.refused = 0  # the tasks that came to a worker without a payload that it lacked

    def now(self):
        return self._clock

    def perform(self, task, worker):
        """Do a task, and return its reply with the seconds that it takes this worker, by what they are spent on."""
        reply = perform(task)
        solves = np.atleast_1d(sum(summary.work[SOLVES] for _, _, summary, _ in reply.pieces))
        return reply, {"work": sum(count * self._model.cost(level) for level, count in enumerate(solves))}

    def _control(self, message):
        """Let the controller's time pass, for a message or for none."""
        seconds = 0.0 if message is None else self._network.message_seconds / 2
        self._clock += max(seconds, time.process_time() - self._cpu if self._charges_cpu else 0.0)
        if message is not None and self._network.bytes_a_second < math.inf:
            self.bytes += (size := len(pickle.dumps(message)))
            self._clock += size / self._network.bytes_a_second

    def _work(self, task, worker):
        self._payloads |= {each.digest: each for each in (task.context, task.sampler) if each.data is not None}
        has = {each.digest for each in (task.context, task.sampler) if each.data or each.digest in worker.payloads}
        if len(has) < 2:
            self.refused += 1
            return Reply(task.start, lacking=True)
        whole = {"context": self._payloads[task.context.digest], "sampler": self._payloads[task.sampler.digest]}
        reply, durations = self.perform(replace(task, seconds=math.inf, **whole), worker)
        worker.payloads |= has
        self.seconds.update(durations)
        reply.busy = sum(durations.values())
        return reply

    def submit(self, tasks, tag):
        (task,) = tasks
        self._control(task)
        reply = self._work(task, worker := self._idle.pop())
        self.tasks += 1
        self.pending[number := next(self._order)] = tag
        heapq.heappush(self._finishing, (self._clock + self._network.latency + reply.busy, number, reply, worker))
        self._cpu = time.process_time()

    def collect(self, timeout):
        if self._finishing[0][0] > self._clock + timeout:
            self._control(None)
            self._clock, self._cpu = self._clock + timeout, time.process_time()
            return None
        end, number, reply, worker = heapq.heappop(self._finishing)
        self._clock = max(self._clock, end)
        self._control(reply)
        self._idle.append(worker)
        self._cpu = time.process_time()
        return self.pending.pop(number), [reply]


@dataclass
class Outcome:
    """A simulated run's result, and how it used its workers."""

    result: Result
    seconds: float  # until the last worker has finished, whether or not its task was needed
    busy: float  # the share of the workers' time in solves that the result counts
    wasted: float  # the share in work ahead that the method never asked for
    tasks: int
    rounds: int


def simulate(study, pool):
    """Run a study on simulated workers."""
    rounds = []

    def method(estimation, controller):
        result = estimation.run(controller)
        rounds.append(controller.supply.usage.rounds)
        return result

    result = execute(study, pool, RunSegment(), method).result
    pool.drain(math.inf)
    useful = sum(row.solves * study._resolved.model.cost(row.level) for row in result.levels)
    whole = pool.workers * pool.now()
    return Outcome(result, pool.now(), useful / whole, (pool.seconds["work"] - useful) / whole, pool.tasks, rounds[0])
