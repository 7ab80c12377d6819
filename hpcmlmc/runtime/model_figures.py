"""A model's pictures of itself, made on a worker and kept in the run file, so that a report needs no model."""

from typing import Any

from hpcmlmc._errors import SolveError
from hpcmlmc._pictures import exhibit_of
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime.sampler import Rows, Sampler, Solve
from hpcmlmc.runtime.storage.packing import pack, unpack
from hpcmlmc.runtime.summary import Summary


class ModelFigures(Sampler):
    """For a model with `pictures() -> list[Picture]`."""

    stream = key = "pictures"
    level = summarised = 0

    def block_levels(self, model: Model) -> list[int]:
        return []

    def cost(self, model: Model) -> float:
        return model.cost(0)

    def run(self, solve: Solve, start: int, stop: int) -> Rows:
        model: Any = solve.model
        try:
            pictures = model.pictures()
        except SolveError:  # on a sample that is no part of the answer
            pictures = []
        return pack(exhibit_of(*pictures))

    @staticmethod
    def exhibit(summary: Summary | None) -> dict[str, Any]:
        return unpack(summary) if summary else {}
