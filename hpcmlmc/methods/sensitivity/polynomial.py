"""A sparse polynomial of the normals whose partial variances are known exactly, as a control variate for the model's.

It is fitted to samples of its own, so a poor fit costs solves and cannot bias an index.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import hermite_e, legendre
from scipy.special import erf

from hpcmlmc._types import Array, BoolArray, IntArray

# These are judgements, which keep a fit to a fraction of a second and its tails tame.
_LEGENDRE_DEGREE, _HERMITE_DEGREE = 12, 4  # of one factor, and of all a term's Hermite factors together
_MOST_COLUMNS = 512  # the leading normals, on which a polynomial may depend
_CURVED_COLUMNS = 48  # the leading normals, which may have any degree. Later ones are a field's small modes
_MOST_TERMS, _SAMPLES_A_TERM = 128, 4
_MOST_STEPS = 12  # of the search
_STEP_RANGE = 0.2  # a step adds the terms that explain at least this share of what its best one does, in size
_CLEAR = 3.0  # standard errors of a coefficient, below which its term is dropped
_PROGRESS = 0.95  # the search ends when a step leaves more than this share of the misfit
_USEFUL = 0.5  # the misfit beyond which a fit adds more noise than it takes out
_GOOD, _CLOSE = 1e-3, 1e-7  # the misfits below which no other family is tried, and no further term
_EXACT = 1e-20  # a share of the variance that only rounding leaves

Factor = tuple[int, int]  # a column and a degree
Monomial = tuple[Factor, ...]  # in different columns, in their order

_legendre: Callable[[Array, int], Array] = legendre.legvander
_hermite: Callable[[Array, int], Array] = hermite_e.hermevander


def _orthonormal(normals: Array, is_bounded: bool, degree: int) -> Array:
    """Return one column's polynomials (degree + 1, n): Legendre's of its probability, or Hermite's of itself."""
    orders = np.arange(degree + 1)
    if is_bounded:
        return np.asarray((_legendre(erf(normals / 2**0.5), degree) * np.sqrt(2 * orders + 1)).T)
    return np.asarray((_hermite(normals, degree) / np.sqrt(np.cumprod(orders.clip(1)))).T)


def _values(normals: Array, bounded: BoolArray, factors: Iterable[Factor]) -> dict[Factor, Array]:
    """Evaluate some factors at the normals (n, dimension)."""
    wanted = sorted(set(factors))
    tables = {column: _orthonormal(normals[:, column], bounded[column], top) for column, top in dict(wanted).items()}
    return {(column, degree): tables[column][degree] for column, degree in wanted}


@dataclass(frozen=True)
class ControlPolynomial:
    """A sum of orthonormal terms that is close to the standardised output, but for a constant."""

    bounded: BoolArray  # for each column, whether its polynomials are Legendre's
    terms: tuple[Monomial, ...]
    coefficients: Array
    misfit: float  # the share of the variance that it leaves, at samples that it was not fitted to

    def plus(self, other: "ControlPolynomial", weight: float) -> "ControlPolynomial":
        """Add a multiple of another polynomial of the same family."""
        total = dict(zip(self.terms, self.coefficients.tolist(), strict=True))
        for term, coefficient in zip(other.terms, other.coefficients.tolist(), strict=True):
            total[term] = total.get(term, 0.0) + weight * coefficient
        return ControlPolynomial(self.bounded, tuple(total), np.array(list(total.values())), self.misfit)

    def _touches(self, groups: Sequence[IntArray]) -> BoolArray:
        """Say whether each term depends on each input, (terms, inputs)."""
        owner = {column: number for number, columns in enumerate(groups) for column in columns.tolist()}
        touches = np.zeros((len(self.terms), len(groups)), dtype=bool)
        for row, term in zip(touches, self.terms, strict=True):
            row[[owner[column] for column, _ in term]] = True
        return touches

    def partial_variances(self, groups: Sequence[IntArray]) -> Array:
        """Return its variance, each input's first-order part of that, and each one's total part (Sudret, 2008)."""
        touches, squares = self._touches(groups), self.coefficients**2
        alone = touches & (touches.sum(axis=1, keepdims=True) == 1)
        return np.concatenate([[squares.sum()], squares @ alone, squares @ touches])

    def on_design(self, a: Array, b: Array, groups: Sequence[IntArray]) -> Array:
        """Return its values (n, inputs + 2) on A, on B, and on A with each input from B."""
        factors = [factor for term in self.terms for factor in term]
        at_a, at_b = _values(a, self.bounded, factors), _values(b, self.bounded, factors)
        members = [set(columns.tolist()) for columns in groups]
        found = np.zeros((len(groups) + 2, len(a)))
        for term, coefficient, touches in zip(self.terms, self.coefficients, self._touches(groups), strict=True):
            on_a = math.prod((at_a[factor] for factor in term), start=coefficient)
            found[0] += on_a
            found[1] += math.prod((at_b[factor] for factor in term), start=coefficient)
            for i in np.flatnonzero(touches):
                mixed = ((at_b if factor[0] in members[i] else at_a)[factor] for factor in term)
                found[2 + i] += math.prod(mixed, start=coefficient) - on_a
        found[2:] += found[0]
        return found.T


class _Pursuit:
    """Stagewise orthogonal matching pursuit, in which a term may grow by a factor at each step."""

    def __init__(self, normals: Array, outputs: Array, bounded: BoolArray) -> None:
        self.outputs, self.bounded = outputs, bounded
        self.factors = [
            (column, degree + 1)
            for column, is_bounded in enumerate(bounded)
            for degree in range(1 if column >= _CURVED_COLUMNS else _LEGENDRE_DEGREE if is_bounded else _HERMITE_DEGREE)
        ]
        self.values = _values(normals, bounded, self.factors)
        self.table = np.array([self.values[factor] for factor in self.factors])
        self.seeds: list[Monomial] = [(), *(((column, 1),) for column in range(min(len(bounded), _CURVED_COLUMNS)))]
        self.room = min(_MOST_TERMS, len(outputs) // _SAMPLES_A_TERM)

    def _basis(self, terms: Sequence[Monomial]) -> Array:
        return np.array([math.prod((self.values[f] for f in term), start=np.ones(len(self.outputs))) for term in terms])

    def solve(self, terms: Sequence[Monomial]) -> tuple[Array, Array, Array, float]:
        """Fit by least squares. Return the coefficients, their standard errors, the residuals and the misfit."""
        basis = self._basis([(), *terms])
        weights = np.linalg.pinv(basis @ basis.T, hermitian=True) @ basis
        coefficients = weights @ self.outputs
        residuals = self.outputs - coefficients @ basis
        left_out = residuals / np.maximum(1 - (weights * basis).sum(axis=0), 1e-9)
        # An index averages products of two outputs, so a residual counts for more where either is large.
        square, fitted = self.outputs**2, (self.outputs - left_out) ** 2
        misfit = float((left_out**2 * (1 + square + fitted)).mean() / (square * (1 + square)).mean())
        return coefficients[1:], np.sqrt(weights[1:] ** 2 @ left_out**2), residuals, misfit

    def promising(self, terms: Sequence[Monomial], residuals: Array) -> list[Monomial]:
        """Return the new terms that explain most of the residuals, the best first."""
        parents = list(dict.fromkeys([*self.seeds, *terms]))
        basis = self._basis(parents)
        gains = np.abs((basis * residuals) @ self.table.T) / np.sqrt(basis**2 @ self.table.T**2)
        gains[0] *= math.sqrt(2)  # among the many products, more stand out by chance
        most = min(max(len(terms), len(self.outputs) // 16, 1), self.room - len(terms))
        found: dict[Monomial, float] = {}
        for place in np.argsort(-gains, axis=None, kind="stable"):
            row, column = divmod(int(place), len(self.factors))
            if len(found) >= most or gains[row, column] < _STEP_RANGE * next(iter(found.values()), 0.0):
                break
            term = tuple(sorted([*parents[row], self.factors[column]]))
            growth = sum(degree for column, degree in term if not self.bounded[column])
            if len(dict(term)) == len(term) and growth <= _HERMITE_DEGREE and term not in terms:
                found.setdefault(term, gains[row, column])
        return list(found)


def fit_in_family(normals: Array, outputs: Array, bounded: BoolArray) -> ControlPolynomial | None:
    """Fit standardised outputs with Legendre's polynomials in the `bounded` columns, and Hermite's in the others."""
    if len(outputs) < 2 * _SAMPLES_A_TERM or not (outputs.any() and len(bounded)):
        return None
    search, best = _Pursuit(normals, outputs, bounded), None
    terms: list[Monomial] = []
    residuals, misfit = outputs, 1.0
    for _ in range(_MOST_STEPS):
        tried = terms + search.promising(terms, residuals)
        coefficients, errors, _, _ = search.solve(tried)
        is_clear = np.abs(coefficients) > _CLEAR * errors + math.sqrt(_EXACT)
        terms, before = [term for term, keep in zip(tried, is_clear, strict=True) if keep], misfit
        coefficients, _, residuals, misfit = search.solve(terms)
        if misfit < (best.misfit if best else _USEFUL):
            best = ControlPolynomial(bounded, tuple(terms), coefficients, misfit)
        if not _CLOSE < misfit < _PROGRESS * before:
            break
    return best


def fit_control(normals: Array, outputs: Array, bounded: BoolArray) -> ControlPolynomial | None:
    """Fit the standardised outputs (n,) at the normals (n, dimension). Return None if no polynomial would help.

    `bounded` says which columns stand for inputs with a bounded range. Hermite's polynomials suit the others if the
    output is smooth. If it is not, they run wild in the tails, so Legendre's are tried for all.
    """
    bounded = bounded[:_MOST_COLUMNS]
    first = fit_in_family(normals, outputs, bounded)
    if bounded.all() or (first and first.misfit < _GOOD):
        return first
    fits = filter(None, (first, fit_in_family(normals, outputs, np.ones_like(bounded))))
    return min(fits, key=lambda fit: fit.misfit, default=None)
