"""Servers for tests and benchmarks, on loopback only."""

import socket
import subprocess
import sys
from contextlib import contextmanager

from tests.harness import ROOT


@contextmanager
def listener(listening=True):
    """A port of our own. One that does not listen refuses connections, and one that listens never answers."""
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        if listening:
            bound.listen()
        yield bound, f"http://127.0.0.1:{bound.getsockname()[1]}"


@contextmanager
def umbridge_server(threads=1):
    with listener() as (bound, url):
        script = ROOT / "tests" / "models" / "umbridge_server.py"
        args = [sys.executable, "-P", script, str(bound.fileno()), str(threads)]
        with subprocess.Popen(args, pass_fds=[bound.fileno()], stderr=subprocess.DEVNULL) as process:
            try:
                yield url
            finally:
                process.kill()
