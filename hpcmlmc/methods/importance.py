"""Importance sampling on all levels, from one density that is fitted on the cheapest."""

from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from hpcmlmc._schema import BadKey
from hpcmlmc.methods import cross_entropy, ladder
from hpcmlmc.methods.draws import Draws
from hpcmlmc.methods.hierarchy import Chain, Data, Form
from hpcmlmc.methods.multilevel import Loop
from hpcmlmc.methods.options import Problem, Samples, Sampling
from hpcmlmc.methods.outputs import Outputs
from hpcmlmc.methods.probabilities import Probabilities
from hpcmlmc.methods.quantities import Probability
from hpcmlmc.runtime.blocks import round_up
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.sampler import Runner
from hpcmlmc.sampling.mixture import Mixture
from hpcmlmc.stats.moments import Column

_ELITE = 0.15
_MAX_STAGES, _REFITS = 30, 4
_FEWEST_EFFECTIVE = 100
_MOST_DOUBT = 0.25


def _failures(data: Data) -> Column:
    return max((stream.summary for stream in data.values()), key=lambda summary: summary.samples)[ladder.FINE]


class Weighted(Probabilities):
    def use(self, density: Mixture | None) -> None:
        self.draws = replace(self.draws, density=density)

    def event_weight(self, data: Data) -> float | None:
        if self.draws.density is None:
            return None
        failures = _failures(data)
        return failures.mean_square / failures.mean if failures.mean > 0 else 1.0

    def effective_size(self, data: Data) -> float:
        """How many failures of equal weight would say as much as those of the longest stream."""
        return _failures(data).effective_size

    def distrust(self, data: Data, chain: Chain) -> dict[int, str]:
        if self.draws.density is None:
            return {}
        if (size := self.effective_size(data)) < _FEWEST_EFFECTIVE:
            return {chain[0]: f"The weights cannot be trusted: the effective sample size is only {size:.0f}."}
        if self.term(data, None, chain[0]).doubt > _MOST_DOUBT:
            return {chain[0]: "The weights cannot be trusted: a few samples make most of their variance."}
        return {}

    def report(self, data: Data, chain: Chain) -> tuple[dict[str, Any], list[str]]:
        details, warnings = super().report(data, chain)
        return details | {"effective_sample_size": self.effective_size(data)}, warnings


def fit_density(hierarchy: Probabilities, samples: int) -> tuple[Mixture | None, bool]:
    """Move the density towards failure in stages, each fitted to the samples of the last that came nearest to it.

    Returns the density, or None if failure is common enough without one, and whether the stages reached failure.
    """
    problem, quantity = hierarchy.problem, hierarchy.quantity
    density, nearest, stalled, reached = None, np.inf, 0, 0
    for stage in range(_MAX_STAGES):
        sampler = Outputs(
            Draws(problem.seed, density=density), f"fit{stage}", 0, 0, None, hierarchy.screens(0), samples
        )
        outputs = hierarchy.runner.sample({sampler: samples})[sampler].values[0]
        x, weights = sampler.draw(problem.model, 0, samples)
        margins = np.nan_to_num(
            quantity.sign * (outputs - quantity.threshold), nan=np.inf, posinf=np.inf, neginf=-np.inf
        )
        cut = np.sort(margins)[int(_ELITE * samples)]
        if cut < 0 and density is None:
            return None, True
        elite = margins < max(cut, 0.0)
        weights = (np.ones(samples) if weights is None else weights)[elite]
        if len(weights) >= 10:
            density = cross_entropy.fit(x[elite], weights)
        else:  # an output with steps, such as a pass or a fail, gives no direction: look further out in all
            density = cross_entropy.widened(density, x.shape[1])
        if (margins < 0).sum() >= _ELITE * samples / 2:
            # Uneven weights mean that this stage's density had missed a region, which the next can fit better.
            reached += 1
            if reached > _REFITS or (reached > 1 and cross_entropy.effective_size(weights) > len(weights) / 4):
                break
            continue
        stalled, nearest = (stalled + 1 if cut > 0.98 * nearest else 0), min(nearest, cut)
        if stalled >= 6:
            break
    return density, bool(reached)


class Importance(Sampling):
    """For a rare failure: MLMC with selective refinement, on samples that are drawn where failure is likely."""

    type: Literal["importance"] = "importance"
    quantities: ClassVar[tuple[Any, ...]] = (Probability,)
    form: Literal["auto", "all-levels", "two-level", "one-term"] = "auto"
    """As for `mlmc-sr`. "one-term" is Q_L alone, from samples that climb the ladder."""
    fit_samples: Annotated[Samples, Field(ge=200, le=10**6)] = 2000
    """Samples on level 0 in each stage of the fit."""

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if problem.model.dimension(0) == 0:
            raise BadKey("type", 'is "importance", but the model has no random input.')

    def run(self, problem: Problem, runner: Runner) -> Result:
        hierarchy = Weighted(problem, self, runner, selective=True)
        density, reached = fit_density(hierarchy, round_up(self.fit_samples))
        hierarchy.use(density)
        forms: tuple[Form, ...] = ("two-level", "all-levels", "one-term") if self.form == "auto" else (self.form,)
        result = Loop(hierarchy, forms).run()
        if reached or result.converged:
            return result
        note = (
            "The fit of the sampling density did not reach failure. Check the threshold, or raise method.fit_samples."
        )
        return replace(result, warnings=(note, *result.warnings))
