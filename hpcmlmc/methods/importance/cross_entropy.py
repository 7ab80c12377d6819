"""A sampling density for a rare failure, fitted by the cross-entropy method (Rubinstein and Kroese, 2004)."""

from collections.abc import Sequence

import numpy as np

from hpcmlmc._types import Array
from hpcmlmc.sampling.mixture import Gaussian, Mixture

DEFENSIVE = 0.05
"""The share of samples that keep the inputs' own distribution, which bounds the weights (Hesterberg, 1995)."""

# The constants below are judgements. They change how efficient the density is, and never bias the estimate.
_WIDE = 0.1  # the share that looks in all directions, for failures that the fit has missed
_EVEN_SHARE = 0.25  # of the fitted parts' samples, which is split evenly so that each part is sampled
_PARTS = (1, 2, 3, 4, 6, 8, 12)  # the numbers of Gaussians that are tried
_WORTHWHILE_GAIN = 0.9  # more parts must cut the second moment to this share, or the gain may be noise
_MOST_PARTS_AHEAD = 4  # times the best number so far, beyond which no more parts are tried
_EM_STEPS = 12  # of expectation–maximisation, since a rough fit serves nearly as well as the best
_SEED_POWER = 0.25  # of the weights, so that distance counts for more than weight in the choice of first centres
_TEMPERING = (1, 0.75, 0.5, 0.25, 0)  # the powers of the weights that are tried in turn
_MOST_UNEVEN = 10  # samples per effective sample, above which the weights are tempered
_MANY_INPUTS = 200  # above which more than two parts cannot be told from noise, and are slow to try
_PATCHES, _PATCH_SHARE = 16, 0.25  # the most parts that are added for missed regions, and their share together
_FEWEST = 8  # effective samples that a part needs
_WIDEST = 8.0  # standard deviations, at which a failure at 1e-15 lies only one away
_TINY, _LARGEST_EXPONENT = 1e-300, 600.0  # which stay within the range of a double


def effective_size(weights: Array) -> float:
    """Return Kish's effective sample size of some weights."""
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / (scaled**2).sum())


def _gaussian(x: Array, weights: Array) -> Gaussian:
    """Fit a Gaussian without what noise alone would give, and nowhere narrower than the standard normal.

    A narrower density would have unbounded weights, and noise in each of many unused inputs would add up.
    """
    n, d = effective_size(weights), x.shape[1]
    weights = weights / weights.sum()
    mean = weights @ x
    noise = weights @ (x - mean) ** 2 / n
    # Coordinates above Donoho and Johnstone's universal threshold are kept. The others shrink as James and Stein's do.
    small = mean**2 < 2 * np.log(2 * d) * noise
    if small.any():
        mean[small] *= max(0.0, 1 - noise[small].sum() / max((mean[small] ** 2).sum(), _TINY))
    _, scales, axes = np.linalg.svd(np.sqrt(weights)[:, None] * (x - mean), full_matrices=False)
    wide = scales > 1 + np.sqrt(d / n)  # the edge of the Marchenko–Pastur law
    return Gaussian(mean, axes[wide].T, scales[wide])


def _seeds(x: Array, weights: Array, count: int) -> Array:
    """Choose first centres that are far from each other and carry weight."""
    centres = [x[np.argmax(weights)]]
    for _ in range(count - 1):
        distance = np.min([((x - centre) ** 2).sum(axis=1) for centre in centres], axis=0)
        centres.append(x[np.argmax(distance * weights**_SEED_POWER)])
    return np.array(centres)


def _mixture(x: Array, weights: Array, count: int) -> Mixture:
    """Fit a mixture by weighted expectation–maximisation, and drop the parts that too few samples support."""
    whole = _gaussian(x, weights)
    mixture = Mixture(np.ones(1), (whole,))
    if count == 1 or not len(whole.scales):  # separate regions would show as a wide direction
        return mixture
    flat = x @ whole.axes
    nearest = np.argmin(((flat[:, None] - _seeds(flat, weights, count)) ** 2).sum(axis=2), axis=1)
    belongs = (nearest == np.arange(count)[:, None]).astype(float)
    for _ in range(_EM_STEPS):
        owned = [own for own in belongs * weights if own.max() > 0 and effective_size(own) >= _FEWEST]
        if not owned:
            break
        shares = np.array([own.sum() for own in owned])
        mixture = Mixture(shares / shares.sum(), tuple(_gaussian(x, own) for own in owned))
        logs = mixture.log_terms(x)
        belongs = np.exp(logs - logs.max(axis=0))
        belongs /= belongs.sum(axis=0)
    return mixture


def defensive_mixture(fitted: Mixture, radius_squared: float) -> Mixture:
    """Mix in the standard normal and a wide Gaussian, and leave no fitted part too small to be sampled."""
    origin = np.zeros(len(fitted.parts[0].mean))
    wide = Gaussian.round(origin, max(1.0, radius_squared / len(origin)) ** 0.5)
    shares = ((1 - _EVEN_SHARE) * fitted.shares + _EVEN_SHARE / len(fitted.shares)) * (1 - DEFENSIVE - _WIDE)
    return Mixture(np.array([DEFENSIVE, _WIDE, *shares]), (Gaussian.round(origin), wide, *fitted.parts))


def fit(x: Array, weights: Array, most_parts: int = _PARTS[-1]) -> Mixture:
    """Fit the density for failures `x` (n, d) that were drawn with these weights.

    The number of parts is the one whose fit to half of the samples promises the least variance on the other half.
    """
    weights = weights / weights.max()
    # A few huge weights would leave the fit to a few samples. Flattening them costs efficiency, but adds no bias.
    tempered = next(w for power in _TEMPERING if effective_size(w := weights**power) >= len(x) / _MOST_UNEVEN)
    radius_squared = float(np.average((x * x).sum(axis=1), weights=tempered))

    def second_moment(count: int) -> float:
        halves = (slice(0, None, 2), slice(1, None, 2)), (slice(1, None, 2), slice(0, None, 2))
        return sum(
            float(
                tempered[test]
                @ defensive_mixture(_mixture(x[train], tempered[train], count), radius_squared).weights(x[test])
            )
            for train, test in halves
        )

    best, least = 1, np.inf
    for count in _PARTS[: 2 if x.shape[1] > _MANY_INPUTS else None]:
        if count > min(max(1, effective_size(tempered) / (2 * _FEWEST)), _MOST_PARTS_AHEAD * best, most_parts):
            break
        if (moment := second_moment(count)) < _WORTHWHILE_GAIN * least:
            best, least = count, moment
    return defensive_mixture(_mixture(x, tempered, best), radius_squared)


def widened(density: Mixture | None, dimension: int) -> Mixture:
    """Return a round density that is somewhat wider than the wide part of the last."""
    scale = min((density.parts[1].rest if density else 1.0) * (1 + 1 / dimension**0.5) ** 0.5, _WIDEST)
    return defensive_mixture(Mixture(np.ones(1), (Gaussian.round(np.zeros(dimension), scale),)), scale**2 * dimension)


def searching(density: Mixture) -> Mixture:
    """Return the same density, with half of its samples drawn from its wide part."""
    shares = density.shares / (2 * (1 - density.shares[1]))
    shares[1] = 0.5
    return Mixture(shares, density.parts)


def covering(density: Mixture, failures: Array, heaviest: float) -> Mixture:
    """Add a unit Gaussian around each of the failures (n, d) that would weigh most, while any is above `heaviest`."""
    share, centres = _PATCH_SHARE / _PATCHES, list[Array]()
    ratios = (1 - _PATCH_SHARE) / density.weights(failures)  # of the new density to the standard normal
    while len(centres) < _PATCHES and len(ratios) and ratios.min() * heaviest < 1:
        centres.append(centre := failures[np.argmin(ratios)])
        ratios += share * np.exp(
            np.minimum(np.einsum("nd,d->n", failures, centre) - centre @ centre / 2, _LARGEST_EXPONENT)
        )
    if not centres:
        return density
    shares = np.concatenate([density.shares * (1 - share * len(centres)), np.full(len(centres), share)])
    return Mixture(shares, (*density.parts, *map(Gaussian.round, centres)))


def union(densities: Sequence[Mixture], probabilities: Array) -> Mixture:
    """Join the defensive mixtures of several events, each with a share that follows its probability."""
    by_probability = probabilities / probabilities.sum() if probabilities.any() else 1 / len(densities)
    weights = np.broadcast_to((1 - _EVEN_SHARE) * by_probability + _EVEN_SHARE / len(densities), len(densities))
    fitted = [weight * density.shares[2:] for weight, density in zip(weights, densities, strict=True)]
    defensive = densities[int(np.argmax(probabilities))].parts[:2]
    parts = [part for density in densities for part in density.parts[2:]]
    return Mixture(np.concatenate([[DEFENSIVE, _WIDE], *fitted]), (*defensive, *parts))
