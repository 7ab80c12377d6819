"""The entry point of the command line. Nothing heavy is imported until a command needs it."""

import atexit
import gc
import os
import sys
import time
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from hpcmlmc._launcher import is_first_rank, launched, launcher_variables
from hpcmlmc.cli.arguments import PARALLEL_COMMANDS, make_parser
from hpcmlmc.cli.exit_status import BAD_INPUT, DONE, FAILED, INTERRUPTED, MESSAGE_WAIT_SECONDS, exit_status_of
from hpcmlmc.runtime.process import thread_settings
from hpcmlmc.runtime.stopping import catch_signals

# These bring in most of what a worker needs for any model, which the first rank then reads for all.
_WORKERS_MODULES = ("hpcmlmc.models.python", "hpcmlmc.methods.samplers", "cloudpickle", "threadpoolctl")


def _load(command: str) -> ModuleType:
    """Import a command. The collector is kept off the libraries' objects, which saves a rank half a second in all."""
    atexit.register(gc.freeze)
    gc.disable()
    try:
        if command in PARALLEL_COMMANDS and (launched() or (0, 1))[1] != 1:
            from hpcmlmc.runtime.executors.bytecode import shared_imports

            with shared_imports():
                catch_signals()  # again, since MPICH installs a handler of its own as it starts
                for name in (f"hpcmlmc.cli.{command}", *_WORKERS_MODULES):
                    import_module(name)
        return import_module(f"hpcmlmc.cli.{command}")
    finally:
        gc.freeze()
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Call the `main` of the module that has the command's name, and return its exit status."""
    args = make_parser().parse_args(argv)
    args.began = time.monotonic()
    os.environ.update(thread_settings())
    if args.command in PARALLEL_COMMANDS:
        catch_signals()  # at once: by default USR1 would end the process
    elif not is_first_rank():
        return DONE
    else:  # this rank works alone, so MPI must not wait for the others
        for name in launcher_variables():
            del os.environ[name]
    try:
        status = exit_status_of(lambda: _load(args.command).main(args))
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or Python would fail again, as it flushes on its way out
        return FAILED
    if status == BAD_INPUT and launched() and not is_first_rank() and "mpi4py.MPI" not in sys.modules:
        time.sleep(MESSAGE_WAIT_SECONDS)
    return status
