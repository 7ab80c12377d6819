"""`hpcmlmc run` runs or resumes a study, or a sweep of it."""

import math
from argparse import Namespace
from pathlib import Path

from hpcmlmc._errors import StudyError
from hpcmlmc.cli.exit_status import EXIT_STATUS
from hpcmlmc.cli.output import prints_to_stderr, show
from hpcmlmc.cli.starting import describe_pool, elapsed, on_workers, read_study
from hpcmlmc.runtime.executors.pool import Pool
from hpcmlmc.runtime.stopping import parse_time


def main(args: Namespace) -> int:
    """Run the study on the workers, and print its summary."""
    return on_workers(args, lambda pool: _control(args, pool))


def _control(args: Namespace, pool: Pool) -> int:
    from hpcmlmc.report.progress import display
    from hpcmlmc.report.summary import summary
    from hpcmlmc.study.running import RunSegment, execute
    from hpcmlmc.study.sweeping import parse_sweep, sweep

    walltime = parse_time(args.walltime) if args.walltime is not None else math.inf
    interval = parse_time(args.checkpoint_interval)
    if len(args.sweep) > 1:
        raise StudyError("--sweep can be given only once: a sweep is over one key.")
    first = {key: values[0] for key, values in map(parse_sweep, args.sweep)}
    study = read_study(args, **first)
    out = args.out or Path(f"{args.study.stem}.h5")
    heading = f"{args.study}: {study.methods} on {describe_pool(pool)}, solver {study.solver}, saving to {out}"
    with prints_to_stderr(), display(heading) as observer:
        segment = RunSegment(out, walltime, interval, elapsed(args), cpu_before=0.0, observer=observer)
        if study.config.design:
            observer.note("This runs the study as it is written. `hpcmlmc design` searches the ranges in its [design].")
        if args.sweep:
            result = sweep(lambda setting: read_study(args, **setting), args.sweep[0], pool, segment)
        else:
            result = execute(study, pool, segment).result
    show(result.to_dict(), summary(result, out, study.config.title), args.json)
    return EXIT_STATUS[result.state]
