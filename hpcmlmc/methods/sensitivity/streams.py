"""The samples of a run for Sobol indices: a design on each level, and the points that its polynomials are fitted to."""

import math
from bisect import bisect_left
from collections.abc import Mapping

import numpy as np

from hpcmlmc._errors import RunError
from hpcmlmc.methods.multilevel.estimators.base import MultilevelEstimator, Stream, first_level, measured_cost
from hpcmlmc.methods.normal_source import NormalSource
from hpcmlmc.methods.options import Problem, Sampling
from hpcmlmc.methods.quantities import Sensitivity
from hpcmlmc.methods.sensitivity.controls import LevelFit, bounded_columns
from hpcmlmc.methods.sensitivity.design import REPLICATES, DoublingSampler, PickFreezeSampler, owners
from hpcmlmc.methods.sensitivity.indices import Control, variance_terms
from hpcmlmc.methods.sensitivity.terms import IndexTerm
from hpcmlmc.runtime.blocks import round_up
from hpcmlmc.runtime.sampler import Runner, Sampler
from hpcmlmc.runtime.summary import REPEATED, SOLVES, Summary

RowCounts = Mapping[int, int]
"""The rows of each level's design."""

# These are judgements.
_MOST_POINTS = 2**22  # of one level's design, whose outputs are all kept: 64 MB, or 128 MB for a correction
_EARLY_FIT, _MOST_FIT = 256, 4096  # a fit has half of the design's points up to the first, and then a quarter
_MARGIN = 3  # standard deviations, by which a round's retries stay within `max_solves`
_PARTS = 2**16  # of a round's increases, among which a cut chooses


class IndexStreams:
    """Holds the designs from the level `coarsest` on, and lengthens them within the run's budgets."""

    def __init__(self, problem: Problem, options: Sampling, runner: Runner, coarsest: int) -> None:
        assert isinstance(problem.quantity, Sensitivity)
        self.problem, self.options, self.runner, self.coarsest = problem, options, runner, coarsest
        self.model, self._inputs = problem.model, problem.quantity.inputs
        self.names = list(self._inputs(self.model, coarsest))
        self.width = len(self.names) + 2  # the points of a row
        self.most_rows = 1 << (_MOST_POINTS // self.width).bit_length() - 1
        self.first_rows = min(max(REPLICATES, 1 << (options.warmup // self.width).bit_length()), self.most_rows)
        self.extrapolation = self.model.error_ratio if options.extrapolate else None
        self.terms: dict[int, IndexTerm] = {}
        self._draws = NormalSource(problem.seed)
        self._designs: dict[int, PickFreezeSampler] = {}
        self._data: dict[int, Stream] = {}
        self._fitting: dict[int, DoublingSampler] = {}
        self._fits: dict[int, LevelFit] = {}

    @property
    def rows(self) -> dict[int, int]:
        """The rows that each level has."""
        return {level: term.rows for level, term in self.terms.items()}

    def design(self, level: int) -> PickFreezeSampler:
        """Return the sampler of a level's design."""
        if level not in self._designs:
            alone = level == self.coarsest
            self._designs[level] = PickFreezeSampler(
                self._draws,
                "mixed-single" if alone and level else "mixed",
                level,
                first_level(level, alone),
                self.extrapolation,
                keep=_MOST_POINTS,
                owner=owners(list(self._inputs(self.model, level).values())),
                inputs=len(self.names),
            )
        return self._designs[level]

    def fitting(self, level: int) -> DoublingSampler:
        """Return the sampler of the points that a level's polynomials are fitted to. They are those of a mean."""
        if level not in self._fitting:
            purpose, first = MultilevelEstimator.purpose(level, level == self.coarsest), self.design(level).first
            self._fitting[level] = DoublingSampler(
                self._draws, purpose, level, first, self.extrapolation, keep=_MOST_FIT
            )
        return self._fitting[level]

    def points_on(self, level: int, rows: int) -> dict[Sampler, int]:
        """Return the samples of a level's streams for so many rows. A correction that only warms up has no fit."""
        wanted: dict[Sampler, int] = {self.design(level): rows * self.width}
        if len(self.names) > 1 and (level == self.coarsest or rows > REPLICATES):
            points = rows * self.width
            wanted[self.fitting(level)] = min(points // 2, max(points // 4, _EARLY_FIT), _MOST_FIT)
        return {sampler: round_up(count, sampler.has_large_batches(self.model)) for sampler, count in wanted.items()}

    def points(self, rows: RowCounts) -> dict[Sampler, int]:
        """Return the samples that each stream needs for these rows."""
        return {sampler: n for level, count in rows.items() for sampler, n in self.points_on(level, count).items()}

    def solves_a_row(self, level: int) -> int:
        """Return the solves that a row of a level's design takes."""
        return self.width * len(self.design(level).block_levels(self.model))

    def seconds_a_row(self, level: int) -> float:
        """Return the cost of a row of a level's design."""
        levels, is_measured = self.design(level).block_levels(self.model), self.options.cost == "measured"
        each = (measured_cost(self.model, self._data, n) if is_measured else self.model.cost(n) for n in levels)
        return self.width * sum(each)

    def fits_samples(self, rows: RowCounts) -> bool:
        """Say whether these rows are within `max_samples`."""
        return sum(self.points(rows).values()) <= (self.options.max_samples or math.inf)

    def fits_solves(self, rows: RowCounts) -> bool:
        """Say whether these rows are within `max_solves`, with room for retries at the rate seen so far."""
        if not self.options.max_solves:
            return True
        work = [stream.summary.work for stream in self._data.values()]
        solved, repeated = (sum(each[row].sum() for each in work) for row in (SOLVES, REPEATED))
        needed = self.runner.solves_needed(self.points(rows))
        retries = needed * repeated / max(solved, 1)
        margin = _MARGIN * math.sqrt(retries * (1 + needed / max(solved, 1)))
        return bool(needed + retries + margin <= self.runner.solves_left())

    def fits(self, rows: RowCounts) -> bool:
        """Say whether these rows are within both budgets."""
        return self.fits_samples(rows) and self.fits_solves(rows)

    def affordable(self, wanted: RowCounts) -> dict[int, int]:
        """Cut the increases of the levels that have rows in proportion, until they fit the budgets."""
        have = self.rows

        def cut(parts: int) -> dict[int, int]:
            more = {level: (min(wanted[level], self.most_rows) - have[level]) * parts // _PARTS for level in have}
            return {level: have[level] + extra - extra % REPLICATES for level, extra in more.items()}

        if self.fits(whole := cut(_PARTS)):
            return whole
        rows = cut(bisect_left(range(1, _PARTS), True, key=lambda parts: not self.fits(cut(parts))))
        for level in (level for level in have if rows[level] < whole[level]):  # what rounding has left over
            rows = more if self.fits(more := rows | {level: rows[level] + REPLICATES}) else rows
        return rows

    def sample(self, rows: RowCounts) -> None:
        """Bring the designs to these rows, and work out the terms of those that have grown."""
        summaries = self.runner.sample(self.points(rows))
        for level, count in rows.items():
            if count == self.rows.get(level):
                continue
            sampler = self.design(level)
            self._data[level] = Stream(sampler, summaries[sampler])
            outputs = summaries[sampler].values[: level - sampler.first + 1, : count * self.width]
            outputs = outputs.reshape(len(outputs), count, self.width)
            if np.isnan(outputs).any() and (~np.isnan(variance_terms(0 * outputs[0]))).sum(axis=0).min() < 2:
                raise RunError(f"The model failed on too many of the samples on level {level} to compare any.")
            controls = self._controls(level, summaries.get(self.fitting(level)), count)
            self.terms[level] = IndexTerm.of(outputs, controls)

    def _controls(self, level: int, summary: Summary | None, rows: int) -> list[Control]:
        """Fit a level's polynomials, unless they have no new samples, and evaluate them on its design."""
        from threadpoolctl import threadpool_limits

        if summary is None:
            return []
        design = self.design(level)
        if level not in self._fits or self._fits[level].samples != summary.samples:
            normals = self.fitting(level).normals(self.model, 0, summary.samples)
            outputs = summary.values[: level - design.first + 1]
            with threadpool_limits(1, "blas"):  # so that its last digits are the same in a command and in a script
                self._fits[level] = LevelFit.of(normals, outputs, bounded_columns(self.model, level))
        return self._fits[level].controls(design, list(self._inputs(self.model, level).values()), rows)
