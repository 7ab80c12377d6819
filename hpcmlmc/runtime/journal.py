"""What a worker's process notes of its calls of the model, so that its death can be laid to one of them.

A task whose process has died is done again with its `Attempts`. A call that they hold is not made again: one that
finished returns what it did, and the fatal one fails as if it had raised. The policy for failed samples does the rest.
"""

import faulthandler
import hashlib
import io
import mmap
import os
import pickle
import signal
import struct
import tempfile
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from hpcmlmc._types import Array

_SLOT = struct.Struct("16sqd")  # the call in progress: its digest, its occurrence or zero for none, and when it began
_FAULTS = (signal.SIGSEGV, signal.SIGBUS, signal.SIGILL, signal.SIGFPE, signal.SIGABRT, signal.SIGTRAP)
_MOST_UNEXPLAINED = 3  # a judgement: deaths in one task that are laid to no call, at which the task itself has failed


class CallKey(NamedTuple):
    """Names a call of the model within a task."""

    digest: bytes  # of its level and its inputs
    occurrence: int  # counted from 1, since a retry has the same digest


class CallOutcome(NamedTuple):
    """What a call returned, or else why it failed."""

    returned: Any
    seconds: float
    reason: str = ""
    trace: str = ""


@dataclass(frozen=True)
class Death:
    """How a worker's process ended, and what its journal held."""

    status: int | None  # an exit status, or minus a signal's number, if a supervisor has seen it
    call: CallKey | None  # that was in progress
    seconds: float  # for which that call had run
    trace: str
    finished: Mapping[CallKey, CallOutcome]

    @property
    def is_own_doing(self) -> bool:
        """Whether the code that was running caused it. Any other signal may have come from outside."""
        return self.status is not None and (self.status >= 0 or -self.status in _FAULTS)

    @property
    def reason(self) -> str:
        """The cause, as the end of a sentence about a sample."""
        if self.status is None:
            return (
                "it ended the job more than once, by killing a rank that shared its solve. Did that run out of memory?"
            )
        if self.status >= 0:
            return f"it ended its worker's process, with exit status {self.status}."
        cause = f"signal {-self.status} ({signal.strsignal(-self.status)})"
        if self.is_own_doing:
            return f"it ended its worker's process, with {cause}."
        hint = " That usually means that it ran out of memory." if -self.status == signal.SIGKILL else ""
        return f"its worker's process was ended more than once by {cause}.{hint}"


@dataclass(frozen=True)
class Attempts:
    """What the earlier tries of a task have found."""

    outcomes: Mapping[CallKey, CallOutcome] = field(default_factory=dict)
    suspects: frozenset[CallKey] = frozenset()  # the calls during which a process was killed from outside, once
    unexplained: int = 0

    @property
    def are_hopeless(self) -> bool:
        """Whether the task keeps killing its process outside any call of the model."""
        return self.unexplained >= _MOST_UNEXPLAINED

    def after(self, death: Death) -> "Attempts":
        """Add a death. A kill from outside is laid to a call only if it comes twice, and then counts as two tries."""
        known, call = replace(self, outcomes={**self.outcomes, **death.finished}), death.call
        if call is None:
            return replace(known, unexplained=self.unexplained + 1)
        if not death.is_own_doing and call not in self.suspects:
            return replace(known, suspects=self.suspects | {call})
        fatal = [call] if death.is_own_doing else [call, CallKey(call.digest, call.occurrence + 1)]
        failure = CallOutcome(None, death.seconds, death.reason, death.trace)
        return replace(known, outcomes={**known.outcomes, **dict.fromkeys(fatal, failure)})


class CallNotes(Protocol):
    """Where a journal writes what must outlive its process."""

    def mark(self, call: CallKey | None) -> None:
        """Note the call that is in progress."""

    def append(self, call: CallKey, outcome: CallOutcome) -> None:
        """Note a finished call."""


def _nameless_file() -> int:
    """Open a file in memory where the system has them, since the temporary folder may be shared between nodes."""
    with suppress(AttributeError, OSError):
        return os.memfd_create("hpcmlmc")
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())


class JournalFiles:
    """The two nameless files that a worker's process writes and its supervisor reads: its calls, and its traceback."""

    def __init__(self, *inherited: int) -> None:
        self.descriptors = self._calls, self._trace = inherited or (_nameless_file(), _nameless_file())
        os.ftruncate(self._calls, _SLOT.size)
        self._slot = mmap.mmap(self._calls, _SLOT.size)

    def catch_faults(self) -> None:
        """Have this process write its traceback when a fault ends it."""
        faulthandler.enable(self._trace, all_threads=False)

    def clear(self) -> None:
        """Forget the last task."""
        os.ftruncate(self._calls, _SLOT.size)
        os.lseek(self._calls, _SLOT.size, os.SEEK_SET)  # which both processes share
        self.mark(None)

    def mark(self, call: CallKey | None) -> None:
        """Note the call that is in progress."""
        _SLOT.pack_into(self._slot, 0, *(call or (b"", 0)), time.monotonic())

    def append(self, call: CallKey, outcome: CallOutcome) -> None:
        """Note a finished call."""
        os.write(self._calls, pickle.dumps((call, outcome)))

    def death(self, status: int) -> Death:
        """Read what a process has left that ended with this status."""
        digest, occurrence, began = _SLOT.unpack_from(self._slot)
        calls, trace = (os.pread(file, os.fstat(file).st_size, 0) for file in self.descriptors)
        entries, finished = io.BytesIO(calls[_SLOT.size :]), {}
        with suppress(EOFError, pickle.UnpicklingError):  # the last may be cut off
            while True:
                call, outcome = pickle.load(entries)
                finished[call] = outcome
        in_progress = CallKey(digest, occurrence) if occurrence else None
        return Death(status, in_progress, time.monotonic() - began, trace.decode(errors="replace"), finished)

    def close(self) -> None:
        """Free both files."""
        self._slot.close()
        for file in self.descriptors:
            os.close(file)


class Journal:
    """One task's calls. Without `files`, nobody watches its process and nothing is noted."""

    def __init__(self, attempts: Attempts | None = None, files: CallNotes | None = None) -> None:
        self._earlier, self._files = attempts.outcomes if attempts else {}, files
        self._seen: Counter[bytes] = Counter()
        self._call: CallKey | None = None

    @property
    def is_kept(self) -> bool:
        """Whether anybody would read it."""
        return self._files is not None

    def begin(self, name: str, normals: Array) -> CallOutcome | None:
        """Note a call that is about to be made, or return its outcome if an earlier try of the task has it."""
        if self._files is None:
            return None
        # The first row and the sum of all tell a task's calls apart, at a tenth of the cost of hashing every row.
        text = f"{name} {normals.shape} {normals.view(np.uint64).sum()}".encode()
        digest = hashlib.blake2b(text + normals[:1].tobytes(), digest_size=16).digest()
        self._seen[digest] += 1
        self._call = CallKey(digest, self._seen[digest])
        if (outcome := self._earlier.get(self._call)) is None:
            self._files.mark(self._call)
        return outcome

    def end(self, outcome: CallOutcome | None = None) -> None:
        """Note that the call is over, with its outcome if that is worth keeping."""
        if self._files and self._call:
            if outcome:
                self._files.append(self._call, outcome)
            self._files.mark(None)
