"""The method that a study chooses for itself, against every other method that takes the study."""

import math
import multiprocessing
import os
import subprocess
import sys
from contextlib import suppress

import numpy as np
import psutil

from benchmarks.measuring import figure
from hpcmlmc import Study
from hpcmlmc._errors import RunError
from hpcmlmc.study import catalogue
from hpcmlmc.study.reading import read_toml
from tests.challenge import CHALLENGES
from tests.harness import CONFIGS, command, run

METHODS = [kind.model_fields["type"].default for kind in catalogue.METHODS]
SEEDS, SLOW_SOLVE, MOST_RATIO = 3, 60.0, 3
HEAD_START = 2  # a rival is ended once it can no longer be this many times cheaper
WARM_UP = 10.0  # seconds of a run that is not timed, which fills the compile cache
KEPT_KEYS = ("rel_tol", "abs_tol", "max_solves", "theta")  # which say what is asked, and not how it is found


def _children_seconds():
    return sum(os.times()[2:4])


def _start_up():
    """Measure the CPU time that the command takes before it solves anything, which every method pays."""
    run(CONFIGS / "vessel.toml")  # so that no child has the package to import
    before = _children_seconds()
    subprocess.run(command("check", CONFIGS / "laminate.toml"), capture_output=True, check=True)
    return _children_seconds() - before


def _in_child(study, found):
    with suppress(RunError):  # as when a method asks for inputs that the model cannot solve
        result = run(study)
        found[:] = result.converged, *result.interval, sum(row.solves for row in result.levels)


def measured(study, seconds=math.inf):
    """Run a study in a process of its own. Return whether it converged, its interval, its solves and its CPU time."""
    context, before = multiprocessing.get_context("fork"), _children_seconds()
    found = context.RawArray("d", 4)
    process = context.Process(target=_in_child, args=(study, found))
    process.start()
    watched = psutil.Process(process.pid)
    while process.is_alive():
        if sum(watched.cpu_times()[:4]) > seconds:  # with those of the solvers that it has run
            process.kill()
        process.join(0.1)
    if process.exitcode > 0:  # and not ended by its limit
        sys.exit("A run has failed.")
    return bool(found[0]), found[1:3], found[3], _children_seconds() - before


def _rivals(make, keys, chosen):
    """Yield each other method that takes the study, with the keys that it has of these."""
    for kind, name in zip(catalogue.METHODS, METHODS, strict=True):
        own = {key: value for key, value in keys.items() if key in kind.model_fields}
        try:
            yield from [(name, make({"type": name} | own))] if name != chosen else ()
        except ValueError:
            continue


def limit_states():
    """On the reliability challenge at 10%, compare the solves for a slow solver, and the CPU time for a quick one."""
    start_up, keys = _start_up(), {"rel_tol": 0.1}
    for is_slow in (True, False):
        ratios = {}
        for label, case in CHALLENGES.items():

            def make(method, seed=1, case=case, is_slow=is_slow):
                return Study(**case.study(seed, SLOW_SOLVE if is_slow else 3e-8, **method))

            def cost(method, limit=math.inf, case=case, is_slow=is_slow, make=make):
                """Return the median cost, or infinity unless most runs converge and cover."""
                runs = [measured(make(method, seed), limit) for seed in range(1, SEEDS + 1)]
                covering = sum(done and low <= case.probability <= high for done, (low, high), _, _ in runs)
                each = [solves if is_slow else start_up + seconds for _, _, solves, seconds in runs]
                return np.median(each) if 2 * covering > SEEDS else math.inf

            chosen, own = make(keys)._resolved.methods, cost(keys)
            limits = {"max_solves": max(int(own / HEAD_START), 100)} if is_slow and own < math.inf else {}
            is_beatable = is_slow or own > HEAD_START * start_up
            rivals = [name for name, _ in _rivals(make, keys, chosen)] if is_beatable else []
            best = min((cost({"type": name} | keys | limits, 30 if is_slow else own) for name in rivals), default=own)
            ratios[label] = max(own / best, 1.0) if own < math.inf else math.inf
            print(f"  {label}: {chosen} costs {own:.4g}, and the best rival {best:.4g}", flush=True)
        what = "solves of a slow solver" if is_slow else "CPU time for a quick one"
        figure(f"worst choice over the best method, {what}", max(ratios.values()), at_most=MOST_RATIO)


def shipped_study(path, start_up):
    """Return the CPU time of the choice over that of the cheapest rival that converges, or of the shipped method."""
    shipped = read_toml(path)["method"]
    keys = {key: shipped[key] for key in KEPT_KEYS if key in shipped and (key != "theta" or shipped[key] < 0.5)}

    def make(method):
        return Study.from_file(path, {"method": method})

    chosen = make(keys)._resolved.methods
    measured(make(keys), WARM_UP)
    has_converged, _, _, own = measured(make(keys))
    limit, costs = (own + start_up) / HEAD_START - start_up, {}
    for name, study in [("as shipped", make(shipped)), *_rivals(make, {"rel_tol": 0.1} | keys, chosen)]:
        if limit > 0 and (found := measured(study, limit))[0]:
            costs[name] = found[3]
    cheaper = ", ".join(f"{name} {seconds:.3g} s" for name, seconds in costs.items()) or "none"
    print(f"  {path.stem}: {chosen} takes {own:.3g} s. Rivals that finish in half of that: {cheaper}", flush=True)
    return (own + start_up) / (min([own, *costs.values()]) + start_up) if has_converged else math.inf


def shipped_studies():
    """Compare the CPU time on each shipped study, with its method's type and its tuning taken out."""
    start_up = _start_up()
    paths = [path for path in sorted(CONFIGS.glob("*.toml")) if "design" not in read_toml(path)]
    worst = max(shipped_study(path, start_up) for path in paths)
    figure("worst choice over the best method, CPU time", worst, at_most=MOST_RATIO)


BENCHMARKS = {"automatic": limit_states, "automatic-shipped": shipped_studies}
