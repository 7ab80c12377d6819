"""What methods and the runtime ask of a model."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

from hpcmlmc._types import Array


@runtime_checkable
class Model(Protocol):
    """A hierarchy of ever finer solvers, as a pure function of a level and of standard normal vectors.

    A model draws no random numbers, and no result depends on the samples that came before it. Each worker keeps a
    copy, so a model may cache what a level needs. A worker makes its copy by calling the study's `factory`, and an
    object that is given from Python is pickled.

    These additions are optional. FORM uses `gradient(level, normals)`, which gives the output's derivatives
    (n, dimension). `converges_from` is the first level that is no stand-in. `diverges = True` says that the levels have
    no limit. `build_screen` and `bounds` are those of `Screening`. Nothing else is read from a user's object, so its
    other attributes may have any names.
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

    def evaluate(self, level: int, normals: Array) -> Array | Mapping[str, Array]:
        """The outputs (n,) for the standard normals (n, dimension(level)), or a dict of them by name."""


def converges_from(model: Model) -> int:
    """The first level of those that refine each other, which is 0 unless the model has an attribute of this name.

    The levels below are cheap stand-ins, such as a linear analysis, and their corrections say nothing of the bias.
    """
    return int(getattr(model, "converges_from", 0))


@runtime_checkable
class Screening(Protocol):
    """What a `Model` adds if it can bound its output for far less than a solve.

    Methods then solve only the samples whose bounds leave a decision open, and check the bounds against those solves.
    """

    def build_screen(self, level: int) -> Array:
        """The numbers, in one dimension, that `bounds` needs for this level. Called once a study, on one worker."""

    def bounds(self, screens: Mapping[int, Array], normals: Array, width: float) -> Array:
        """Lower and upper bounds on `evaluate`, (levels, 2, n), on the levels of `screens`, in their order.

        They may be infinite. `width` is the relative width that would do. All samples are tried at 1e-2, which is the
        call to make fast, and those that are left at 1e-5 and then at 1e-9.
        """


@runtime_checkable
class System(Protocol):
    """What a built-in model with named outputs adds if it fails as soon as any of its parts does, in any mode.

    These outputs are positive, like a strength over a stress.
    """

    @property
    def main_output(self) -> str:
        """The output that a study means if it names none: the least of the parts' outputs."""

    @property
    def parts(self) -> Mapping[str, Mapping[str, str]]:
        """For the output of each part, the outputs of its modes by the mode's name. It is the least of them."""
