"""Finds the call that has killed a rank during a shared solve, which no supervisor can run in a process of its own.

During each call, a rank keeps a small child that waits on a pipe. If the rank dies, the child links a name beside the
run file to that call. Only the first link can be made, so the ranks that the launcher ends afterwards blame nothing.
A signal to the whole job ends the children too. The next start reads the link, and treats it as a kill from outside.
"""

import subprocess
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from hpcmlmc.runtime.journal import Attempts, CallKey, CallOutcome, Death

# USR1 and Ctrl-C only ask the run to stop, and reach every process of the job.
_SCRIPT = 'trap "" USR1 INT; read -r _ || exec ln -s "$1" "$2" 2>/dev/null'


def link_beside(run_file: Path) -> Path:
    """Return the link that names a fatal call of this run."""
    return run_file.absolute().with_name(f"{run_file.name}.fatal")


class Witness:
    """Takes the place of a journal's files, on a rank that shares a solve."""

    def __init__(self, link: Path) -> None:
        self._link = link
        self._child: subprocess.Popen[bytes] | None = None

    def mark(self, call: CallKey | None) -> None:
        """Note the call that is in progress."""
        if self._child:
            self._child.communicate(b"\n")
        self._child = None
        if call:
            words = ["sh", "-c", _SCRIPT, "sh", f"{call.digest.hex()}-{call.occurrence}", str(self._link)]
            self._child = subprocess.Popen(words, stdin=subprocess.PIPE)

    def append(self, call: CallKey, outcome: CallOutcome) -> None:
        """Keep nothing of a finished call, since its task ends with the job."""


def take_fatal_call(link: Path) -> str | None:
    """Return the name of the call during which a rank of the last start has died, and make room for the next."""
    with suppress(OSError):
        name = str(link.readlink())
        link.unlink()
        return name
    return None


def attempts_after(fatal_calls: Iterable[str]) -> Attempts:
    """Return what follows from these fatal calls, in the order of the starts that they ended."""
    attempts = Attempts()
    for name in fatal_calls:
        with suppress(ValueError):  # a link that no witness has made
            digest, occurrence = name.split("-")
            attempts = attempts.after(Death(None, CallKey(bytes.fromhex(digest), int(occurrence)), 0.0, "", {}))
    return attempts
