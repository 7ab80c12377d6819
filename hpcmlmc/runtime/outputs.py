"""What a model returns, as a vector of named numbers for each sample.

A model returns one array (n,), whose name is empty, or a mapping of arrays by name. An array (n, m) in a mapping, such
as a curve, is the m outputs `name[0]`, `name[1]` and so on.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hpcmlmc._schema import suggestion
from hpcmlmc._types import Array

UNNAMED = ""
_ENTRY = re.compile(r"(.+)\[(\d{1,9})\]")


class BadOutput(Exception):
    """A model has returned the wrong kind of thing. That is a mistake, which no policy may pass over."""


def _real(returned: Any) -> Array | None:
    try:
        is_masked = isinstance(returned, np.ma.MaskedArray)
        values = np.asarray(returned.astype(float).filled(np.nan) if is_masked else returned)
    except (TypeError, ValueError):
        return None
    return values if values.dtype.kind in "fiub" else None


def _one(returned: Any, n: int, name: str | None) -> Array:
    values = _real(returned)
    if values is not None and values.shape == (n,):
        return values
    if values is not None and name and values.ndim == 2 and len(values) == n:
        raise BadOutput(f"its output {name} has {values.shape[1]} numbers per sample. Choose one, like {name}[0].")
    is_array = values is not None or isinstance(returned, np.ndarray)
    what = f"{np.asarray(returned).dtype} of shape {np.shape(returned)}" if is_array else f"{returned!r:.60}"
    reason = f"the model must return one real number a sample, in the shape {(n,)}, but returned {what}."
    if not is_array or np.ndim(returned) == 0:
        reason += " For a function of one sample, set model.vectorised = false."
    elif np.ndim(returned) == 2:
        reason += " Return several outputs as a dict, by name."
    raise BadOutput(reason)


def _named(returned: Mapping[Any, Any], n: int, name: str | None) -> Array:
    if name is None and len(returned) == 1:
        name = next(iter(returned))
    if name in returned:
        return _one(returned[name], n, name)
    if (entry := _ENTRY.fullmatch(name or "")) and entry[1] in returned:
        vector = _real(returned[entry[1]])
        if vector is None or vector.ndim != 2 or len(vector) != n or int(entry[2]) >= vector.shape[1]:
            raise BadOutput(f"its output {entry[1]} has no entry {entry[2]}. Entries are counted from 0.")
        return vector[:, int(entry[2])]
    problem = "several outputs, and quantity.output must choose one" if name is None else f"no output {name!r}"
    raise BadOutput(f"the model has {problem}. {suggestion(name or '', map(str, returned))}")


def select(returned: Any, n: int, names: Sequence[str | None]) -> Array:
    """Return the named outputs (k, n) of n samples. None names a model's only output."""
    values = np.empty((len(names), n))
    for row, name in zip(values, names, strict=True):
        if isinstance(returned, Mapping):
            row[:] = _named(returned, n, name)
        elif name is None:
            row[:] = _one(returned, n, None)
        else:
            raise BadOutput(f"quantity.output is {name!r}, but the model's output has no name.")
    return values


def _entries(returned: Any, n: int) -> Iterator[tuple[str, Array]]:
    for name, value in returned.items() if isinstance(returned, Mapping) else [(UNNAMED, returned)]:
        values = _real(value)
        if values is not None and values.shape == (n,):
            yield str(name), values
        elif values is not None and values.ndim == 2 and len(values) == n:
            yield from ((f"{name}[{i}]", column) for i, column in enumerate(values.T))


def as_plain_arrays(returned: Any, n: int) -> Any:
    """Return outputs in a form that can be pickled, and from which `select` takes the same values."""
    found = dict(_entries(returned, n))
    return found if isinstance(returned, Mapping) else found.get(UNNAMED)


def every_output(returned: Any, n: int) -> tuple[tuple[str, ...], Array]:
    """Return the names and values (k, n) of all outputs. Whatever else a mapping holds, such as text, is left out."""
    found = dict(_entries(returned, n))
    return tuple(found), np.array(list(found.values()), dtype=np.float64).reshape(len(found), n)
