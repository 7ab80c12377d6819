"""What the models of study files share: named physical inputs, and facts about themselves for the user."""

from typing import Annotated, Any

from pydantic import Field

from hpcmlmc._schema import Count, Table
from hpcmlmc._types import Array
from hpcmlmc.models.protocol import Model
from hpcmlmc.sampling.inputs import Inputs, Values

MAX_LEVEL = 30
Level = Annotated[Count, Field(ge=0, le=MAX_LEVEL)]


class InputModel:
    """A `Model` whose output is a function of named inputs."""

    inputs: Inputs
    max_level: int
    error_ratio: float | None
    solver: str
    one_at_a_time = False

    def respond(self, level: int, values: Values) -> Array:
        """The outputs (n,) for n values of each input."""
        raise NotImplementedError

    def cost(self, level: int) -> float:
        raise NotImplementedError

    def dimension(self, level: int) -> int:
        return self.inputs.dimension

    def evaluate(self, level: int, normals: Array) -> Array:
        return self.respond(level, self.inputs.draw(normals))

    def at_mean(self, level: int) -> Any:
        return self.respond(level, self.inputs.means())

    def describe_sample(self, normals: Array) -> dict[str, Array]:
        """The random inputs of one sample (1, dimension)."""
        return {name: value[0] for name, value in self.inputs.draw(normals).items() if self.inputs.is_random(name)}

    def dofs(self, level: int) -> int | None:
        return None

    def memory(self, level: int, ranks: int = 1) -> float:
        """Roughly the bytes that each of `ranks` ranks needs to solve on this level together. Zero if unknown."""
        return 0.0


class ModelTable(Table):
    """The `[model]` table of one type of model."""

    def build(self) -> Model:
        raise NotImplementedError

    @property
    def output_name(self) -> str:
        return "output"

    @property
    def unit(self) -> str | None:
        """Of the output: "" for a pure number, and None if only the user knows."""
        return None

    def sources(self) -> dict[str, str]:
        """A digest of each of the user's files or objects that the output depends on, by name."""
        return {}
