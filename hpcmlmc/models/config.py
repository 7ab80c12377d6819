"""This module holds the keys that `[model]` tables share. A config is plain data, of which `builder` makes a model."""

from typing import Annotated, ClassVar, Literal

from pydantic import AfterValidator, Field

from hpcmlmc._schema import Config, Count
from hpcmlmc.fem.solvers.backends import choose_backend
from hpcmlmc.sampling.copula import Copula
from hpcmlmc.sampling.numbers import data_digests

MAX_LEVEL = 30
"""The finest level that a study may name. A judgement: no solver halves its mesh this often, so more is a slip."""

Level = Annotated[Count, Field(ge=0, le=MAX_LEVEL)]


class ModelConfig(Config):
    """A subclass validates the `[model]` table of one type of model."""

    named_outputs: ClassVar[bool] = False  # whether a model of this type may have several outputs
    free_to_change: ClassVar[tuple[str, ...]] = ("max_level",)  # the keys that no sample depends on
    may_gain_keys: ClassVar[tuple[str, ...]] = ()  # the tables whose entries may come and go, but not change
    extendable: ClassVar[tuple[str, ...]] = ()  # the keys whose lists may grow without changing any sample

    @property
    def output_name(self) -> str:
        """What a summary calls the output."""
        return "output"

    @property
    def unit(self) -> str | None:
        """The output's unit: "" for a pure number, and None if only the user knows."""
        return None

    def unit_of(self, output: str | None) -> str | None:
        """Return the unit of a named output, or of the main one for None."""
        return self.unit

    def sources(self) -> dict[str, str]:
        """Return a digest of each of the user's files or objects that the output depends on, by name."""
        return data_digests(self)


class InputConfig(ModelConfig):
    """A subclass describes an `InputModel`, whose named inputs may be correlated."""

    copula: Copula | None = None
    """Correlates random inputs, through a Gaussian copula."""


class SolverKeys(Config):
    """A finite element model's config mixes this in, to let a study choose the sparse solver."""

    solver: Annotated[Literal["auto", "slepc", "scipy"], AfterValidator(choose_backend)] = Field(
        "auto", validate_default=True
    )
    """"auto" is "slepc" where it is installed for real numbers in double precision, else "scipy"."""
