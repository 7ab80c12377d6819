"""Progress on standard error: a live display on a terminal, and timestamped lines in a log."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Any

from hpcmlmc import _format as fmt
from hpcmlmc.report import facts
from hpcmlmc.runtime.controller import Observer
from hpcmlmc.runtime.result import Result


def _state(result: Result) -> str:
    if math.isnan(result.estimate):
        return "no estimate yet"
    error = f"error {fmt.error(result.rmse)}{fmt.share(result.rmse, result.estimate)}"
    wanted = f", tolerance {fmt.error(result.tolerance)}" if result.tolerance > 0 else ""
    return f"estimate {fmt.number(result.estimate, result.rmse)}, {error}{wanted}"


class Log:
    """Lines come further apart as the run gets older, from 2 s to 5 min."""

    def __init__(self, heading: str) -> None:
        self._heading: str | None = heading
        self._began = time.monotonic()
        self._due = self._began + 2

    def note(self, message: str) -> None:
        # The heading waits for the first news, so that input which is refused gives one message and no more.
        lines, self._heading = filter(None, [self._heading, message]), None
        with suppress(OSError):  # a log on a full disk is no reason to lose the run
            for line in lines:
                print(f"{datetime.now().astimezone():%Y-%m-%d %H:%M:%S} {line}", file=sys.stderr, flush=True)

    def progress(self, result: Callable[[], Result], rounds: int, share_done: float) -> None:
        self.note("")
        if (now := time.monotonic()) >= self._due:
            self._due = now + min(max(2.0, (now - self._began) / 4), 300.0)
            present = result()
            samples = ", ".join(f"{row.samples:,}" for row in present.levels)
            self.note(
                f"round {rounds} is {share_done:.0%} done: {_state(present)}" + f"; samples {samples}" * bool(samples)
            )


class Terminal:
    def __init__(self, heading: str, live: Any) -> None:
        self._heading, self._live = heading, live
        self._due = 0.0

    def note(self, message: str) -> None:
        lines, self._heading = filter(None, [self._heading, message]), ""
        for line in lines:
            self._live.console.print(line, markup=False, highlight=False, soft_wrap=True)

    def progress(self, result: Callable[[], Result], rounds: int, share_done: float) -> None:
        from rich.console import Group
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        self.note("")
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + 0.25
        present = result()
        bar = Table.grid(padding=(0, 1))
        bar.add_row(
            f"Round {rounds}", ProgressBar(1, share_done, 40), f"{share_done:.0%}", fmt.duration(present.wall_seconds)
        )
        table = fmt.table(*facts.levels(present)) if present.levels else ""
        self._live.update(Group(bar, Text(_state(present), "bold"), Text(table, no_wrap=True)), refresh=True)


@contextmanager
def display(heading: str) -> Iterator[Observer]:
    if not sys.stderr.isatty():
        yield Log(heading)
        return
    from rich.console import Console
    from rich.live import Live

    console = Console(stderr=True)
    if console.is_dumb_terminal:
        yield Log(heading)
        return
    with Live(
        console=console, auto_refresh=False, transient=True, redirect_stdout=False, redirect_stderr=False
    ) as live:
        yield Terminal(heading, live)
