"""Fits the surrogate to the solves of a round, takes it to the limit of the meshes, and samples it."""

import math
from dataclasses import replace

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.normal_source import NormalSource
from hpcmlmc.methods.surrogate import exploration, sizes
from hpcmlmc.methods.surrogate.assessment import Assessment, density_of
from hpcmlmc.methods.surrogate.goals import FailureGoal
from hpcmlmc.methods.surrogate.indices import IndexAssessment, IndexGoal
from hpcmlmc.methods.surrogate.mesh import Remainder
from hpcmlmc.methods.surrogate.notes import PlanningRound
from hpcmlmc.methods.surrogate.response import Response, Tuning
from hpcmlmc.methods.surrogate.responses import ResponseSet
from hpcmlmc.methods.surrogate.solved import SolvedPoints
from hpcmlmc.models.capabilities import capabilities_of

_MESH_POINTS = 16  # a judgement: at which the corrections are judged


class Modeller(PlanningRound):
    """The part of a round that makes the surrogate."""

    def fit(self, solved: SolvedPoints) -> ResponseSet:
        """Fit each output on the levels that have enough solves."""
        counts, margins = solved.is_solved.sum(axis=1), self.brief.goal.margins
        depths = next((depth for depth in range(1, len(counts)) if counts[depth] < sizes.FEWEST_POINTS), len(counts))
        data = [(solved.outputs[:depths, k], each.threshold, each.sign) for k, each in enumerate(margins)]
        responses = self._fit_each(solved, data, 0)
        if self.brief.counts_unsolved and solved.has_failed.any():
            assert isinstance(self.brief.goal, FailureGoal)
            if (self.brief.goal.joined(ResponseSet.of(responses).means(solved.points[solved.has_failed])) >= 0).any():
                responses += self._fit_each(solved, [(solved.solver_outcomes, 0.0, 1.0)], len(margins))
        self.notes.tunings = [each.tuning.to_data() for each in responses]
        return ResponseSet.of(responses)

    def _fit_each(self, solved: SolvedPoints, data: list[tuple[Array, float, float]], first: int) -> list[Response]:
        inputs, tunings = capabilities_of(self.model).inputs, dict(enumerate(map(Tuning.from_data, self.notes.tunings)))
        return [
            Response.fitted(solved.points, outputs, inputs, None if math.isnan(edge) else edge, sign, tunings.get(k))
            for k, (outputs, edge, sign) in enumerate(data, first)
        ]

    def assess(self, responses: ResponseSet, factors: Array | None = None) -> Assessment:
        """Sample the responses, with the factors that the last check has left unless others are given."""
        brief, notes = self.brief, self.notes
        if factors is None:
            factors = np.append(notes.factors, np.ones(responses.depths))[: responses.depths]
        radius = max(notes.radius, exploration.FIRST_RADIUS + 1)
        density = density_of(brief.goal, responses, factors, self.solved.points, radius, self.random)
        draws, stream = NormalSource(brief.seed, sobol=True, density=density), f"surrogate-{notes.number}"
        kind = IndexAssessment if isinstance(brief.goal, IndexGoal) else Assessment
        assessment = kind.of(brief.goal, responses, brief.tolerance_at, draws, stream, self.solved.inputs, factors)
        if brief.has_bias and responses.depths > 1:
            assessment = assessment.of_responses(responses.with_remainders(self._remainders(assessment)))
        return replace(
            assessment, averaged=sizes.checks(brief, len(self.solved), self.left) if assessment.averages else 1
        )

    def _remainders(self, assessment: Assessment) -> list[Remainder]:
        remainders, diverges = [], capabilities_of(self.model).diverges
        for k, response in enumerate(assessment.responses.each):
            chances = assessment.chances * np.where(assessment.doubt.deciding == k, 1.0, 1e-9)
            rows = assessment.pick(_MESH_POINTS, self.random, chances)
            corrections = assessment.prediction.terms[1 : len(response.processes), k, rows]
            remainders.append(
                Remainder.of(corrections, self.model.error_ratio, diverges) if len(corrections) else Remainder()
            )
        return remainders
