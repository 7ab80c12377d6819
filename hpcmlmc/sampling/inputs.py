"""A model's physical numbers, each fixed or random, as one function of a vector of standard normals."""

import copy
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from hpcmlmc._schema import BadKey, suggestion
from hpcmlmc._types import Array, IntArray
from hpcmlmc.sampling.copula import Copula
from hpcmlmc.sampling.distributions import Distribution
from hpcmlmc.sampling.fields.domain import Domain
from hpcmlmc.sampling.fields.gaussian import GaussianField
from hpcmlmc.sampling.fitting.fit import DataFit
from hpcmlmc.sampling.numbers import Number, is_field, mean_of

Values = dict[str, Array]


class Inputs:
    """Named numbers and lists of numbers, each fixed, random, or a random field on the `domain`.

    An input that `domains` names is a field on that one instead.

    The random scalars take the first normals, in the order given. Then each field takes those of its level 0, then each
    those that level 1 adds, and so on, so that a coarser level always has the leading ones.
    """

    def __init__(
        self,
        numbers: Mapping[str, Number | Sequence[Number]],
        domain: Domain | None = None,
        copula: Copula | None = None,
        domains: Mapping[str, Domain] | None = None,
    ) -> None:
        self._numbers = {name: _expanded(entry) for name, entry in numbers.items()}
        self.domain, self._domains, self._correlations = domain, domains or {}, copula
        self.marginals: dict[str, Distribution] = {}  # of the random scalars, by their labels
        self.fitted: dict[str, DataFit] = {}  # those that come from test data, and any such fields by their names
        self._columns: dict[str, list[int]] = {}
        self._fields: dict[tuple[str, int], GaussianField] = {}
        self._field_columns: dict[int, dict[tuple[str, int], IntArray]] = {}
        shared: dict[tuple[int, Domain | None], GaussianField] = {}
        for name, entry in self._numbers.items():
            first = len(self.marginals)
            for i, number in enumerate(_as_list(entry)):
                label = f"{name}[{i}]" if isinstance(entry, Sequence) and not is_field(number) else name
                if isinstance(number, Distribution) and number.fit:
                    self.fitted[label] = number.fit
                if is_field(number):
                    alike = id(number), self._domains.get(name)
                    shared[alike] = self._fields[name, i] = shared.get(alike) or self._field(name, number)
                elif isinstance(number, Distribution):
                    self.marginals[label] = number
            self._columns[name] = list(range(first, len(self.marginals)))
        self.labels = list(self.marginals)
        self.fields = {name: field for (name, _), field in self._fields.items()}
        self.distinct_fields = {  # one for a list whose entries are all alike
            name if field is self.fields[name] else f"{name}[{i}]": field for (name, i), field in self._fields.items()
        }
        for name in set(copula.inputs if copula else ()) - set(self.labels):
            raise BadKey(
                "copula.inputs", f"has {name!r:.80}, which is no random scalar. {suggestion(name, self.labels)}"
            )
        self._copula: tuple[list[int], Array] | None = (
            None  # its columns, and the Cholesky factor of their correlations
        )
        if copula:
            try:
                matrix = copula.normal_correlations({label: self.marginals[label] for label in copula.inputs})
            except BadKey as error:
                raise BadKey(f"copula.{error.key}", str(error)) from None
            self._copula = [self.labels.index(label) for label in copula.inputs], np.linalg.cholesky(matrix)

    def normal_correlations(self) -> tuple[list[str], Array]:
        """Return the labels of the inputs in the copula, and the correlations of the normals behind them."""
        columns, factor = self._copula or ([], np.eye(0))
        return [self.labels[column] for column in columns], factor @ factor.T

    def distributions(self) -> dict[str, Distribution]:
        """Return the distribution of each random input or field. A list whose entries share one has it once."""
        found = {}
        for name, entry in self._numbers.items():
            numbers = _as_list(entry)
            is_one = all(number is numbers[0] for number in numbers)
            for i, number in enumerate(numbers):
                if isinstance(number, Distribution):
                    found[name if is_one else f"{name}[{i}]"] = number
        return found

    def warnings(self) -> list[str]:
        """Warn of each input that cannot go beyond its test results."""
        return [
            f"{name} takes only its {fit.count:,} observed values, from {fit.values.min():g} to {fit.values.max():g}. "
            "The result leaves out whatever lies beyond them. For a tail, fit a distribution."
            for name, distribution in self.distributions().items()
            if (fit := distribution.fit) and distribution.is_discrete
        ]

    def _field(self, name: str, number: Any) -> GaussianField:
        if (domain := self._domains.get(name, self.domain)) is None:
            raise BadKey(name, "has a correlation, but this model has no place for a random field.")
        try:
            return GaussianField(number.correlation, domain)
        except ValueError as error:
            raise BadKey(name, str(error)) from None

    def field_shape(self, name: str, level: int) -> tuple[int, ...]:
        """Return the shape of an input's points on a level, which is empty unless it has a field."""
        domain = self._domains.get(name, self.domain)
        return domain.shape(level) if domain and name in self.fields else ()

    def dimension(self, level: int = 0) -> int:
        """Return the number of standard normals that a sample on this level takes."""
        return len(self.labels) + sum(field.dimension(level) for field in self._fields.values())

    def is_random(self, name: str) -> bool:
        """Tell whether an input, or any entry of it, is random."""
        return bool(self._columns[name]) or name in self.fields

    def only(self, names: Collection[str]) -> "Inputs":
        """Return these inputs with the named scalars as they are, and the others fixed at their means.

        Raises `ValueError` unless the two groups are independent.
        """
        if fields := sorted(set(names) & set(self.fields)):
            raise ValueError(f"{fields[0]} is a random field")
        copula, labels = self._correlations, {self.labels[i] for name in names for i in self._columns[name]}
        if copula:
            inside, matrix = np.isin(copula.inputs, list(labels)), np.array(copula.matrix)
            for i, j in np.argwhere(matrix * np.outer(inside, ~inside)):
                raise ValueError(f"the copula correlates {copula.inputs[i]} with {copula.inputs[j]}")
            kept = [label for label in copula.inputs if label in labels]
            among = matrix[inside][:, inside].tolist()
            copula = Copula(inputs=kept, matrix=among, kind=copula.kind) if len(kept) > 1 else None
        means = {name: value[0].tolist() for name, value in self.means().items()}
        return Inputs(means | {name: self._numbers[name] for name in names}, copula=copula)

    def _columns_of_fields(self, level: int) -> dict[tuple[str, int], IntArray]:
        if level not in self._field_columns:
            below = self._columns_of_fields(level - 1) if level else dict.fromkeys(self._fields, np.arange(0))
            start, columns = self.dimension(level - 1) if level else len(self.labels), {}
            for key, field in self._fields.items():
                added = field.dimension(level) - len(below[key])
                columns[key], start = np.append(below[key], start + np.arange(added)), start + added
            self._field_columns[level] = columns
        return self._field_columns[level]

    def columns(self, level: int = 0) -> dict[str, dict[str, IntArray]]:
        """Return the columns of the normals on a level: for each random input, those of each random entry by label."""
        found: dict[str, dict[str, IntArray]] = {name: {} for name in self._numbers if self.is_random(name)}
        for name, entries in found.items():
            scalars = iter(self._columns[name])
            for i, number in enumerate(_as_list(entry := self._numbers[name])):
                label = f"{name}[{i}]" if isinstance(entry, Sequence) else name
                if is_field(number):
                    entries[label] = self._columns_of_fields(level)[name, i]
                elif isinstance(number, Distribution):
                    entries[label] = np.array([next(scalars)])
        return found

    def _correlated(self, normals: Array) -> Array:
        if self._copula:
            (columns, factor), normals = self._copula, normals.copy()
            normals[:, columns] = np.einsum("nj,ij->ni", normals[:, columns], factor)
        return normals

    def scalars(self, normals: Array) -> Array:
        """Return the values (n, labels) of the random scalars."""
        columns = zip(self.marginals.values(), self._correlated(normals).T.copy(), strict=False)
        return np.column_stack([marginal.transform(column) for marginal, column in columns])

    def normals_of(self, scalars: Array) -> Array:
        """Undo `scalars`. A row is NaN if one of its values is none that its distribution gives."""
        columns = zip(self.marginals.values(), scalars.T.copy(), strict=True)
        normals = np.column_stack([marginal.normal_of(column) for marginal, column in columns])
        if self._copula:
            normals[:, self._copula[0]] = normals[:, self._copula[0]] @ np.linalg.inv(self._copula[1]).T
        normals[np.isnan(normals).any(axis=1)] = np.nan
        return normals

    def draw(self, normals: Array, level: int = 0) -> Values:
        """Turn normals (n, dimension) into each input: (n,) for a number, and (n, k) for a list.

        An input with a field in it has the shape of the level's points after that. Fixed inputs are read-only.
        """
        normals, values = self._correlated(normals), {}
        for name, entry in self._numbers.items():
            numbers: Sequence[Any] = _as_list(entry)
            columns = self._columns[name]
            if not self.is_random(name):
                block = np.broadcast_to(np.array(numbers), (len(normals), len(numbers)))
            elif len(columns) == len(numbers) and all(number is numbers[0] for number in numbers):
                block = numbers[0].transform(np.ascontiguousarray(normals[:, columns[0] : columns[-1] + 1]))
            else:
                shape = self.field_shape(name, level)
                block, column = np.empty((len(normals), len(numbers), *shape)), iter(columns)
                for i, number in enumerate(numbers):
                    if is_field(number):
                        own = normals[:, self._columns_of_fields(level)[name, i]]
                        block[:, i] = number.transform(self._fields[name, i].draw(level, own))
                    else:
                        random = isinstance(number, Distribution)
                        block[:, i].T[...] = number.transform(normals[:, next(column)].copy()) if random else number
            values[name] = block if isinstance(entry, Sequence) else block[:, 0]
        return values

    @property
    def plain(self) -> list[str]:
        """The names of the inputs that are one fixed number each."""
        return [key for key, entry in self._numbers.items() if not (isinstance(entry, Sequence) or self.is_random(key))]

    def with_parameters(self, numbers: Mapping[str, float]) -> "Inputs":
        """Return a copy with other values for some plain numbers. Any other name raises a ValueError."""
        plain = self.plain
        for name in (name for name in numbers if name not in plain):
            what = "not one fixed number" if name in self._numbers else "no input of the model"
            raise ValueError(f"has {name!r:.80}, which is {what}. {suggestion(name, plain) if plain else ''}".strip())
        other = copy.copy(self)
        other._numbers = self._numbers | {name: float(value) for name, value in numbers.items()}
        return other

    def describe(self, level: int, point: Array, direction: Array) -> list[dict[str, Any]]:
        """List each random scalar's median, its value at a point, and its part of a unit vector of normals.

        A copula is taken out of that vector, so that the parts do not depend on the inputs' order. A field has no
        one value, and its part is the length over all its normals.
        """
        direction = direction.copy()
        if self._copula:
            direction[self._copula[0]] = np.linalg.solve(self._copula[1].T, direction[self._copula[0]])
            direction /= np.linalg.norm(direction)
        values = self.draw(np.array([0 * point, point]), level)
        rows: list[tuple[Any, ...]] = []
        for name, entry in self._numbers.items():
            columns = iter(self._columns[name])
            for i, number in enumerate(_as_list(entry)):
                label = f"{name}[{i}]" if isinstance(entry, Sequence) else name
                if is_field(number):
                    part = np.linalg.norm(direction[self._columns_of_fields(level)[name, i]])
                    rows.append((label, None, None, float(part)))
                elif isinstance(number, Distribution):
                    pair = (values[name][:, i] if isinstance(entry, Sequence) else values[name]).reshape(2, -1)[:, 0]
                    rows.append((label, *pair.tolist(), float(direction[next(columns)])))
        return [dict(zip(("input", "median", "design_point", "alpha"), row, strict=True)) for row in rows]

    def means(self, level: int | None = None) -> Values:
        """Return one sample with every input at its mean. Given a level, a field has the shape of its points."""
        values = {}
        for name, entry in self._numbers.items():
            mean = np.array([[mean_of(n) for n in entry] if isinstance(entry, Sequence) else mean_of(entry)])
            shape = () if level is None else self.field_shape(name, level)
            values[name] = np.multiply.outer(mean, np.ones(shape))
        return values


def _expanded(entry: Number | Sequence[Number]) -> Number | Sequence[Number]:
    """Write out a distribution that has a size as a list of its draws."""
    return [entry] * entry.size if isinstance(entry, Distribution) and entry.size else entry


def _as_list(entry: Number | Sequence[Number]) -> Sequence[Number]:
    return entry if isinstance(entry, Sequence) else [entry]
