"""What methods and the runtime ask of a model."""

from typing import Protocol, runtime_checkable

from hpcmlmc._types import Array


@runtime_checkable
class Model(Protocol):
    """A hierarchy of ever finer solvers, as a pure function of a level and of standard normal vectors.

    A model draws no random numbers, and no result depends on the samples that came before it. It is pickled to the
    workers, each of which keeps its copy, so it may cache what a level needs.
    """

    @property
    def max_level(self) -> int:
        """The finest level. If it is 0, the model is exact."""

    @property
    def error_ratio(self) -> float | None:
        """The factor by which the error falls from one level to the next, or None to have it fitted."""

    def dimension(self, level: int) -> int:
        """How many normals a sample takes. It never falls with the level: a coarser level gets the leading ones."""

    def cost(self, level: int) -> float:
        """Roughly the core-seconds of one solve. Ratios decide the samples by level, and sizes those of the tasks."""

    def evaluate(self, level: int, normals: Array) -> Array:
        """The outputs (n,) for the standard normals (n, dimension(level))."""
