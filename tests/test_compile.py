"""The compile cache. The truth is what the kernels' few lines of arithmetic give by hand."""

import importlib
import json
import os
import subprocess
import sys
from contextlib import contextmanager

import numba
import numpy as np
import pytest

from hpcmlmc._kernel_cache import KernelCache
from hpcmlmc._kernel_key import kernel_key
from tests.harness import ROOT, wait_for

KERNELS = """
from hpcmlmc._compile import kernel

@kernel
def corner(a):
    return a[0, 1]
"""

# Prints the corner of [[0, 1], [2, 3]] in each memory order given, and how many were loaded from the cache.
# Code for one order gives 2 on the other. With PAUSE=name, each renaming of a file waits for the test's word.
PROGRAM = """
import json, os, pathlib, sys, time
import numpy as np

def pause(event, arguments, count=[0]):
    if event == "os.rename" and os.environ.get("PAUSE"):
        count[0] += 1
        mark = pathlib.Path(f"{os.environ['PAUSE']}-{count[0]}")
        mark.with_suffix(".waits").touch()
        while not mark.with_suffix(".go").exists():
            time.sleep(0.01)

from kernels import corner
sys.addaudithook(pause)
values = [corner(np.array([[0.0, 1.0], [2.0, 3.0]], order=order)) for order in sys.argv[1]]
print(json.dumps([values, sum(corner.stats.cache_hits.values())]))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "kernels.py").write_text(KERNELS)
    (tmp_path / "program.py").write_text(PROGRAM)
    return tmp_path


@contextmanager
def started(folder, orders, **variables):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    arguments = [sys.executable, "-B", "program.py", orders]
    with subprocess.Popen(arguments, cwd=folder, env=environment | variables, stdout=subprocess.PIPE) as process:
        try:
            yield process
        finally:
            process.kill()


def corners(folder, orders, **variables):
    with started(folder, orders, **variables) as process:
        return json.loads(process.communicate(timeout=120)[0])


def advance(folder, process, name, step):
    """Let a process make the renaming before `step`, and wait until it is about to make that one or has ended."""
    (folder / f"{name}-{step - 1}.go").touch()
    wait_for(lambda: (folder / f"{name}-{step}.waits").exists() or process.poll() is not None)


def race(folder, orders, **second_variables):
    """Both compile before either writes. The first then finishes its writing before the second does.

    With numba's own cache, the first one's index is the last to be written, and the second one's code.
    """
    with (
        started(folder, orders[0], PAUSE="first") as first,
        started(folder, orders[1], PAUSE="second", **second_variables) as second,
    ):
        processes = {"first": first, "second": second}
        for name, step in ("first", 1), ("second", 1), ("second", 2), ("first", 2), ("first", 3), ("second", 3):
            advance(folder, processes[name], name, step)
        assert (folder / "first-1.waits").exists()
        assert (folder / "second-1.waits").exists()
        assert [json.loads(process.communicate()[0]) for process in (first, second)] == [[[1.0], 0]] * 2


def test_two_signatures_compiled_at_once_each_keep_their_own_code(folder):
    race(folder, "CF")
    assert corners(folder, "CF") == [[1.0, 1.0], 2]


@pytest.mark.validate
def test_two_processor_types_compiling_at_once_each_keep_their_own_code(folder):
    race(folder, "CC", NUMBA_CPU_NAME="generic")
    assert len(list(folder.glob("__pycache__/*"))) == 2
    assert corners(folder, "C", NUMBA_CPU_NAME="generic") == [[1.0], 1]


@pytest.mark.validate
def test_what_numbas_own_cache_or_a_killed_process_has_left_is_never_loaded(folder):
    (folder / "kernels.py").write_text(KERNELS.replace("@kernel", "@__import__('numba').njit(cache=True)"))
    race(folder, "CF")
    assert corners(folder, "C") == [[2.0], 1]  # the control: the same timing does spoil numba's own cache
    (folder / "kernels.py").write_text(KERNELS)
    with started(folder, "C", PAUSE="killed") as process:
        advance(folder, process, "killed", 1)
    assert corners(folder, "C") == [[1.0], 0]


def imported(folder):
    """The kernel as a new process would have it, with nothing compiled."""
    names = {"__name__": "__main__"}
    exec(compile((folder / "kernels.py").read_text(), folder / "kernels.py", "exec"), names)
    return names["corner"]


def corners_here(corner, orders):
    values = [corner(np.array([[0.0, 1.0], [2.0, 3.0]], order=order)) for order in orders]
    return [values, sum(corner.stats.cache_hits.values())]


def test_a_damaged_or_misplaced_file_is_compiled_again_and_replaced(folder):
    corners_here(imported(folder), "CF")
    one, other = folder.glob("__pycache__/*")
    contents = one.read_bytes()
    other.write_bytes(contents)
    one.write_bytes(contents[:1000] + bytes([contents[1000] ^ 1]) + contents[1001:])
    assert corners_here(imported(folder), "CF") == [[1.0, 1.0], 0]
    assert corners_here(imported(folder), "CF") == [[1.0, 1.0], 2]


def test_a_read_only_cache_is_read_and_the_rest_goes_to_the_home_folder(folder, monkeypatch):
    corners_here(imported(folder), "C")
    # Permissions do not bind root, so the system's answer for the package's folder is given in their place.
    monkeypatch.setattr(os, "access", lambda path, mode: "__pycache__" not in str(path))
    assert corners_here(imported(folder), "CF") == [[1.0, 1.0], 1]
    assert len(list(folder.glob("__pycache__/*"))) == len(list(folder.glob("home/hpcmlmc/*"))) == 1


def test_with_nowhere_to_write_a_kernel_is_still_compiled(folder):
    (folder / "__pycache__").touch()
    (folder / "home").touch()
    assert corners_here(imported(folder), "C") == [[1.0], 0]


def test_other_internals_of_numba_leave_a_kernel_without_a_cache(folder, monkeypatch):
    corners_here(imported(folder), "C")
    monkeypatch.delattr("numba.core.compiler.CompileResult._reduce")
    monkeypatch.delattr("numba.core.compiler.CompileResult._rebuild")
    assert corners_here(imported(folder), "CF") == [[1.0, 1.0], 0]
    assert len(list(folder.glob("__pycache__/*"))) == 1


def test_a_source_that_is_edited_after_its_import_does_not_get_the_old_code(folder):
    old = imported(folder)
    (folder / "kernels.py").write_text(KERNELS.replace("0, 1", "1, 1"))
    assert corners_here(old, "C") == [[1.0], 0]
    assert corners_here(imported(folder), "C") == [[3.0], 0]


def key_of(function, signature=()):
    return kernel_key(function.py_func, function.targetoptions, signature, function.targetctx.codegen())


OTHER_FILE = """
from collections import namedtuple
import numpy as np
from hpcmlmc._compile import kernel

Pair = namedtuple("Pair", "first second")
TABLE, FACTOR = np.arange(4000.0), 2.0

@kernel
def inner(x, shift=1):
    return FACTOR * x + shift
"""


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("x + shift", "x - shift"),
        ("2.0", "2"),
        ("shift=1", "shift=2"),
        ("np.arange(4000.0)", "np.where(np.arange(4000) == 2000, 0.0, np.arange(4000.0))"),
        ("first second", "second first"),
    ],
)
def test_a_change_in_another_file_changes_the_key(old, new):
    def key(source):
        other = type(sys)("other")
        exec(source, vars(other))
        outer = numba.njit(eval("lambda pair: other.inner(pair.first) + other.TABLE[2000]", {"other": other}))
        return key_of(outer, (numba.typeof(other.Pair(1.0, 2.0)),))

    assert key(OTHER_FILE) == key("# A comment.\n" + OTHER_FILE) != key(OTHER_FILE.replace(old, new))


def test_every_compiled_function_of_the_package_has_this_cache_and_a_key():
    users = [
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for path in (ROOT / "hpcmlmc").rglob("*.py")
        if "numba" in (text := path.read_text()) or "@kernel" in text
    ]
    members = [value for name in users for value in vars(importlib.import_module(name)).values()]
    compiled = {value for value in members if isinstance(value, numba.core.dispatcher.Dispatcher)}
    assert all(isinstance(function._cache, KernelCache) for function in compiled)
    assert len({key_of(function) for function in compiled}) == len(compiled) > 40
