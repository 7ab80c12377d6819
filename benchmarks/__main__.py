"""Run the benchmarks for `make bench`, or those named as in `make bench ARGS="solver adapters"`."""

import os
import sys

from hpcmlmc.runtime.process import thread_settings

os.environ.update(thread_settings())  # before NumPy loads

from benchmarks import (
    adapters,
    automatic,
    beams,
    checkpoints,
    controls,
    design,
    fields,
    laminate,
    large_structure,
    panel,
    peers,
    rare,
    reading,
    reduced,
    reliability,
    scale,
    sensitivity,
    shells,
    start_up,
    structures,
    surrogate,
)
from benchmarks.measuring import missed

BENCHMARKS = {
    "solver": panel.solver,
    "memory": panel.memory,
    "throughput": panel.throughput,
    "cosserat": fields.cosserat,
    "field-panel": fields.panel,
    "ranks": scale.real_ranks,
    "simulated": scale.simulated_ranks,
    "simulated-structure": large_structure.stiffened,
    "files": start_up.files,
    "controller": scale.controller,
    "checkpoints": checkpoints.kept_solves,
    "adapters": adapters.overheads,
    "start": adapters.start,
    "reading": reading.decks,
    "qmcpy": peers.qmcpy,
    "form": reliability.form,
    "subset": reliability.subset,
    "set-up": rare.set_up,
    "plan": rare.plan,
    "importance": rare.importance,
    "rare": rare.screening,
    **controls.BENCHMARKS,
    **laminate.BENCHMARKS,
    **shells.BENCHMARKS,
    **beams.BENCHMARKS,
    **structures.BENCHMARKS,
    **reduced.BENCHMARKS,
    **surrogate.BENCHMARKS,
    **automatic.BENCHMARKS,
    **design.BENCHMARKS,
    **sensitivity.BENCHMARKS,
}

if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
    sys.exit(f"There is no benchmark {unknown.pop()}. Choose from: {', '.join(BENCHMARKS)}.")
for name in sys.argv[1:] or BENCHMARKS:
    print(f"\n{name}: {BENCHMARKS[name].__doc__}", flush=True)
    BENCHMARKS[name]()
sys.exit(f"\nMissed: {'; '.join(missed)}" if missed else 0)
