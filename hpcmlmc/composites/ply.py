"""An orthotropic ply and a stack of them, as a study file gives them."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from hpcmlmc._schema import BadKey, Table
from hpcmlmc.composites.layup import MAX_PLIES, parse_layup
from hpcmlmc.sampling.inputs import Angle, Length, Modulus, Number, Offset, Ratio, mean_of


class Ply(Table):
    E1: Modulus
    """Young's modulus along the fibres."""
    E2: Modulus
    """Young's modulus across the fibres."""
    G12: Modulus
    """The in-plane shear modulus."""
    nu12: Ratio
    """The major Poisson's ratio."""
    G13: Modulus | None = None
    """The transverse shear modulus along the fibres. By default it is the sample's G12."""
    G23: Modulus | None = None
    """The transverse shear modulus across the fibres. By default it is the sample's G12."""

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        limit = (mean_of(self.E1) / mean_of(self.E2)) ** 0.5
        if abs(mean_of(self.nu12)) >= limit:
            raise BadKey("nu12", f"makes an impossible material: its size must be below sqrt(E1/E2) = {limit:.4g}.")
        return self


def _shorthand(value: Any) -> Any:
    if isinstance(value, str):
        return parse_layup(value)
    if not isinstance(value, list | tuple) or not value:
        raise ValueError(f'must be a list of angles or a string like "[45/-45/0_2/90]s", not {value!r:.80}.')
    return value


class Stack(Table):
    """The keys of every model that is made of plies."""

    layup: Annotated[list[Angle], Field(max_length=MAX_PLIES), BeforeValidator(_shorthand)]
    """Ply angles from the x axis, bottom ply first: a list, or shorthand like "[45/-45/0_2/90]s"."""
    ply_thickness: Length
    """The thickness of a ply. A distribution is drawn once for all plies."""
    ply_angle_error: Angle = 0.0
    """Added to each ply's angle. A distribution is drawn once a ply."""
    ply_thickness_error: Offset = 0.0
    """Added to each ply's thickness. A distribution is drawn once a ply."""
    ply: Ply
    """The material of all plies. A distribution in it is drawn once for all plies."""

    @model_validator(mode="after")
    def _has_thickness(self) -> Self:
        if mean_of(self.ply_thickness) + mean_of(self.ply_thickness_error) <= 0:
            raise BadKey("ply_thickness_error", "leaves the plies no thickness.")
        return self

    def stack_inputs(self) -> dict[str, Number | list[Number]]:
        plies = len(self.layup)
        return {
            "layup": self.layup,
            "ply_angle_error": [self.ply_angle_error] * plies,
            "ply_thickness": self.ply_thickness,
            "ply_thickness_error": [self.ply_thickness_error] * plies,
            **{name: value for name, value in self.ply if value is not None},
        }
