"""The kept solves as one table, with a column for the level, each input and each output."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcmlmc.runtime.outputs import UNNAMED
from hpcmlmc.runtime.solves.batch import CALLS, ERRORS, FACTS, INDEX, LEVEL, WEIGHT, SolveBatch
from hpcmlmc.runtime.solves.table import SolveTable

NOMINAL = "nominal"
"""Begins the stream of the one solve with every input at its mean."""


def _unused(name: str, taken: Any, prefix: str) -> str:
    """Return the name, or where a user's own input or output has it, the name with a prefix."""
    while name in taken:
        name = prefix + name
    return name


def _in_natural_order(stream: str) -> list[Any]:
    return [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", stream)]


def _column(batches: list[SolveBatch], name: str, *, is_input: bool, otherwise: float = np.nan) -> Any:
    parts = []
    for batch in batches:
        names, first = (batch.inputs, FACTS) if is_input else (batch.outputs, FACTS + len(batch.inputs))
        parts.append(batch.rows[:, first + names.index(name)] if name in names else np.full(len(batch), otherwise))
    return np.concatenate(parts)


def columns_of(table: SolveTable) -> dict[str, NDArray[Any]]:
    """Return a row for each kept solve, in an order that does not depend on the ranks.

    The outputs of a failed solve are NaN. The column `weight` is there unless all samples are from the inputs' own law,
    and `sample` has each solve's address.
    """
    pairs = sorted(table.lasting(), key=lambda pair: (_in_natural_order(pair[0].stream), pair[0].source))
    if not pairs:
        return {"level": np.zeros(0, dtype=np.int64)}
    batches, sizes = [batch for _, batch in pairs], [len(batch) for _, batch in pairs]
    facts = np.concatenate([batch.rows[:, :FACTS] for batch in batches])
    digests = np.concatenate([batch.digests for batch in batches])
    origins = list(dict.fromkeys(origin for origin, _ in pairs))
    numbers = {origin: number for number, origin in enumerate(origins)}
    origin = np.repeat([numbers[origin] for origin, _ in pairs], sizes)
    width = np.repeat([len(batch.outputs) for batch in batches], sizes)

    # A solve that was tried again, or made again for a new output, counts once: with its last and fullest try.
    # So does a point that several searches chose. A sample that two densities share counts under each, with its weight.
    owner = np.repeat([-1 if each.is_chosen else numbers[each] for each, _ in pairs], sizes)
    order = np.lexsort((-origin, facts[:, CALLS], width, digests, owner))
    rows = order[np.append((np.diff(digests[order]) != 0) | (np.diff(owner[order]) != 0), True)]
    rows = rows[(width[rows] > 0) | (facts[rows, ERRORS] > 0)]
    rows = rows[np.lexsort((digests[rows], facts[rows, LEVEL], facts[rows, INDEX], origin[rows]))]

    found: dict[str, NDArray[Any]] = {}
    for name in dict.fromkeys([*(name for batch in batches for name in batch.inputs), *table.constants]):
        found[name] = _column(batches, name, is_input=True, otherwise=table.constants.get(name, np.nan))[rows]
    for name in dict.fromkeys(name for batch in batches for name in batch.outputs):
        label = _unused(table.output_name if name == UNNAMED else name, found, "output_")
        found[label] = _column(batches, name, is_input=False)[rows]
    is_sample = np.array([not each.stream.startswith(NOMINAL) for each in origins])[origin[rows]]
    if not (facts[rows[is_sample], WEIGHT] == 1).all():
        found[_unused("weight", found, "sample_")] = facts[rows, WEIGHT]
    addresses = zip(origin[rows].tolist(), facts[rows, INDEX].astype(np.int64).tolist(), strict=True)
    found[_unused("sample", found, "sample_")] = np.array([f"{origins[i].stream}:{index}" for i, index in addresses])
    return {_unused("level", found, "sample_"): facts[rows, LEVEL].astype(np.int64)} | found
