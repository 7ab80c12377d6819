"""A model's picture of itself, drawn on a worker and kept in the run file, so that a report needs no model."""

from typing import Any

import numpy as np

from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime.sampler import Rows, Sampler, Solve
from hpcmlmc.runtime.summary import Summary


class Portrait(Sampler):
    """For a model with `picture_titles`, and `pictures() -> ((length, width), their values on one grid)`."""

    stream = key = "picture"
    level = summarised = 0

    def block_levels(self, model: Model) -> list[int]:
        return []

    def cost(self, model: Model) -> float:
        return model.cost(0)

    def run(self, solve: Solve, start: int, stop: int) -> Rows:
        model: Any = solve.model
        size, values = model.pictures()
        return Rows(np.arange(start, stop), np.concatenate([size, values.shape, values.ravel()])[:, None])

    @staticmethod
    def exhibit(model: Any, summary: Summary | None) -> dict[str, Any]:
        if summary is None:
            return {}
        size, shape, values = np.split(summary.values[:, 0], [2, 5])
        return {"titles": model.picture_titles, "size": size, "values": values.reshape(shape.astype(int)).round(4)}
