"""Lets one rank read the Python modules that every rank needs, and send their bytecode to the others.

A thousand ranks that each look for and open hundreds of small files can stall a shared file system for minutes. The
module is cheap to import, since it must come before the others.
"""

import marshal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import spec_from_file_location
from types import CodeType
from typing import Any

from hpcmlmc import _petsc

_PAUSE = 5e-3  # seconds between two looks at whether the first rank is ready, since MPI's own waiting spins

Modules = dict[str, tuple[str, list[str] | None, bytes]]
"""By name: a module's source file, its folders if it is a package, and its bytecode."""


class _ReceivedLoader(SourceFileLoader):
    """Loads a module as from its file, without opening that."""

    bytecode: bytes | None = None

    def get_code(self, fullname: str) -> CodeType | None:
        """Return the code that was received, and read the file only if it is asked for again."""
        bytecode, self.bytecode = self.bytecode, None
        return marshal.loads(bytecode) if bytecode else super().get_code(fullname)


class _ReceivedFinder:
    """Finds the modules that the first rank has sent. Any others are left to Python's own finders."""

    def __init__(self, modules: Modules) -> None:
        self._modules = modules

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        """Describe a module, if it has been sent."""
        if name not in self._modules:
            return None
        path, folders, bytecode = self._modules.pop(name)
        loader = _ReceivedLoader(name, path)
        loader.bytecode = bytecode
        return spec_from_file_location(name, path, loader=loader, submodule_search_locations=folders)


def _read(names: set[str]) -> Modules:
    modules: Modules = {}
    for name in names:
        spec = getattr(sys.modules.get(name), "__spec__", None)
        if spec and spec.name == name and type(spec.loader) is SourceFileLoader:
            folders = spec.submodule_search_locations
            with suppress(OSError, ImportError):
                code = marshal.dumps(spec.loader.get_code(name))
                modules[name] = spec.loader.path, None if folders is None else list(folders), code
    return modules


def _broadcast(world: Any, value: Any) -> Any:
    barrier = world.Ibarrier()
    while not barrier.Test():
        time.sleep(_PAUSE)
    return world.bcast(value)


@contextmanager
def shared_imports() -> Iterator[None]:
    """Start MPI, and have the other ranks wait for the modules that the first one imports within this context."""
    world, installation = None, (sys.version, sys.prefix, __file__)
    with suppress(ImportError, RuntimeError):  # which is reported when the workers are chosen
        _petsc.prepare()
        from mpi4py import MPI

        world = MPI.COMM_WORLD
    if world is None or world.Get_size() == 1:
        yield
    elif world.Get_rank():
        theirs, modules = _broadcast(world, None)
        if theirs == installation:
            sys.meta_path.insert(0, _ReceivedFinder(modules))
        yield
    else:
        before = set(sys.modules)
        try:
            yield
        finally:
            _broadcast(world, (installation, _read(set(sys.modules) - before)))
