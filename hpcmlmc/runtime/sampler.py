"""The contract between a method and the runtime: the method describes samples, and gets their summaries."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from hpcmlmc._types import Array, BoolArray, IntArray
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime import failing_samples
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.solves.batch import Digests, SolveBatch
from hpcmlmc.runtime.solves.table import Origin
from hpcmlmc.runtime.summary import SOLVES, Summary
from hpcmlmc.runtime.target import Target

KEPT = 2048
"""How many of a stream's first samples are kept whole, unless a method needs more."""


@dataclass(frozen=True)
class Call:
    """How a call of the model differs from the study's usual one."""

    output: str | None = None  # another of its named outputs
    fixed: tuple[tuple[str, float], ...] = ()  # other values for some of its inputs
    trial: bool = False  # the points are no samples, and may be far out: a failure gives NaN, whatever the policy

    @property
    def variant(self) -> str:
        """What the model's outputs depend on in this call, besides the level and the normals."""
        return repr(sorted(self.fixed)) if self.fixed else ""


USUAL = Call()


class Solve(Protocol):
    """The model on a worker, behind the study's policy for failed samples."""

    @property
    def model(self) -> Model:
        """The model itself."""

    @property
    def target(self) -> Target:
        """What a call returns for each sample."""

    @property
    def seconds(self) -> float:
        """The time that solves have taken so far."""

    def __call__(self, level: int, normals: Array, indices: IntArray, call: Call = USUAL) -> Array:
        """Return the outputs (n,) of the samples with these `indices`, with infinite ones as they are.

        A failed solve gives NaN if it is skipped, and the infinity on the failing side if it is counted.
        """

    def margins(self, level: int, normals: Array, indices: IntArray, call: Call = USUAL) -> Array:
        """Return the margin of each of the target's conditions, (conditions, n), in place of their combination."""

    def outputs(
        self, level: int, normals: Array, indices: IntArray, names: Sequence[str | None], call: Call = USUAL
    ) -> Array:
        """Return some named outputs (k, n), which are all NaN for a sample on which the model has failed."""

    def counted(self, values: Array, call: Call = USUAL) -> Array:
        """Put the infinity on the failing side in place of each NaN, if the policy counts failed solves."""

    def gradient(self, level: int, normals: Array, call: Call = USUAL) -> Array:
        """Return the derivatives (n, dimension) of a model that has its own. Each counts as a solve."""

    def is_unsolved(self, indices: IntArray) -> BoolArray:
        """Say which of these samples have their outputs from the policy, and not from the model."""

    def count_solves(self, level: int, count: int) -> None:
        """Record solves that are about to be made in some other way than by a call, as for a reduced model."""

    def count_screened(self, level: int, count: int) -> None:
        """Record solves that bounds stood in for."""

    def through(
        self, model: Any, tally: Literal["solves", "failures", "nothing"], kept_as: str | None = None
    ) -> "Solve":
        """Put the same policy around a stand-in for the model. `tally` says which of its work is counted.

        Its solves are kept only if they have a name to be `kept_as`, which must say all that its outputs depend on.
        """


@dataclass(frozen=True)
class DeferredSolve:
    """A sample whose next solve is long enough to be a task of its own."""

    index: int
    level: int
    state: tuple[float, ...]


@dataclass(frozen=True)
class Rows:
    """The samples of a block."""

    indices: IntArray  # (n,)
    values: Array  # (k, n): k numbers a sample, NaN where one does not apply
    deferred: list[DeferredSolve] = field(default_factory=list)  # the block's other samples
    failing: Array = field(default_factory=lambda: failing_samples.NONE)  # samples in which the structure fails


class Sampler(ABC):
    """An endless, numbered stream of samples. It is sent to the workers, and is a pure function of its fields."""

    level: int
    """The finest level that a sample may need."""
    keep: int = KEPT
    cohort: int = 1
    """How many of what a user would call samples one sample of this stream holds."""

    @property
    def is_pilot(self) -> bool:
        """Whether the samples only steer the method, and are no part of its estimate."""
        return False

    @property
    def summarised(self) -> int | None:
        """How many of a sample's values have their moments taken, if not all. The others are only kept."""
        return None

    @property
    def replicates(self) -> int:
        """The number of independent replicates, or zero. Sample i belongs to replicate i mod this."""
        return 0

    @property
    @abstractmethod
    def stream(self) -> str:
        """The name that makes a sample's address, together with its index."""

    @property
    @abstractmethod
    def key(self) -> str:
        """The name of its summaries in a run file. Two samplers of a study share it only if their rows agree."""

    @property
    def source(self) -> str:
        """The name of its normals. Its kept solves are offered to every sampler of the same source."""
        return self.stream

    @property
    def shares_samples(self) -> bool:
        """Whether it solves sample i at the very normals that any other such sampler of its source does."""
        return False

    @property
    def chooses_points(self) -> bool:
        """Whether a search chooses its points, so that any other search may have solved them already."""
        return False

    @property
    def is_about_the_model(self) -> bool:
        """Whether its rows are the same for every quantity."""
        return False

    def chosen_digests(self, model: Model) -> Digests | None:
        """Return the digests of the points that it has chosen, if they are known before it runs."""
        return None

    def weights(self, model: Model, start: int, stop: int) -> Array | float:
        """Return the ratio of the inputs' density to that of these samples, or NaN if they have none."""
        return math.nan

    def expected_solves(self, model: Model, start: int, stop: int) -> Mapping[int, float]:
        """Return the solves that these samples are expected to take, by level."""
        return dict.fromkeys(self.block_levels(model), stop - start)

    def has_large_batches(self, model: Model) -> bool:
        """Say whether its counts move in the large spans of `blocks`."""
        return False

    @abstractmethod
    def block_levels(self, model: Model) -> list[int]:
        """Return the levels on which a block may solve. Solves on others are deferred."""

    def cost(self, model: Model) -> float:
        """Return the declared seconds of a typical sample."""
        return sum(model.cost(level) for level in self.block_levels(model))

    def memory(self, model: Model) -> float:
        """Return the bytes that one rank needs for something other than solves."""
        return 0.0

    def spent(self, model: Model, summary: Summary) -> float:
        """Return the declared seconds of the samples in a summary."""
        return sum(float(solves) * model.cost(level) for level, solves in enumerate(summary.work[SOLVES]))

    def normals(self, model: Model, start: int, stop: int, target: Target | None = None) -> Array:
        """Return the inputs of these samples, or raise an IndexError if they have none of their own.

        A sample that is many solves gives the first of them on which the `target` cannot be had.
        """
        raise IndexError(start)

    @abstractmethod
    def run(self, solve: Solve, start: int, stop: int) -> Rows:
        """Solve the samples of one block."""


class DeferringSampler(Sampler):
    """A sampler that may leave a sample's long solves for tasks of their own."""

    @abstractmethod
    def resume(self, solve: Solve, sample: DeferredSolve) -> Rows:
        """Make the next solve of a sample that was deferred."""


Assess = Callable[[Mapping[str, Summary]], Result | None]
"""The answer so far, from the summaries that there are, by key. None if they are too few."""

Expect = Callable[[Mapping[str, Summary]], Mapping[Sampler, int]]
"""The counts that a method expects to ask for, from summaries by key. Those hold whichever samples have come back, so
nothing that is worked out from them may be kept."""


@dataclass(frozen=True)
class Planned:
    """A stream as it is expected to stand at the end of a run."""

    level: int
    samples: float
    more: float  # of them, those that are still to come
    solves: Mapping[int, float]  # by level, of each of those
    like: Sampler  # the stream itself, or the nearest to it that exists
    first: tuple[Sampler, ...] = ()  # what must be built before it can begin
    seconds: float = 0.0  # declared, of each sample's work other than solves


class LevelRefused(Exception):
    """A `Runner` cannot solve on a level, which would not fit in memory. The message says what to do."""


class OutOfSolves(Exception):
    """A round does not fit in `max_solves`. A method that lets this pass ends short with its last published answer."""


class Runner(Protocol):
    """What a method asks for samples, and tells its answer."""

    def sample(
        self, wanted: Mapping[Sampler, int], assess: Assess | None = None, target: Target | None = None
    ) -> dict[Sampler, Summary]:
        """Return summaries of each stream's first samples, as many as wanted, rounded by `blocks.round_up`.

        This is a barrier. While it lasts, `assess` gives the answer for progress, checkpoints and an early stop. A
        `target` stands in for the quantity's own. It raises `OutOfSolves` if the round does not fit in the budget.
        """

    def solves_left(self) -> float:
        """Return the calls of the model that may still be made, which is infinite without a budget."""

    def solves_needed(self, wanted: Mapping[Sampler, int], target: Target | None = None) -> float:
        """Return the calls that a round is expected to add. Samples that the run has solved already are free."""

    def kept_solves(self) -> Iterator[tuple[Origin, SolveBatch]]:
        """Yield the solves that the run file holds. They differ between starts, so a `Job` must fix what is used."""

    def publish(self, result: Result, forecast: Callable[[], list[Planned]] | None = None) -> None:
        """Make this the answer so far. `forecast` says what the method expects to need in all."""

    def expect(self, counts: Expect | None) -> None:
        """Say what idle workers may begin on, from now until the next call. It changes no answer."""

    def remark(self, details: Mapping[str, Any]) -> None:
        """Add these details to every answer from now on, however the run ends."""

    def attach(self, name: str, make: Callable[[], dict[str, Any]]) -> None:
        """Have the run file hold something for a report. It is made when the file is written."""
