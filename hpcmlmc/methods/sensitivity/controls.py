"""The polynomials that stand in for a level's outputs as control variates, and their values on its design."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcmlmc._types import Array, BoolArray, IntArray
from hpcmlmc.methods.sensitivity.design import PickFreezeSampler, base_points
from hpcmlmc.methods.sensitivity.indices import Control, spread_of, standardised
from hpcmlmc.methods.sensitivity.polynomial import ControlPolynomial, fit_control, fit_in_family
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.models.protocol import Model

# These are judgements.
_AT_ONCE = 2**20  # normals at which a polynomial is evaluated together
_FLAT_TAIL = 0.02  # the share of its range within 4 standard deviations that a bounded input has beyond them


def bounded_columns(model: Model, level: int) -> BoolArray:
    """Say which normals stand for a scalar input that has a bounded range."""
    found, inputs = np.zeros(model.dimension(level), dtype=bool), capabilities_of(model).inputs
    for column, law in enumerate(inputs.marginals.values() if inputs else ()):
        least, low, high, most = law.transform(np.array([-6.0, -4.0, 4.0, 6.0]))
        found[column] = max(low - least, most - high) <= _FLAT_TAIL * (high - low)
    return found


@dataclass(frozen=True)
class LevelFit:
    """A polynomial and a scale for each level that a design is solved on, the coarser first, or else for neither."""

    samples: int
    polynomials: Sequence[ControlPolynomial] = ()
    scales: Sequence[float] = ()

    @classmethod
    def of(cls, normals: Array, outputs: Array, bounded: BoolArray) -> "LevelFit":
        """Fit the outputs (1 or 2, n) at the normals (n, dimension).

        The finer polynomial is the coarser one plus a fit of the step, so that what both miss cancels in a correction.
        """
        samples, is_solved = len(normals), ~np.isnan(outputs[0])
        normals, outputs = normals[is_solved], outputs[:, is_solved]
        if not is_solved.any() or not (first := fit_control(normals, standardised(outputs[0]), bounded)):
            return cls(samples)
        scales = [spread_of(each) for each in outputs]
        if len(outputs) == 1:
            return cls(samples, [first], scales)
        step = standardised(outputs[1]) - standardised(outputs[0])
        if not (all(scales) and (change := fit_in_family(normals, standardised(step), first.bounded))):
            return cls(samples)
        return cls(samples, [first, first.plus(change, spread_of(step))], scales)

    def controls(self, design: PickFreezeSampler, groups: Sequence[IntArray], rows: int) -> list[Control]:
        """Evaluate the polynomials on the first rows of a design."""
        dimension, parts = len(design.owner), []
        step = max(_AT_ONCE // max(dimension, 1), 1)
        for start in range(0, rows if self.polynomials else 0, step):
            a, b = base_points(design.draws.seed, design.stream, start, min(start + step, rows), dimension)
            parts.append([polynomial.on_design(a, b, groups) for polynomial in self.polynomials])
        return [
            Control(np.concatenate(values), polynomial.partial_variances(groups), scale)
            for values, polynomial, scale in zip(zip(*parts, strict=True), self.polynomials, self.scales, strict=True)
        ]
