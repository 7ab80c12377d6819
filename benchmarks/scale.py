"""Many workers, and many samples."""

import tempfile
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from scipy.special import ndtri

import hpcmlmc
from benchmarks.measuring import figure, in_new_process
from benchmarks.simulation import Network, SimulatedPool, simulate
from hpcmlmc._launcher import is_first_rank
from hpcmlmc.runtime import backlog
from hpcmlmc.runtime.process import peak_memory
from hpcmlmc.runtime.storage.loading import read_record
from tests.harness import below, study_of


@dataclass
class StandIn:
    """A model as cheap as a normal, with the panel's costs and about the fine solves of Dodwell et al.'s Table 3."""

    costs: list
    sleeps: bool
    max_level, error_ratio = 4, 4.0

    def dimension(self, level):
        return 1

    def cost(self, level):
        return self.costs[level]

    def evaluate(self, level, normals):
        if self.sleeps:
            time.sleep(len(normals) * self.costs[level])
        return normals[:, 0] + 0.13 * 4.0**-level


def _study(model, probability, tolerance):
    return hpcmlmc.Study(
        model=model, quantity=below(float(ndtri(probability))), method={"type": "mlmc-sr", "rel_tol": tolerance}
    )


def measure_ranks(costs):
    """Run the sleeping model on these MPI ranks, and return how the workers spent their time."""
    hpcmlmc.run(_study(StandIn([1e-3] * 5, True), 0.07224, 0.04))  # two cores take long to start 65 interpreters
    result = hpcmlmc.run(_study(StandIn(costs, True), 0.07224, 0.006), "ranks.h5")
    if not is_first_rank():
        return None
    (segment,) = read_record("ranks.h5").segments
    asleep = sum(row.solves * costs[row.level] for row in result.levels)
    return {
        "busy": asleep / (64 * result.wall_seconds),
        "wall": result.wall_seconds,
        "tasks": segment["tasks"],
        "rounds": segment["rounds"],
    }


def measure_messages():
    """Measure the controller's time per task, when tasks are empty and it is never idle."""
    keys = {"seconds_per_solve": 1.0}  # which makes each sample a block
    study = study_of(
        lambda level, x, y: x, method={"type": "mc", "abs_tol": 1e-9, "warmup": 8192, "max_samples": 8192}, **keys
    )
    backlog._SHORTEST_TASK = backlog._LONGEST_TASK = 0.0
    backlog._TASKS_A_SECOND = 1e12
    hpcmlmc.run(study_of(lambda level, x, y: x))
    began = time.process_time()
    hpcmlmc.run(study, "messages.h5")
    spent = time.process_time() - began
    return {"seconds": spent / read_record("messages.h5").segments[0]["tasks"]} if is_first_rank() else None


def real_ranks():
    """Run 64 real MPI workers on a model that sleeps for the panel's measured costs."""
    from benchmarks.panel import costs

    found = in_new_process(measure_ranks, costs()["ours"], ranks=65)
    label = f"share of {found['wall']:.0f} s spent in solves ({found['tasks']:,} tasks, {found['rounds']} barriers)"
    figure(label, 100 * found["busy"], "%", at_least=90)


@cache
def message_seconds():
    """Return the controller's time per task, as measured on five ranks."""
    return in_new_process(measure_messages, ranks=5)["seconds"]


def simulated_ranks():
    """Run SIMULATED workers on the workload of Dodwell et al.'s Table 3, at the panel's measured costs."""
    from benchmarks.panel import costs

    figure("measured cost of a task to the controller", 1e3 * message_seconds(), " ms")
    for workers, target in ((1024, 95), (16_384, 85)):
        study = _study(StandIn(costs()["ours"], False), 0.00645, 0.002)
        outcome = simulate(study, SimulatedPool(study._resolved.model, workers, Network(message_seconds()), True))
        solves = ", ".join(f"{row.solves:.3g}" for row in outcome.result.levels)
        print(f"  {outcome.seconds:,.0f} simulated seconds, {outcome.rounds} barriers, solves {solves}")
        figure(f"{workers:,} simulated workers are in solves that count", 100 * outcome.busy, "%", at_least=target)
        figure("and in work ahead that was never asked for", 100 * outcome.wasted, "%")


def measure_controller(samples):
    """Run this many samples of a trivial model, and return what the runtime used."""
    method = {"type": "mc", "abs_tol": 1e-9, "max_samples": samples}
    with tempfile.TemporaryDirectory() as folder:
        result = hpcmlmc.run(study_of(lambda level, x, y: x - y, below(-3.0), method), path := Path(folder, "run.h5"))
        memory, (segment,) = peak_memory(), read_record(path).segments
        return {
            "memory": memory,
            "size": path.stat().st_size,
            "rate": result.levels[0].samples / result.cpu_seconds,
            "checkpoints": segment["checkpoint_seconds"] / result.wall_seconds,
        }


def controller():
    """Run a vectorised Python function of two inputs through the whole runtime."""
    found = {power: in_new_process(measure_controller, 10**power) for power in (7, 8, 9)}
    for power in (8, 9):
        label = f"memory at 1e{power} samples ({found[power]['memory'] / 1e6:.0f} MB) over 1e{power - 1}"
        figure(label, found[power]["memory"] / found[power - 1]["memory"], at_most=1.2)
    figure("run file at 1e9 samples", found[9]["size"] / 1e6, " MB")
    figure("checkpoints' share of its wall time", 100 * found[9]["checkpoints"], "%", at_most=1)
    figure("samples a CPU second", found[9]["rate"] / 1e6, " million", at_least=5)
