"""The command line. Nothing heavy is imported until a command needs it."""

import argparse
import os
import sys
import time
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from hpcmlmc._errors import RunError, StudyError
from hpcmlmc._launcher import is_first_rank, launched, launcher_variables
from hpcmlmc._version import __version__
from hpcmlmc.runtime.process import thread_settings
from hpcmlmc.runtime.stopping import catch_signals

FAILED, BAD_INPUT = 1, 2
EXIT_STATUS = {"converged": 0, "failed": FAILED, "short": 3, "stopped": 75, "running": 75}

_PARALLEL = ("run", "rates", "plan")
_EPILOG = (
    "exit status: 0 converged; 1 failure; 2 bad input; 3 finished short of the tolerance; 75 stopped early and saved"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if is_first_rank():
            super().error(message)
        time.sleep(2)  # a launcher ends the job at the first exit, which must not come before the message
        sys.exit(BAD_INPUT)


def _count(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) <= 10**7:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 up, not {text!r}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="hpcmlmc", description="How likely a structure is to fail, by multilevel Monte Carlo.", epilog=_EPILOG
    )
    parser.add_argument("--version", action="version", version=f"hpcmlmc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, study: bool = True, json: bool = True) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if study:
            sub.add_argument("study", type=Path, metavar="STUDY", help="a study file")
            sub.add_argument(
                "--set", action="append", default=[], metavar="KEY=VALUE", help="override a key of the study"
            )
        if json:
            sub.add_argument("--json", action="store_true", help="print one JSON object")
        if name in _PARALLEL:
            sub.add_argument(
                "--workers", type=_count, metavar="N", help="local processes, without MPI (default: all cores)"
            )
            sub.add_argument(
                "--ranks-per-sample",
                type=_count,
                default=1,
                metavar="N",
                help="ranks that share a solve too large for one",
            )
            sub.add_argument(
                "--memory-per-rank", metavar="SIZE", help="like 4G (default: a node's memory over its ranks)"
            )
        return sub

    sub = command("init", "list the ready studies, or write one out", study=False, json=False)
    sub.add_argument("name", nargs="?", metavar="NAME", help="the study to write")
    sub.add_argument("--out", type=Path, metavar="FILE", help="where to write it (default: NAME.toml)")

    command("check", "validate a study, show it resolved, and time one solve")

    sub = command("solve", "solve once, with every input at its mean")
    sub.add_argument("--level", type=int, metavar="L", help="the level to solve on")
    sub.add_argument("--sample", metavar="ADDRESS", help="solve this sample instead, like level-2:4711")
    sub.add_argument(
        "--run", type=Path, metavar="RUN.h5", help="the sample's run file, if its inputs depend on the run"
    )

    sub = command("rates", "test how the levels converge, and whether MLMC will pay")
    sub.add_argument(
        "--levels", type=_count, metavar="L", help="the finest level to test (default: 3, or the model's last)"
    )
    sub.add_argument(
        "--samples", type=_count, metavar="N", help="samples on each level (default: 20 to 10,000, by cost)"
    )

    sub = command("run", "run a study, or resume it")
    sub.epilog = _EPILOG
    sub.add_argument("--out", type=Path, metavar="RUN.h5", help="the run file (default: the study's name with .h5)")
    sub.add_argument(
        "--sweep",
        action="append",
        default=[],
        metavar="KEY=V1,V2,...",
        help="run the study at each of these values of a key",
    )
    sub.add_argument(
        "--walltime", metavar="TIME", help="stop and save within this time: 90s, 45m, 4h, or as Slurm's --time"
    )
    sub.add_argument(
        "--checkpoint-interval", default="30s", metavar="TIME", help="the time between saves (default: 30s)"
    )

    sub = command("plan", "predict a run's samples, time and memory from a short pilot")
    sub.add_argument("--ranks", type=_count, required=True, metavar="N", help="the MPI ranks that the run will have")
    sub.add_argument(
        "--pilot", default="30s", metavar="TIME", help="roughly how long the pilot may take (default: 30s)"
    )

    sub = command("status", "show a run's answer so far", study=False)
    sub.add_argument("run", type=Path, metavar="RUN.h5", help="a run file")

    sub = command("report", "write one HTML page on a run, or comparing several", study=False, json=False)
    sub.add_argument("runs", type=Path, nargs="+", metavar="RUN.h5", help="run files")
    sub.add_argument("--out", type=Path, metavar="PAGE.html", help="the page (default: the run's name with .html)")

    sub = command("export", "write a run's tables as CSV and JSON, and its figures", study=False, json=False)
    sub.add_argument("run", type=Path, metavar="RUN.h5", help="a run file")
    sub.add_argument("--out", type=Path, metavar="FOLDER", help="where to write (default: the run's name with -export)")
    sub.add_argument(
        "--figures", type=str.lower, choices=("pdf", "png", "none"), default="pdf", help="their format (default: pdf)"
    )
    return parser


def reporting(action: Callable[[], int]) -> int:
    """The exit status of an action, whose expected failures are told in words."""
    try:
        return action()
    except (StudyError, RunError) as error:
        if is_first_rank():
            print(error, file=sys.stderr, flush=True)
        return BAD_INPUT if isinstance(error, StudyError) else FAILED


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    args.began = time.monotonic()
    os.environ.update(thread_settings())
    if args.command in _PARALLEL:
        catch_signals()  # at once: by default USR1 would end the process
    elif not is_first_rank():
        return 0
    else:  # this rank works alone, so MPI must not wait for the others
        for name in launcher_variables():
            del os.environ[name]
    try:
        status = reporting(lambda: import_module(f"hpcmlmc.cli.{args.command}").main(args))
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        return FAILED
    if status == BAD_INPUT and launched() and not is_first_rank() and "mpi4py.MPI" not in sys.modules:
        time.sleep(2)
    return status
