"""Solves chosen points at chosen designs on the workers, and turns their outputs into margins against failure."""

import hashlib
import math
import pickle
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hpcmlmc._types import Array, IntArray
from hpcmlmc.methods.ask_tell import Unaffordable
from hpcmlmc.methods.normal_source import fingerprint
from hpcmlmc.models.capabilities import Capabilities, HasCapabilities, capabilities_of
from hpcmlmc.models.protocol import Model
from hpcmlmc.runtime.sampler import Call, Rows, Runner, Sampler, Solve
from hpcmlmc.study.design.space import Design, DesignSpace

_Setting = tuple[tuple[str, float], ...]  # the variables that change the model, with their values
_latest = threading.local()  # a worker's last model. It holds only one, since each may have large factorisations


class _ModelAtDesign(HasCapabilities):
    """A design's own model, which takes the design as the fixed inputs of a call, so that kept solves show it."""

    def __init__(self, model: Model) -> None:
        self._model, self.dimension, self.evaluate = model, model.dimension, model.evaluate

    def declare(self) -> Capabilities:
        can = capabilities_of(self._model)
        return Capabilities(
            one_at_a_time=can.one_at_a_time,
            loops_over_samples=can.loops_over_samples,
            has_lazy_outputs=can.has_lazy_outputs,
            inputs=can.inputs,
            with_parameters=lambda _: self._model,
        )


def _unpickled(data: bytes) -> _ModelAtDesign:
    if getattr(_latest, "data", None) != data:
        _latest.data, _latest.built = data, _ModelAtDesign(pickle.loads(data))
    return _latest.built  # type: ignore[no-any-return]


def _resized(normals: Array, dimension: int) -> Array:
    """Cut or pad some normals, since a finer level or another size of a random field may take another number."""
    return np.pad(normals[:, :dimension], ((0, 0), (0, max(dimension - normals.shape[1], 0))))


@dataclass(frozen=True, eq=False)
class PointsAtDesigns(Sampler):
    """Solves given points, each at its own design. They are no samples, so a solver error gives NaN."""

    level: int
    models: tuple[tuple[_Setting, bytes], ...]  # pickled, so that a worker builds only those that it solves
    which: IntArray  # each point's place in `models`
    points: Array
    names: tuple[str | None, ...]

    summarised = 0
    is_pilot = True
    chooses_points = True

    @property
    def keep(self) -> int:  # type: ignore[override]
        """All its samples are kept."""
        return len(self.points)

    @cached_property
    def stream(self) -> str:
        about = self.level, [setting for setting, _ in self.models], self.names, fingerprint(self.which, self.points)
        return f"search-{hashlib.blake2b(repr(about).encode(), digest_size=8).hexdigest()}"

    @property
    def key(self) -> str:
        return self.stream

    def block_levels(self, model: Model) -> list[int]:
        return [self.level]

    def expected_solves(self, model: Model, start: int, stop: int) -> Mapping[int, float]:
        return {self.level: max(min(stop, self.keep) - start, 0)}

    def run(self, solve: Solve, start: int, stop: int) -> Rows:
        values = np.full((len(self.names), stop - start), np.nan)
        for place in np.unique(self.which[start:stop]):
            (setting, data), own = self.models[place], np.flatnonzero(self.which[start:stop] == place)
            model = _unpickled(data)
            normals = _resized(self.points[start + own], model.dimension(self.level))
            there, call = solve.through(model, "solves", kept_as="design"), Call(fixed=setting, trial=True)
            values[:, own] = there.outputs(self.level, normals, start + own, self.names, call)
        return Rows(np.arange(start, stop), values)


@dataclass
class DesignMargins:
    """Gives the conditions' margins at any design and point. Designs that differ only in thresholds share solves."""

    space: DesignSpace
    runner: Runner | None = None
    reserve: float = 0.0  # the solves of `max_solves` that it must leave
    unsolved: dict[Design, None] = field(default_factory=dict)  # the designs at which the model has failed on a point
    _outputs: dict[tuple[int, _Setting, bytes], Array] = field(default_factory=dict)

    def _setting(self, design: Design) -> _Setting:
        return tuple(item for item in self.space.named(design).items() if item[0].startswith("model."))

    def _solve(self, level: int, wanted: Mapping[Any, tuple[Design, Array]]) -> None:
        import cloudpickle

        assert self.runner
        studies = {setting: self.space.study_at(design) for (_, setting, _), (design, _) in wanted.items()}
        places = {setting: place for place, setting in enumerate(studies)}
        sampler = PointsAtDesigns(
            level,
            tuple((setting, cloudpickle.dumps(study.model)) for setting, study in studies.items() if study),
            np.array([places[setting] for _, setting, _ in wanted]),
            np.array([point for _, point in wanted.values()]),
            tuple(margin.output for margin in self.space.margins_at(self.space.start)),
        )
        if (left := self.runner.solves_left()) < math.inf and len(wanted) > left - self.reserve:
            raise Unaffordable
        values = self.runner.sample({sampler: len(wanted)})[sampler].values
        self._outputs.update(zip(wanted, values.T, strict=False))

    def flags(self) -> list[str]:
        """List the thresholds of the conditions whose output has had just two values in all solves."""
        columns = enumerate(np.array(list(self._outputs.values())).T)
        return [self.space.threshold_key(i) for i, own in columns if len(np.unique(own[~np.isnan(own)])) == 2]

    def __call__(self, level: int, requests: Sequence[tuple[Design, Array]]) -> list[Array]:
        """Return the margins (conditions, n) for each design and its points (n, dimension), from one round.

        They are in the outputs' own units, and are NaN where the model has failed or the study is not valid.
        """
        keys, margins = [], []
        wanted: dict[Any, tuple[Design, Array]] = {}
        for design, points in requests:
            keys.append([(level, self._setting(design), point.tobytes()) for point in points])
            margins.append(self.space.margins_at(design))
            if self.space.study_at(design) is None:
                keys[-1] = []
            wanted |= {k: (design, point) for k, point in zip(keys[-1], points, strict=False) if k not in self._outputs}
        if wanted:
            self._solve(level, wanted)
        found = []
        for (design, points), own, conditions in zip(requests, keys, margins, strict=True):
            outputs = np.array([self._outputs[k] for k in own]) if own else np.full((len(points), 1), np.nan)
            signs, thresholds = np.array([(each.sign, each.threshold) for each in conditions]).T
            found.append((signs * (outputs - thresholds)).T)
            if np.isnan(outputs).any():
                self.unsolved[design] = None
        return found
