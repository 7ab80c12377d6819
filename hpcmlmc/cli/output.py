"""Standard output, which holds the result and nothing else."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hpcmlmc.runtime.result import plain


@contextmanager
def prints_to_stderr() -> Iterator[None]:
    """While a user's code runs: whatever it prints, from Python or not, goes to standard error."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)


def show(data: Any, text: str, as_json: bool) -> None:
    if as_json:
        text = json.dumps(plain(data), indent=2, allow_nan=False)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, errors="replace").decode(encoding), flush=True)
