"""The files that an MPI worker opens, since a thousand of them do that at once on a shared file system."""

import json
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import figure, measure
from tests.harness import CONFIGS, below, write_study

# Runs the command, and counts the files and folders that Python opens or lists, with its compiled modules.
_COUNTING = """
import json, os, sys
paths, folder, is_shared = set(), sys.argv[1], sys.argv[2] == "True"
sys.addaudithook(lambda event, args: event in ("open", "os.listdir", "os.scandir") and paths.add(str(args[0])))
from hpcmlmc.cli.main import is_first_rank, main
if not is_shared:
    from hpcmlmc.runtime.executors import bytecode
    bytecode._read = lambda names: {}
status = main(sys.argv[3:])
if not is_first_rank():
    paths |= {path for module in sys.modules.values() if str(path := getattr(module, "__file__", "")).endswith(".so")}
    found = [path for path in paths if os.path.exists(path) and not path.startswith(("/proc", "/sys", "/dev"))]
    json.dump(found, open(os.path.join(folder, "opened.json"), "w"))
sys.exit(status)
"""


def opened(arguments, *, is_shared):
    """Return the paths that the worker of a run on two ranks opens."""
    with tempfile.TemporaryDirectory() as folder:
        program = [sys.executable, "-c", _COUNTING, folder, str(is_shared)]
        measure(["mpirun", "-n", "2", *program, "run", *map(str, arguments), "--json"])
        return json.loads(Path(folder, "opened.json").read_text())


def files():
    """Count what a worker opens in a whole short run, with and without the modules that the first rank sends it."""
    few = ["--set", "method={type='mc', level=0, abs_tol=1e-3, max_samples=8, warmup=8}"]
    with tempfile.TemporaryDirectory() as folder:
        function = write_study(Path(folder), "def f(level, x, y): return x", quantity=below(0.0))
        for name, study in {"a Python function": function, "the stiffened panel": CONFIGS / "stiffened.toml"}.items():
            alone, shared = (len(opened([study, *few], is_shared=each)) for each in (False, True))
            figure(f"{name}: {shared} files and folders, over the {alone} of a rank that reads its own", shared / alone)
