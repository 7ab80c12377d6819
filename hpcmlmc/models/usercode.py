"""Finding and loading the functions that studies name."""

import hashlib
import importlib
import inspect
import sys
import traceback
import types
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hpcmlmc._schema import suggestion


@dataclass
class UserObject:
    """Something of the user's, which each process loads for itself."""

    name: str  # as the study gives it
    folder: Path
    given: Any = None  # the object itself, when a Python caller passed it
    _loaded: Any = field(default=None, repr=False, compare=False)

    @classmethod
    def locate(cls, value: Any, folder: Path) -> "UserObject":
        if isinstance(value, UserObject):
            return value
        if callable(value):
            return cls(getattr(value, "__qualname__", type(value).__qualname__), folder, value)
        if not isinstance(value, str) or not all(value.rpartition(":")):
            raise ValueError(f'must be like "file.py:name" or "module:name", not {value!r:.80}.')
        return cls(value, folder)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_loaded": None}

    def load(self) -> Any:
        if self.given is not None:
            return self.given
        if self._loaded is None:
            place, _, attribute = self.name.rpartition(":")
            module = self._import(place)
            if not hasattr(module, attribute):
                names = [key for key, value in vars(module).items() if callable(value)]
                raise ValueError(f"names {attribute}, which {place} does not define. {suggestion(attribute, names)}")
            self._loaded = getattr(module, attribute)
        return self._loaded

    def _path(self) -> Path | None:
        place = self.name.rpartition(":")[0]
        return (self.folder / place).resolve() if self.given is None and place.endswith(".py") else None

    def _import(self, place: str) -> types.ModuleType:
        path = self._path()
        if path and not path.is_file():
            raise ValueError(f"names the file {path}, which does not exist.")
        beside = str(path.parent if path else self.folder)
        if beside not in sys.path:
            sys.path.append(beside)
        try:
            return _execute(path) if path else importlib.import_module(place)
        except (Exception, SystemExit) as error:
            lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
            where = f", line {lines[-1]}" if lines else ""
            raise ValueError(f"cannot be loaded from {place}{where}: {type(error).__name__}: {error}") from error

    def rejects(self, *args: Any, **kwargs: Any) -> str | None:
        """Why the function cannot be called with these arguments, if it cannot."""
        try:
            inspect.signature(self.load()).bind(*args, **kwargs)
        except TypeError as error:
            return str(error)
        except ValueError:  # a compiled function that has no signature
            return None
        return None

    def sources(self) -> list[Path]:
        """The file that defines the object, and the files under its folder that it imports, directly or not."""
        if self.given is not None:
            return []
        self.load()
        module = self._import(self.name.rpartition(":")[0])
        if not getattr(module, "__file__", None):
            return []
        top = Path(str(module.__file__)).resolve()
        found, queue = {top}, [module]
        while queue:
            for value in list(vars(queue.pop()).values()):
                other = value if inspect.ismodule(value) else sys.modules.get(getattr(value, "__module__", None) or "")
                path = Path(getattr(other, "__file__", None) or "/").resolve()
                inside = path.is_relative_to(top.parent) and not {"site-packages", "hpcmlmc"} & {
                    *path.relative_to(top.parent).parts
                }
                if other and inside and path not in found and path.is_file():
                    found.add(path)
                    queue.append(other)
        return sorted(found)


def _execute(path: Path) -> types.ModuleType:
    """Run a file as a module, once for each version of its text."""
    source = path.read_bytes()
    name = f"_hpcmlmc_user_{hashlib.sha256(bytes(path) + source).hexdigest()[:16]}"
    if name not in sys.modules:
        module = sys.modules[name] = types.ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, str(path), "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
