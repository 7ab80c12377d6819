"""The commands, their options and their help texts."""

import argparse
import sys
import time
from pathlib import Path
from typing import NoReturn

from hpcmlmc._launcher import is_first_rank
from hpcmlmc._version import __version__
from hpcmlmc.cli.exit_status import BAD_INPUT, MESSAGE_WAIT_SECONDS

PARALLEL_COMMANDS = ("run", "design", "rates", "plan")

_LARGEST_COUNT = 10**7  # a judgement: more ranks, levels or samples than this are a typing error
_DESCRIPTION = (
    "Estimate how likely a structure is to fail, or another statistic of a model with random inputs, with its error. "
    "To start, run: hpcmlmc init"
)
_EXIT_STATUSES = (
    "exit status: 0 converged; 1 failure; 2 bad input; 3 finished short of the tolerance; 75 stopped early and saved"
)
_LEVELS = "A level is one mesh of the model, and level 0 is the coarsest."


class _Parser(argparse.ArgumentParser):
    """A parser that reports bad arguments once, however many ranks have them."""

    def error(self, message: str) -> NoReturn:
        """Print the message on the first rank, and exit on all."""
        if is_first_rank():
            super().error(message)
        time.sleep(MESSAGE_WAIT_SECONDS)
        sys.exit(BAD_INPUT)


def _count(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) <= _LARGEST_COUNT:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 up, not {text!r}")
    return int(text)


def _add_study(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", type=Path, metavar="STUDY", help="a study file, in TOML")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a key of the study, like method.rel_tol=0.01; may be repeated",
    )


def _add_workers(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--workers", type=_count, metavar="N", help="the number of local processes, without MPI (default: all cores)"
    )
    parser.add_argument(
        "--ranks-per-sample",
        type=_count,
        default=1,
        metavar="N",
        help="the number of MPI ranks that share a solve which is too large for one (default: 1)",
    )
    parser.add_argument(
        "--memory-per-rank",
        metavar="SIZE",
        help="the memory that each process may use, like 4G (default: an equal share of the machine's)",
    )


def _add_run_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, metavar="RUN.h5", help="the run file to save to (default: the study's name with .h5)"
    )
    parser.add_argument(
        "--sweep",
        action="append",
        default=[],
        metavar="KEY=V1,V2,...",
        help="run the study at each of these values of a key",
    )
    _add_time_options(parser)


def _add_time_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--walltime", metavar="TIME", help="stop and save within this time: 90s, 45m, 4h, or as Slurm's --time"
    )
    parser.add_argument(
        "--checkpoint-interval", default="30s", metavar="TIME", help="the time between saves (default: 30s)"
    )


def make_parser() -> argparse.ArgumentParser:
    """Make the parser of all commands."""
    parser = _Parser(prog="hpcmlmc", description=_DESCRIPTION, epilog=_EXIT_STATUSES)
    parser.add_argument("--version", action="version", version=f"hpcmlmc {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, study: bool = True, json: bool = True) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        sub = commands.add_parser(name, help=summary, description=description, allow_abbrev=False)
        if study:
            _add_study(sub)
        if json:
            sub.add_argument("--json", action="store_true", help="print one JSON object in place of the text")
        if name in PARALLEL_COMMANDS:
            _add_workers(sub)
        return sub

    sub = command("init", "list the ready studies, write one out, or start one from a deck", study=False, json=False)
    sub.add_argument(
        "name",
        nargs="?",
        metavar="NAME",
        help="a ready study, or a Nastran, Abaqus, CalculiX or Gmsh file; leave it out for the list",
    )
    sub.add_argument("--out", type=Path, metavar="FILE", help="where to write it (default: NAME.toml)")

    sub = command("fit", "rank distributions for a column of test data, and give its basis values", study=False)
    sub.add_argument("file", type=Path, metavar="FILE", help="a CSV file of test results")
    sub.add_argument("--column", metavar="NAME", help="the column's name (default: the only column of numbers)")
    sub.add_argument(
        "--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or , if the file leaves that open"
    )
    sub.add_argument(
        "--out", type=Path, metavar="PLOT", help="the probability plots, as .png, .pdf or .svg (default: FILE-NAME.png)"
    )

    command("check", "check a study, show it with its defaults, and time one solve")

    sub = command("solve", "solve once, with every input at its mean")
    sub.epilog = _LEVELS
    sub.add_argument("--level", type=int, metavar="L", help="the level to solve on")
    sub.add_argument(
        "--sample", metavar="ADDRESS", help="solve this sample instead, as a run's message names it: level-2:4711"
    )
    sub.add_argument(
        "--run", type=Path, metavar="RUN.h5", help="the sample's run file, if its inputs depend on the run"
    )
    sub.add_argument("--vtu", type=Path, metavar="FILE.vtu", help="write a structure's mesh and mode, for ParaView")

    sub = command("rates", "test how the meshes converge, and whether a multilevel method will pay")
    sub.epilog = _LEVELS
    sub.add_argument("--quantity", metavar="NAME", help="which of the study's [quantities] (default: the first)")
    sub.add_argument(
        "--levels", type=_count, metavar="L", help="the finest level to test (default: 3, or the model's last)"
    )
    sub.add_argument(
        "--samples",
        type=_count,
        metavar="N",
        help="the number of samples on each level (default: 20 to 10,000, with fewer for a slower model)",
    )

    sub = command("run", "run a study, or resume it")
    sub.epilog = _EXIT_STATUSES
    _add_run_options(sub)

    sub = command("design", "find the best design whose failure probability is at most a target")
    sub.epilog = _EXIT_STATUSES.replace("short of the tolerance", "short of the target or the tolerance")
    sub.add_argument(
        "--out", type=Path, metavar="RUN.h5", help="the run file to save to (default: the study's name with -design.h5)"
    )
    _add_time_options(sub)

    sub = command("plan", "predict a run's samples, time and memory from a short trial run")
    sub.add_argument(
        "--ranks", type=_count, required=True, metavar="N", help="the number of MPI ranks that the run will have"
    )
    sub.add_argument(
        "--pilot", default="30s", metavar="TIME", help="roughly how long the trial run may take (default: 30s)"
    )

    sub = command("status", "show a run's answer so far", study=False)
    sub.add_argument("run", type=Path, metavar="RUN.h5", help="a run file")

    sub = command("report", "write an HTML page on a run, or one that compares several", study=False, json=False)
    sub.add_argument("runs", type=Path, nargs="+", metavar="RUN.h5", help="one or more run files")
    sub.add_argument(
        "--out",
        type=Path,
        metavar="PAGE.html",
        help="the page to write (default: the run's name with .html, or comparison.html)",
    )

    sub = command("export", "write a run's tables as CSV and JSON, and its figures", study=False, json=False)
    sub.add_argument("run", type=Path, metavar="RUN.h5", help="a run file")
    sub.add_argument("--out", type=Path, metavar="FOLDER", help="where to write (default: the run's name with -export)")
    sub.add_argument(
        "--figures",
        type=str.lower,
        choices=("pdf", "png", "none"),
        default="pdf",
        help="the format of the figures (default: pdf)",
    )
    return parser
