"""Bounds in place of solves, for models that offer them."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np

from hpcmlmc._errors import SolveError
from hpcmlmc._types import Array, BoolArray, IntArray
from hpcmlmc.methods.normal_source import NormalSource, RandomSampler
from hpcmlmc.models.protocol import Model, Screening
from hpcmlmc.runtime.failures import SampleFailed
from hpcmlmc.runtime.sampler import USUAL, Call, Rows, Runner, Sampler, Solve
from hpcmlmc.runtime.summary import Summary

SCREEN_SECONDS = 1e-6
"""The declared cost of a pair of bounds."""

OPEN_SHARE = 1e-6
"""The share of samples that a forecast expects bounds to leave open."""

WIDTHS = 1e-2, 1e-5, 1e-9
"""The relative widths that are asked for in turn, of the samples that are still open."""

_FIRST_AUDITS, _AUDITS_AN_OCTAVE = 2, 16
_AUDIT_SECONDS = 0.25

CLOSE = 1e-5
"""The relative width of bounds that may stand in for a value which only steers a method."""


def audit_rate(seconds: float) -> int:
    """Audits each time that a stream doubles, given the declared cost of one: a power of two, and fewer if costly."""
    return 1 << int(math.log2(min(max(_AUDIT_SECONDS / seconds, 1), _AUDITS_AN_OCTAVE)))


def audits(samples: float, rate: int) -> float:
    """About how many of a stream's first samples are audited."""
    return min(samples, rate * (1 + math.log2(max(samples / rate, 1))))


def is_audited(indices: IntArray, rate: int) -> BoolArray:
    """A stream's first 2·rate samples, and then `rate` evenly spaced ones each time that its length doubles."""
    spacing = 1 << max((int(indices[0]) // rate).bit_length() - 1, 0)  # no later block straddles an octave
    return np.asarray(indices & (spacing - 1) == 0)


@dataclass(frozen=True, eq=False)
class Screens:
    """What a model has built for each level."""

    data: Mapping[int, Array]

    def bounds(self, model: Model, levels: Iterable[int], normals: Array, width: float) -> Array:
        chosen = {level: self.data[level] for level in levels}
        found = np.asarray(cast("Screening", model).bounds(chosen, normals[:, : model.dimension(max(chosen))], width))
        if found.shape != (expected := (len(chosen), 2, len(normals))):
            raise SolveError(f"the model's bounds must have the shape {expected}, not {found.shape}.")
        return found

    def solve(self, solve: Solve, level: int, normals: Array, indices: IntArray, call: Call = USUAL) -> Array:
        """Full solves, each of which audits its bounds."""
        values = solve(level, normals, indices, call)
        for width in WIDTHS if len(indices) else ():
            low, high = self.bounds(solve.model, [level], normals, width)[0]
            for i in np.flatnonzero(np.isfinite(values) & ((values < low) | (values > high))):
                raise SampleFailed(
                    int(indices[i]),
                    level,
                    f"a screening bound is broken: the output {values[i]:.15g} lies outside [{low[i]:.15g}, "
                    f"{high[i]:.15g}]. Screened samples cannot be trusted. Run with method.screen = false.",
                )
        return values

    def approximate(self, solve: Solve, level: int, normals: Array, indices: IntArray, call: Call) -> Array:
        """Outputs to five digits."""
        low, high = self.bounds(solve.model, [level], normals, WIDTHS[-1])[0]
        with np.errstate(invalid="ignore"):
            wide = np.flatnonzero(~(np.isfinite(high) & (low >= high - CLOSE * np.abs(high))))
        solve.count_screened(level, len(indices) - len(wide))
        high[wide] = self.solve(solve, level, normals[wide], indices[wide], call)
        return np.asarray(high)


@dataclass(frozen=True, eq=False)
class Build(Sampler):
    """A stream whose one sample is a level's screen, so that it is built once, saved and resumed like any other."""

    level: int
    summarised = 0

    @property
    def key(self) -> str:
        return self.stream

    @property
    def stream(self) -> str:
        return f"screen-{self.level}"

    def block_levels(self, model: Model) -> list[int]:
        return []

    def cost(self, model: Model) -> float:
        dofs = getattr(model, "dofs", lambda _: None)(self.level)
        return 1.2e-4 * dofs if dofs else 50 * model.cost(self.level)

    def spent(self, model: Model, summary: Summary) -> float:
        return self.cost(model)

    def memory(self, model: Model) -> float:
        needs = getattr(model, "screen_memory", None)
        return float(needs(self.level)) if needs else 0.0

    def run(self, solve: Solve, start: int, stop: int) -> Rows:
        data = np.asarray(cast("Screening", solve.model).build_screen(self.level), dtype=np.float64)
        return Rows(np.arange(start, stop), data.reshape(-1, 1))


@dataclass(frozen=True, eq=False)
class Audit(RandomSampler):
    """Checks a new screen. The audits within the streams seldom reach the fine levels."""

    screens: Screens

    @property
    def key(self) -> str:
        return self.stream

    def block_levels(self, model: Model) -> list[int]:
        return [self.level]

    def run(self, solve: Solve, start: int, stop: int) -> Rows:
        indices = np.arange(start, stop)
        return Rows(
            indices, self.screens.solve(solve, self.level, self.normals(solve.model, start, stop), indices)[None]
        )


def refusal(model: Model) -> str | None:
    """Why a model cannot be screened, if it cannot."""
    if not isinstance(model, Screening):
        return "the model offers no bounds"
    return cast("str | None", getattr(model, "unscreenable", None))


def preparation(seed: int, level: int) -> tuple[Sampler, ...]:
    """What a level's screen takes, for a forecast."""
    return Build(level), *[Audit(NormalSource(seed), "audit", level, Screens({}))] * _FIRST_AUDITS


def build_screens(seed: int, levels: list[int], runner: Runner) -> dict[int, Array]:
    built = runner.sample({Build(level): 1 for level in levels})
    data = {sampler.level: np.ascontiguousarray(summary.values[:, 0]) for sampler, summary in built.items()}
    runner.sample(
        {Audit(NormalSource(seed), "audit", level, Screens({level: data[level]})): _FIRST_AUDITS for level in data}
    )
    return data
