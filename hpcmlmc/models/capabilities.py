"""This module is the one description of what a model can do beyond the `Model` protocol.

Methods and the runtime read it with `capabilities_of`, and never look for a model's attributes by name.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from hpcmlmc._pictures import MeshValues, Picture
from hpcmlmc._types import Array
from hpcmlmc.models.protocol import Model
from hpcmlmc.models.split import Event, Split
from hpcmlmc.sampling.inputs import Inputs, Values

Gradient = Callable[[int, Array], Array]
"""The output's derivatives (n, dimension), from a level and the normals (n, dimension)."""

Diagnostics = tuple[dict[str, Any], list[str]]
"""Details and warnings that a model adds to a result."""


def _unknown_memory(level: int, ranks: int = 1) -> float:
    return 0.0


def _infinite_bounds(screens: Mapping[int, Array], normals: Array, width: float) -> Array:
    return np.tile([[-np.inf], [np.inf]], (len(screens), 1, len(normals)))


@dataclass(frozen=True)
class Screening:
    """A model offers these bounds on its output, which cost far less than a solve.

    Methods then solve only the samples whose bounds leave a decision open, and check the bounds against those solves.
    """

    build: Callable[[int], Array]
    """The numbers, in one dimension, that `bounds` needs for a level. It is called once per study, on one worker."""
    bounds: Callable[[Mapping[int, Array], Array, float], Array]
    """Lower and upper bounds (levels, 2, n), from the built numbers by level, the normals and a relative width.

    They may be infinite. All samples are tried at a width of 1e-2, which is the call to make fast, and those that are
    left at 1e-5 and then at 1e-9.
    """
    build_seconds: Callable[[int], float]
    """The declared cost of `build` on a level."""
    build_memory: Callable[[int], float] = _unknown_memory
    """The bytes that `build` needs on a level, or zero if they are unknown."""
    refusal: str | None = None
    """Why the bounds do not hold for this study, if they do not."""
    adopt: Callable[[int, Array], None] | None = None
    """Gives a worker a level's built numbers before it solves, to spare it set-up. They must not change its outputs."""
    is_proven: bool = False
    """Whether the bounds follow from a proof that the tests hold them to, so that fewer solves need audit them."""

    @classmethod
    def refused(cls, reason: str) -> "Screening":
        """Describe a study that has no bounds but infinite ones, for a reason that the user is told."""
        return cls(lambda level: np.zeros(0), _infinite_bounds, lambda level: 0.0, refusal=reason)


class Reduction(Protocol):
    """A model offers this approximation of its main output, which must be positive. It is far cheaper than a solve.

    Its error may have either sign, so real solves check and correct it. It takes the normals of the finest level.
    """

    @property
    def solves_to_build(self) -> int:
        """The solves that `build` takes, besides those of its training samples."""

    @property
    def seconds(self) -> float:
        """The declared cost of one approximate output."""

    def build(self, level: int, training: Array, effort: int) -> Array:
        """Return the numbers, in one dimension, of a level's reduced model, or raise a `SolveError`.

        It is fitted to the `training` samples (n, dimension). Each further `effort`, from 1, allows a larger model.
        """

    def outputs(self, numbers: Array, normals: Array) -> Array:
        """Approximate the outputs (n,). One that the reduced model cannot give is NaN."""

    def with_gradients(self, numbers: Array, normals: Array) -> tuple[Array, Array]:
        """Return the `outputs`, and the gradients (n, dimension) of their logarithms, which only steer a search."""


@dataclass(frozen=True)
class SeriesSystem:
    """A series system fails as soon as any of its parts does, in any mode.

    Its outputs are positive, like a strength over a stress.
    """

    output: str
    """The least of the parts' outputs, which is also the model's main one."""
    parts: Mapping[str, Mapping[str, str]]
    """For the output of each part, the outputs of its modes by the mode's name. It is the least of them."""


class NominalSize(NamedTuple):
    """A plot of the size effect needs the structure's size, and its nominal stress under a unit load."""

    size: float
    stress_per_load: float


class Mass(NamedTuple):
    """A structure's mass in its file's units, or its volume if the file gives no density."""

    value: float
    is_volume: bool


class SolveWithDetails(Protocol):
    """This solves one sample (1, dimension), or the mean inputs for None, and says what else it has found."""

    def __call__(self, level: int, normals: Array | None) -> tuple[Any, dict[str, Any]]: ...


class Inspection(Protocol):
    """A model of a user's mesh shows how it was understood, and how it fails. Each of these may solve."""

    def account(self) -> dict[str, Any]:
        """Say what was read, passed over and assumed, as plain data."""

    def findings(self, level: int, outputs: Sequence[str | None]) -> Diagnostics:
        """Return what solves at the mean inputs show of some outputs, for a result that goes up to a level."""

    def failure(self, level: int, values: Values, which: str) -> list[Picture]:
        """Show one sample's inputs, without their first axis, which the words `which` describe."""

    def solve_on_mesh(self, level: int, normals: Array | None) -> tuple[Any, dict[str, Any], MeshValues]:
        """Solve as `SolveWithDetails` does, and also return the solution on its mesh."""


@dataclass(frozen=True)
class Capabilities:
    """This is what a model has opted in to. The defaults describe a model that has only the members of `Model`."""

    # For the runtime
    solver: str = "python"
    """The name of what solves it, for the result."""
    memory: Callable[[int, int], float] = _unknown_memory
    """The bytes that each rank needs, from a level and the ranks that solve on it together. Zero is unknown."""
    evaluate_together: Callable[[int, Array, Any], Any] | None = None
    """`evaluate`, as every rank of an MPI communicator calls it for a level that fits on no single rank."""
    one_at_a_time: bool = False
    """Whether a call of several samples saves nothing, so that an error in one should not cost the others a solve."""
    loops_over_samples: bool = False
    """Whether it solves a call's samples in turn, so that all but very quick ones may have a call of their own."""
    has_lazy_outputs: bool = False
    """Whether working out all its outputs costs far more than a quick solve, which then keeps only those it needs."""
    guesses_cost: bool = False
    """Whether `cost` is a guess, which may be wrong by orders of magnitude."""

    # About its levels
    default_level: int | None = None
    """The level that a user would solve on, if the model has a view."""
    converges_from: int = 0
    """The first of the levels that refine each other. Those below are cheap stand-ins, such as a linear analysis,
    and their corrections say nothing of the bias."""
    diverges: bool = False
    """Whether the levels are known to have no limit."""
    dofs: Callable[[int], int | None] | None = None
    """The number of unknowns on a level."""

    # About its inputs and outputs
    inputs: Inputs | None = None
    """The named physical inputs that its normals stand for."""
    with_parameters: Callable[[Mapping[str, float]], Model] | None = None
    """The same model with other values for some plain inputs. One that cannot be overridden raises a ValueError."""
    output_names: Sequence[str] = ()
    """The names of its outputs, if they are known before a solve."""
    main_output: str | None = None
    """The one of its named outputs that a study means if it names none."""
    system: SeriesSystem | None = None

    # For particular methods
    gradient: Gradient | None = None
    not_smooth: str | None = None
    """Why the output has a jump, if it is known to have one."""
    screening: Screening | None = None
    reduction: Reduction | None = None
    split: Callable[[int, Event, bool], Split] | None = None
    """Its two sides for separable Monte Carlo, from a level, the failure event and `regroup`.

    With `regroup`, the responses are those to a unit load, and the load is among the cheap inputs. It is called often,
    so it solves nothing. It raises `BadKey` against the method's "type" or "regroup" if the model cannot be split so.
    """

    # For results and reports
    at_mean: Callable[[int], Any] | None = None
    """The output on a level with every input at its mean."""
    solve_with_details: SolveWithDetails | None = None
    diagnostics: Callable[[int], Diagnostics] | None = None
    """What to add to a result that goes up to a level."""
    pictures: Callable[[], list[Picture]] | None = None
    inspection: Inspection | None = None
    perfect_load: Callable[[int], float] | None = None
    """The failure load of the structure without imperfections, on a level."""
    has_knockdown: bool = False
    """Whether an estimated load is also given as a share of `perfect_load`."""
    nominal_size: NominalSize | None = None
    mass: Callable[[], Mass] | None = None
    """The mass with every input at its mean."""


class HasCapabilities(ABC):
    """A model opts in to `Capabilities` by deriving from this class."""

    @abstractmethod
    def declare(self) -> Capabilities:
        """Say what this model can do. It is asked once."""

    @cached_property
    def capabilities(self) -> Capabilities:
        """What `declare` has said."""
        return self.declare()


_NONE = Capabilities()


def capabilities_of(model: object) -> Capabilities:
    """Return what a model has declared, or the defaults if it has not opted in."""
    return model.capabilities if isinstance(model, HasCapabilities) else _NONE
