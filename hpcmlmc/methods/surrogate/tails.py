"""A sampling density for a rare event of a surrogate, by the rare-event methods that otherwise sample a model.

Subset simulation finds the event, the cross-entropy method fits a mixture to it, and wide samples look for regions that
the chains have passed by.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.methods.ask_tell import Coroutine, SolveMeter, T, drive
from hpcmlmc.methods.importance import cross_entropy
from hpcmlmc.methods.limit_state import LimitState
from hpcmlmc.methods.subset.chains import PilotPass, Stage, grow, run_pass
from hpcmlmc.methods.subset.curve import MarginCurve
from hpcmlmc.sampling.mixture import Gaussian, Mixture

Margin = Callable[[Array], Array]
"""A function of points (n, d) that is negative in the event."""

RAREST = 1e-13
"""The probability below which no event is looked for."""

# These are judgements.
_SAMPLES, _SHARE = 1000, 0.125  # of each stage of subset simulation
_COMMON = 0.2  # the probability above which plain samples serve
_FEWEST = 20  # samples in the event, to fit a density to
_WIDE_SAMPLES, _CHAINS, _STEPS = 1024, 64, 24  # of the search for other regions
_MANY_INPUTS, _NARROWEST = 30, 0.75  # below 0.71, a part's weights would have no variance
_REFITS, _REFIT_SAMPLES = 3, 2048
_HEAVY = 20  # times the probability: the weight above which a region gets a part of the density


def _run(coroutine: Coroutine[T], margin: Margin) -> T:
    return drive(coroutine, lambda request: [margin(points.centres) for points in request])


def descend(margin: Margin, inputs: int, least: float, random: np.random.Generator) -> tuple[PilotPass, MarginCurve]:
    """Run subset simulation until it reaches the event, or the probability `least`."""
    points, state = random.standard_normal((_SAMPLES, inputs)), LimitState(0, inputs, 0.0, 1.0)
    search = run_pass(state, points, margin(points), _SHARE, random, SolveMeter(), lambda reached: reached > least)
    return _run(search, margin)[:2]


def _other_regions(margin: Margin, known: Array, radius: float, random: np.random.Generator) -> Array:
    """Return likely points of each part of the event that holds a `known` point, or a sample from far out."""
    inputs = known.shape[1]
    wide = random.standard_normal((_WIDE_SAMPLES, inputs)) * random.uniform(1, max(radius / 1.5, 1), (_WIDE_SAMPLES, 1))
    known = known[np.argsort(-(known**2).sum(axis=1), kind="stable")]
    seeds = np.vstack([points[margin(points) < 0][:_CHAINS] for points in (known, wide)])
    if not len(seeds):
        return seeds
    state, stage = LimitState(0, inputs, 0.0, 1.0), Stage(0.0, _STEPS, 0.5)
    chains = _run(grow(state.at, stage, seeds, margin(seeds), _STEPS * len(seeds), random), margin)
    return chains.u[-4 * len(seeds) :]


def _in_many_inputs(inside: Array, margin: Margin, random: np.random.Generator) -> Mixture:
    """Fit a density that is as narrow as the event's samples, and fit it again to independent samples of its own.

    The states of a chain are so alike that their noise, added up over many inputs, would spoil the weights.
    """
    inputs, weights = inside.shape[1], np.ones(len(inside))
    for _ in range(_REFITS):
        fitted = cross_entropy.fit(inside, weights, most_parts=2)
        variances = np.average((inside - np.average(inside, axis=0, weights=weights)) ** 2, axis=0, weights=weights)
        scale = float(np.clip(np.sqrt(np.median(variances)), _NARROWEST, 1.0))
        density = Mixture(fitted.shares, (*fitted.parts[:2], *(replace(part, rest=scale) for part in fitted.parts[2:])))
        drawn = random.standard_normal((_REFIT_SAMPLES, inputs + 1))
        drawn[:, :inputs] = density.transform(random.random(len(drawn)), drawn[:, :inputs])
        if len(inside := drawn[margin(drawn) < 0, :inputs]) < _FEWEST:
            break
        weights = density.weights(inside)
    return density


def density_for(margin: Margin, known: Array, radius: float, random: np.random.Generator) -> Mixture | None:
    """Fit a density to an event, or return None if it is common. It is looked for out to about `radius`.

    The margin takes one normal more than the density has, which stands for the surrogate's own error. So the density
    covers where the event may be as well as where it is predicted.
    """
    inputs = known.shape[1]
    found, _ = descend(margin, inputs + 1, RAREST, random)
    if found.probability > _COMMON:
        return None
    inside = found.u[found.g <= max(0.0, np.sort(found.g)[_FEWEST])][:, :inputs]
    if found.probability and inputs > _MANY_INPUTS:
        density = _in_many_inputs(inside, margin, random)
    elif found.probability:
        density = cross_entropy.fit(inside, np.ones(len(inside)))
    else:
        nearest = Mixture(np.ones(1), (Gaussian.round(inside.mean(axis=0)),))
        density = cross_entropy.defensive_mixture(nearest, radius**2 + inputs)
    others = _other_regions(
        lambda points: margin(np.column_stack([points, np.zeros(len(points))])), known, radius, random
    )
    return cross_entropy.covering(density, others, _HEAVY * max(found.probability, RAREST))


def quantile_of(margin: Margin, inputs: int, probability: float, random: np.random.Generator) -> float:
    """Estimate roughly the margin that has this probability below it."""
    values = margin(random.standard_normal((_SAMPLES, inputs)))
    below = float(values.min() - 100 * np.ptp(values))  # which the chains never reach
    return (
        descend(lambda points: margin(points) - below, inputs, 2 * probability, random)[1].quantile(probability) + below
    )
