"""A model's pictures of itself, made on a worker and kept in the run file, so that a report needs no model."""

import json
import zlib
from typing import Any

import numpy as np

from hpcmlmc._errors import SolveError
from hpcmlmc._pictures import exhibit_of
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime.sampler import Rows, Sampler, Solve
from hpcmlmc.runtime.summary import Summary


class Portrait(Sampler):
    """For a model with `pictures() -> list[Picture]`. Its one sample holds their JSON, four bytes to a number."""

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
        packed = zlib.compress(json.dumps(exhibit_of(*pictures)).encode())
        words = np.frombuffer(packed + bytes(-len(packed) % 4), "<u4")
        return Rows(np.arange(start, stop), words.astype(float)[:, None])

    @staticmethod
    def exhibit(summary: Summary | None) -> dict[str, Any]:
        return json.loads(zlib.decompress(summary.values[:, 0].astype("<u4").tobytes())) if summary else {}
