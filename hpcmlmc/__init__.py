"""Failure probabilities of structures by multilevel Monte Carlo.

The names in `__all__` are the public interface. Every submodule is private, and may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hpcmlmc._version import __version__ as __version__

if TYPE_CHECKING:
    from hpcmlmc.api.loading import load
    from hpcmlmc.api.running import design, run
    from hpcmlmc.models.protocol import Model
    from hpcmlmc.runtime.result import Result
    from hpcmlmc.study.study import Study

__all__ = ["Model", "Result", "Study", "design", "load", "run"]

# Imported on first use: a thousand ranks load this package from a shared file system.
_HOMES = {
    "Model": "models.protocol",
    "Result": "runtime.result",
    "Study": "study.study",
    "design": "api.running",
    "load": "api.loading",
    "run": "api.running",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hpcmlmc' has no attribute {name!r}")
    return getattr(import_module(f"hpcmlmc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
