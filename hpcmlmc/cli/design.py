"""`hpcmlmc design` finds the best design whose failure probabilities meet their targets, or resumes that."""

import math
from argparse import Namespace
from pathlib import Path

from hpcmlmc.cli.exit_status import EXIT_STATUS
from hpcmlmc.cli.output import prints_to_stderr, show
from hpcmlmc.cli.starting import describe_pool, elapsed, on_workers, read_study
from hpcmlmc.runtime.executors.pool import Pool
from hpcmlmc.runtime.stopping import parse_time


def main(args: Namespace) -> int:
    """Find the design on the workers, and print its summary."""
    return on_workers(args, lambda pool: _control(args, pool))


def _control(args: Namespace, pool: Pool) -> int:
    from hpcmlmc.report.progress import display
    from hpcmlmc.report.summary import summary
    from hpcmlmc.study.design.designing import find_design
    from hpcmlmc.study.running import RunSegment

    walltime = parse_time(args.walltime) if args.walltime is not None else math.inf
    interval, study = parse_time(args.checkpoint_interval), read_study(args)
    out = args.out or Path(f"{args.study.stem}-design.h5")
    heading = f"{args.study}: a design on {describe_pool(pool)}, solver {study.solver}, saving to {out}"
    with prints_to_stderr(), display(heading) as observer:
        segment = RunSegment(out, walltime, interval, elapsed(args), cpu_before=0.0, observer=observer)
        result = find_design(study, pool, segment).result
    show(result.to_dict(), summary(result, out, study.config.title), args.json)
    return EXIT_STATUS[result.state]
