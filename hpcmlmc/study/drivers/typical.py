"""A typical failure: one sample that fails, with its inputs in the user's units."""

from typing import Any

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.models.protocol import Model
from hpcmlmc.sampling.groups import Groups
from hpcmlmc.study.drivers.failures import Failures

_MARGINAL = 0.25  # the share of the failures that are passed over, since they only just fail. A judgement


def typical_of(failures: Failures) -> int:
    """Choose the likeliest failure that is not marginal. Unlike a mean, it cannot lie between two ways to fail."""
    own = np.argsort(-failures.margins, kind="stable")
    reached = np.cumsum(failures.weights[own])
    clear = own[int(np.searchsorted(reached, _MARGINAL * reached[-1])) :]
    return int(clear[np.argmin((failures.finest_normals[clear] ** 2).sum(axis=1))])


def inputs_at(model: Model, level: int, normals: Array, groups: Groups) -> list[dict[str, Any]]:
    """List each random input at one vector of normals, beside its mean. A field has its lowest and highest values."""
    owner = {int(column): name for name, columns in groups.items() for column in columns}
    if (inputs := capabilities_of(model).inputs) is None:
        return [
            {"input": f"normal[{i}]", "driver": owner[i], "unit": "", "mean": 0.0, "value": value}
            for i, value in enumerate(normals[: model.dimension(0)].tolist())
        ]
    drawn, laws = inputs.draw(normals[None], level), inputs.distributions()
    rows: list[dict[str, Any]] = []
    for name, entries in inputs.columns(level).items():
        for label, columns in entries.items():
            law = laws.get(label) or laws[name]
            values = drawn[name][0] if label == name else drawn[name][0, int(label[len(name) + 1 : -1])]
            row = {"input": label, "driver": owner[int(columns[0])], "unit": law.unit_of_values or ""}
            found: dict[str, Any] = {"value": None, "range": [float(values.min()), float(values.max())]}
            if law.correlation is None:
                found = {"value": float(values.flat[0])}
            rows.append(row | {"mean": law.expectation()} | found)
    return rows
