"""The cost of checkpoints that hold many kept solves."""

import tempfile
import time
from itertools import product
from pathlib import Path
from unittest.mock import patch

from benchmarks.measuring import figure
from benchmarks.simulation import Network, SimulatedPool
from hpcmlmc import Study
from hpcmlmc.runtime.solves import log
from hpcmlmc.study.running import RunSegment, execute
from tests.harness import NORMAL

INPUTS, SECONDS = 20, 0.01
SOLVES = 100_352  # the first count above 100,000 on the grid of sample counts


class RealController(SimulatedPool):
    """Only the workers are simulated. All that the controller does takes its time on a real `clock`."""

    def __init__(self, model, workers, clock):
        super().__init__(model, workers, Network(latency=0.0))
        self._real, self._read_at = clock, clock()

    def now(self):
        before, self._read_at = self._read_at, self._real()
        self._clock += self._read_at - before
        return self._clock

    def submit(self, tasks, tag):
        self.now()
        super().submit(tasks, tag)
        self._read_at = self._real()


def two_outputs(level, x):
    return {"total": x.sum(axis=1), "largest": x.max(axis=1)}


def kept_solves():
    """Keep 100,000 solves of 20 inputs and two outputs, which take 10 ms each on simulated workers."""
    inputs = {"x": NORMAL | {"size": INPUTS}}
    study = Study(
        model={"type": "python", "function": two_outputs, "inputs": inputs, "seconds_per_solve": SECONDS},
        quantity={"type": "mean", "output": "total"},
        method={"type": "mc", "abs_tol": 1e-3, "max_samples": SOLVES, "warmup": SOLVES},
    )
    for workers, (name, clock) in product((1, 32), {"CPU": time.process_time, "wall": time.perf_counter}.items()):
        pool = RealController(study._resolved.model, workers, clock)
        with tempfile.TemporaryDirectory() as folder, patch.object(log, "SLOW", 0.0):  # as for a model that is slow
            record = execute(study, pool, RunSegment(path := Path(folder, "run.h5")))
            wall, size = pool.now(), path.stat().st_size
        (segment,), kept = record.segments, sum(len(batch) for _, batch in record.solves.lasting())
        last = wall - segment["wall_seconds"]  # the last checkpoint cannot hold its own time
        print(
            f"  {kept:,} solves are kept in {size / 1e6:.1f} MB after {wall:,.0f} s. The last write took {last:.2f} s"
        )
        label = f"checkpoints' share of the run on {workers} workers, by the controller's {name} time"
        figure(label, 100 * (segment["checkpoint_seconds"] + last) / wall, "%", at_most=2)
