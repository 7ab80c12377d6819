"""The answer of a run."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal, NamedTuple, Protocol

from numpy.typing import NDArray

State = Literal["converged", "short", "stopped", "running", "failed"]
_WORST_FIRST: tuple[State, ...] = ("failed", "running", "stopped", "short", "converged")


def worst_state(states: Iterable[State]) -> State:
    """Return the state of a whole whose parts have these states."""
    return min(states, key=_WORST_FIRST.index)


class RunView(Protocol):
    """Shows the run that a result came from."""

    def solves(self) -> dict[str, NDArray[Any]]:
        """Return the kept solves by column."""

    def figures(self) -> dict[str, Any]:
        """Draw the report's figures."""

    def text(self, result: "Result") -> str:
        """Summarise the result as the command does."""

    def html(self, result: "Result") -> str:
        """Summarise the result for a notebook."""


class StandIns(NamedTuple):
    """Samples whose outputs are a checked approximation's, in a run that has too few solves to show their pattern."""

    normals: NDArray[Any]  # (n, dimension)
    outputs: NDArray[Any]
    weights: NDArray[Any]


class FailurePlane(NamedTuple):
    """A design point, with the unit normal that leads into failure there, and the probability that it stands for."""

    point: NDArray[Any]
    alpha: NDArray[Any]
    probability: float


@dataclass(frozen=True)
class Level:
    """One level's part in an estimate."""

    level: int
    samples: int
    solves: int  # on this level, for all samples of the run
    mean: float  # of the correction, or on the coarsest level of the quantity itself
    variance: float
    screened: int = 0  # solves that bounds stood in for
    seconds: float = math.nan  # of one solve, as measured


@dataclass(frozen=True)
class Result:
    """An estimate with its error. A number that is not known yet is NaN, and null in JSON.

    What a method adds, such as `beta`, is in `details`, and can be read as an attribute. A study with
    `[quantities]` has no estimate of its own: its `results` has a `Result` for each name.
    """

    estimate: float = math.nan
    std_error: float = math.nan
    bias: float = math.nan
    interval: tuple[float, float] = (math.nan, math.nan)  # 95%, bias included
    tolerance: float = math.nan  # on `rmse`
    state: State = "running"
    levels: tuple[Level, ...] = ()
    warnings: tuple[str, ...] = ()
    saving: float = math.nan  # over plain Monte Carlo at the same accuracy, by the model's declared costs
    failed_samples: int = 0
    progress: int = 0  # the samples and solves that are saved
    quantity: str = ""
    method: str = ""
    solver: str = ""
    cpu_seconds: float = 0.0
    wall_seconds: float = 0.0
    details: dict[str, Any] = field(default_factory=dict)
    _plain_cost: float = field(default=math.nan, repr=False, compare=False)  # declared seconds, for `saving`
    _stand_ins: StandIns | None = field(default=None, repr=False, compare=False)
    _planes: tuple[FailurePlane, ...] = field(default=(), repr=False, compare=False)
    _view: RunView | None = field(default=None, repr=False, compare=False)

    @property
    def rmse(self) -> float:
        """The root mean square error, of sampling and bias together."""
        return math.hypot(self.std_error, self.bias)

    @property
    def converged(self) -> bool:
        """Whether the run has finished with its error within the tolerance."""
        return self.state == "converged"

    def __getattr__(self, name: str) -> Any:
        try:
            return self.__dict__["details"][name]
        except KeyError:
            raise AttributeError(name) from None

    def _run(self) -> RunView:
        if self._view is None:
            raise ValueError("This result belongs to no run. Get one from hpcmlmc.run or hpcmlmc.load.")
        return self._view

    def solves(self) -> dict[str, NDArray[Any]]:
        """Return the kept solves, as `solves.csv` has them: an array for the level, each input and each output."""
        return self._run().solves()

    def figures(self) -> dict[str, Any]:
        """Draw the report's figures, and return them as Matplotlib figures by name."""
        return self._run().figures()

    def __str__(self) -> str:
        return self._view.text(self) if self._view else repr(self)

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str | None:
        return self._view.html(self) if self._view else None

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain data, as `--json` prints it."""
        data = {item.name: getattr(self, item.name) for item in fields(self) if not item.name.startswith("_")}
        data["levels"], details = [asdict(row) for row in self.levels], data.pop("details")
        return dict(plain({"estimate": self.estimate, "rmse": self.rmse, "converged": self.converged} | data | details))


def plain(value: Any) -> Any:
    """Convert a value to data that strict JSON can hold."""
    if isinstance(value, Result):
        return value.to_dict()
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def spelled(value: Any) -> Any:
    """Spell out an infinite output, whose sign JSON's null would lose. `float` reads it back."""
    if isinstance(value, float) and math.isinf(value):
        return "Infinity" if value > 0 else "-Infinity"
    return value


def result_from(data: dict[str, Any]) -> Result:
    """Rebuild a result from its `to_dict`."""

    def number(value: Any) -> Any:
        return math.nan if value is None else value

    names = {item.name for item in fields(Result)}
    known = {key: number(value) for key, value in data.items() if key in names}
    known["interval"] = tuple(map(number, data["interval"]))
    known["levels"] = tuple(Level(**{key: number(value) for key, value in row.items()}) for row in data["levels"])
    known["warnings"] = tuple(data["warnings"])
    details = {key: value for key, value in data.items() if key not in names | {"rmse", "converged"}}
    if "results" in details:
        details["results"] = {name: result_from(each) for name, each in details["results"].items()}
    return Result(**known, details=details)
