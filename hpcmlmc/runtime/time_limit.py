"""The limit on the time of one call of the model."""

import faulthandler
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from hpcmlmc._errors import OutOfTime


@contextmanager
def time_limit(seconds: float | None, *, interrupt: bool) -> Iterator[None]:
    """Raise `OutOfTime` after this many seconds. Ranks that solve together cannot be interrupted, only ended."""
    if seconds is None or threading.current_thread() is not threading.main_thread():
        yield
        return

    def expire(*_: object) -> None:
        raise OutOfTime

    # A signal cannot interrupt compiled code. If that stays stuck, the worker's process ends itself.
    faulthandler.dump_traceback_later(2 * seconds + 10, exit=True, file=sys.__stderr__ or 2)
    before = signal.signal(signal.SIGALRM, expire)
    signal.setitimer(signal.ITIMER_REAL, seconds if interrupt else 0)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
        faulthandler.cancel_dump_traceback_later()
