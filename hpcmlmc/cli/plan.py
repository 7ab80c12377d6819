"""`hpcmlmc plan` predicts a run's cost from a short pilot."""

import math
import textwrap
from argparse import Namespace
from dataclasses import replace
from typing import TYPE_CHECKING

from hpcmlmc import _format as fmt
from hpcmlmc.cli.exit_status import EXIT_STATUS
from hpcmlmc.cli.output import prints_to_stderr, show
from hpcmlmc.cli.starting import describe_pool, elapsed, on_workers, read_study
from hpcmlmc.runtime.executors.pool import Pool
from hpcmlmc.runtime.memory import format_memory
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.stopping import parse_time

if TYPE_CHECKING:
    from hpcmlmc.runtime.controller import Controller
    from hpcmlmc.runtime.cost_estimate import Prediction
    from hpcmlmc.study.estimation import Estimation

# Judgements: a job that asks for too little is killed, while one that asks for a little too much only queues longer.
_TIME_MARGIN, _MEMORY_MARGIN = 1.5, 1.25
_START_MINUTES = 2  # for the launcher and the imports
_MEMORY_STEP = 100  # MiB
# A judgement: idle ranks are worth a warning once there are more than a few, and most of the bill is for them.
_FEW_RANKS, _MOST_BILLED_OVER_USED = 4, 3


def main(args: Namespace) -> int:
    """Run the pilot on the workers, and print the prediction with the `#SBATCH` lines for it."""
    return on_workers(args, lambda pool: _control(args, pool))


def _control(args: Namespace, pool: Pool) -> int:
    from hpcmlmc.report import facts
    from hpcmlmc.report.progress import display
    from hpcmlmc.report.summary import warnings
    from hpcmlmc.runtime.cost_estimate import CostEstimator, combined
    from hpcmlmc.study.running import RunSegment, execute

    seconds, study = parse_time(args.pilot), read_study(args)
    predictions: list[Prediction] = []

    def method(estimation: "Estimation", controller: "Controller") -> Result:
        share = (len(predictions) + 1) / len(study.estimations)
        pilot = CostEstimator(controller, seconds * share, searches=estimation.method.searches)
        result = pilot.run(estimation.run)
        predictions.append(pilot.predict(args.ranks))
        return result

    heading = f"{args.study}: a pilot on {describe_pool(pool)}, solver {study.solver}"
    with prints_to_stderr(), display(heading) as observer:
        result = execute(
            study, pool, RunSegment(elapsed=elapsed(args), cpu_before=0.0, observer=observer), method
        ).result
    if len(predictions) < len(study.estimations):
        show({"warnings": result.warnings}, f"There is no plan.\n{warnings(list(result.warnings))}", args.json)
        return EXIT_STATUS[result.state]
    first = next(iter(facts.by_name(result).values()))
    pilot = replace(first, warnings=result.warnings)
    _show(args, combined(predictions[: len(study.estimations)], shares=study.shares_solves), pilot)
    return 0


def _sbatch_lines(ranks: int, prediction: "Prediction") -> list[str]:
    hours, minutes = divmod(math.ceil(_TIME_MARGIN * prediction.wall_seconds / 60) + _START_MINUTES, 60)
    days, hours = divmod(hours, 24)
    limit = f"{hours:02d}:{minutes:02d}:00"
    if days:
        limit = f"{days}-{limit}"
    memory = math.ceil(_MEMORY_MARGIN * prediction.memory / 2**20 / _MEMORY_STEP) * _MEMORY_STEP
    return [f"#SBATCH --ntasks={ranks}", f"#SBATCH --time={limit}", f"#SBATCH --mem-per-cpu={memory}M"]


def _show(args: Namespace, prediction: "Prediction", pilot: Result) -> None:
    from hpcmlmc.report.summary import listing, warnings

    sbatch = _sbatch_lines(args.ranks, prediction)
    used, billed = prediction.cpu_seconds / 3600, args.ranks * prediction.wall_seconds / 3600
    notes, busy = list(pilot.warnings), prediction.busy_seconds / 3600
    if prediction.rough:
        notes.append("The pilot's estimate is still rough, and so is this plan. A longer --pilot would firm it up.")
    if billed > _MOST_BILLED_OVER_USED * busy and args.ranks > _FEW_RANKS:
        notes.append(f"These ranks would be idle {1 - busy / billed:.0%} of the time. Fewer would cost less.")
    data = {
        "ranks": args.ranks,
        "levels": prediction.levels,
        "cpu_seconds": prediction.cpu_seconds,
        "core_hours": used,
        "billed_core_hours": billed,
        "wall_seconds": prediction.wall_seconds,
        "memory_per_rank": round(prediction.memory),
        "sbatch": sbatch,
        "pilot": {"estimate": pilot.estimate, "rmse": pilot.rmse, "wall_seconds": pilot.wall_seconds},
        "warnings": notes,
    }
    rows = [
        [str(r["level"]), f"{r['samples']:,}", f"{r['solves']:,}", fmt.duration(r["seconds"])]
        for r in prediction.levels
    ]
    lines = [
        ("Work", f"{fmt.error(used)} core-hours"),
        ("Wall time", fmt.duration(prediction.wall_seconds)),
        ("Billed", f"{fmt.error(billed)} core-hours, idle ranks included"),
        ("Memory", f"{format_memory(prediction.memory)} per rank"),
    ]
    parts = [
        f"Predicted for {args.ranks:,} ranks, from a pilot of {fmt.duration(pilot.wall_seconds)} that estimates "
        f"{fmt.number(pilot.estimate, pilot.rmse)}:\n{listing(lines)}",
        textwrap.indent(fmt.table(["Level", "Samples", "Solves", "Time per solve"], rows), "  "),
        "\n".join(sbatch),
        warnings(notes),
    ]
    show(data, "\n\n".join(filter(None, parts)), args.json)
