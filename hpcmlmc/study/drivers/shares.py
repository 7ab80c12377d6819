"""Each input's share in failure: how far its standard normals lie from their usual values in the failing samples.

An input's distance is |m|² + Σ max(λ − 1, 0), from the mean m of its normals among the failures and the eigenvalues λ
of their covariance. The first term sees an input that fails on one side, and the second one that fails on both. Beyond
a plane with the unit normal α, m is a multiple of α and no λ is above 1, so the shares are FORM's α².

Both terms would grow with an input's number of normals by noise alone. So the noise of the mean is subtracted,
eigenvectors are found in one half of the samples and measured in the other, and only significant terms count.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri, stdtrit

from hpcmlmc._types import Array, BoolArray, IntArray
from hpcmlmc.study.data_range.limits import effective_count

# All these are judgements.
_BATCHES = 32  # of samples, whose scatter gives the errors
_FALSE_ALARM = 0.003  # the chance that any input which does nothing passes one of the two tests
_DIRECTIONS, _ITERATIONS = 8, 8  # the leading eigenvectors of an input, and the steps that find them


class Shares(NamedTuple):
    """For each input, its share with its standard error, and the two terms of its distance."""

    share: Array
    error: Array
    shift: Array
    spread: Array
    rest: float  # the share of the inputs that stand out only together


class _Batches:
    """Weighted statistics of the samples. Each has a row for all of them, and then a row without each batch in turn."""

    def __init__(self, weights: Array, clusters: IntArray) -> None:
        self.weights, self.number = weights / weights.sum(), np.unique(clusters, return_inverse=True)[1] % _BATCHES
        self.halves = self.number % 2 == 0, self.number % 2 == 1
        self._order = np.argsort(self.number, kind="stable")
        self._starts = np.flatnonzero(np.diff(self.number[self._order], prepend=-1))
        self.masses = self.sums(np.ones((len(weights), 1)))
        self.degrees = max(effective_count(self.masses) - 1, 1.0)

    def sums(self, values: Array) -> Array:
        """Return the weighted sums (batches, k) of values (n, k)."""
        return np.add.reduceat((self.weights[:, None] * values)[self._order], self._starts)

    def means(self, values: Array) -> Array:
        """Return the means of values (n, k)."""
        return np.asarray(_without_each(self.sums(values)) / _without_each(self.masses))

    def squared_means(self, values: Array) -> Array:
        """Return the squares of the means without their noise, from products of different batches only."""
        sums = self.sums(values)
        pairs = _without_each(self.masses) ** 2 - _without_each(self.masses**2)
        return np.asarray((_without_each(sums) ** 2 - _without_each(sums**2)) / pairs)


def _without_each(sums: Array) -> Array:
    return np.vstack([total := sums.sum(axis=0), total - sums])


def _error(rows: Array) -> Array:
    """Return the jackknife's standard error."""
    return np.asarray(rows[1:].std(axis=0) * np.sqrt(len(rows) - 2))


def _leading_directions(centred: Array, weights: Array) -> Array:
    """Return the directions (k, d) of most variance, by subspace iteration. The long sums avoid threaded BLAS."""
    basis = np.linalg.qr(centred[np.argsort(-weights, kind="stable")[:_DIRECTIONS]].T)[0].T
    for _ in range(_ITERATIONS if len(basis) < centred.shape[1] else 0):
        scores = weights * np.einsum("kd,nd->kn", basis, centred)
        basis = np.linalg.qr(np.einsum("kn,nd->dk", scores, centred))[0].T
    scores = np.einsum("kd,nd->kn", basis, centred)
    rotation = np.linalg.eigh(np.einsum("kn,ln->kl", weights * scores, scores))[1]
    return np.asarray(np.einsum("kl,kd->ld", rotation[:, ::-1], basis))


def _centred(normals: Array, batches: _Batches) -> Array:
    """Take each half's own mean from it, so that the halves stay independent, and make up the variance that is lost."""
    centred = np.empty_like(normals)
    for half in batches.halves:
        weights = batches.weights[half] / batches.weights[half].sum()
        kept = max(1 - (weights**2).sum(), 0.5)
        centred[half] = (normals[half] - np.einsum("n,nd->d", weights, normals[half])) / np.sqrt(kept)
    return centred


def _excess_variances(centred: Array, batches: _Batches) -> tuple[Array, Array]:
    """Return an input's squares less 1, along its leading directions and then in all others, (n, k + 1), with factors.

    A direction that is learnt from noisy samples has too much variance in those, and too little in others. The factors
    take each excess to the geometric mean of the two, in which those errors cancel.
    """
    halves = batches.halves
    bases = [_leading_directions(centred[half], batches.weights[half]) for half in halves]
    count = min(map(len, bases))
    first, second = (np.einsum("kd,nd->nk", basis[:count], centred) ** 2 - 1 for basis in bases)
    learnt, measured = np.where(halves[0][:, None], first, second), np.where(halves[0][:, None], second, first)
    inside, outside = batches.means(learnt)[0], batches.means(measured)[0]
    is_own = outside > np.minimum(np.arange(count), 1)  # a small excess in a later direction has leaked from the first
    factors = np.sqrt(np.divide(inside, outside, out=np.ones(count), where=is_own & (inside > outside)))
    others = (centred**2 - 1).sum(axis=1) - measured.sum(axis=1) if count < centred.shape[1] else 0 * centred[:, 0]
    return np.column_stack([measured, others]), np.append(factors, 1.0)


def _spreads(centred: Array, groups: Sequence[IntArray], batches: _Batches) -> tuple[Array, Array]:
    """Return each input's excess variance as far as it is significant, and the part of it that is left in doubt."""
    parts = [
        _excess_variances(centred[:, columns], batches) if len(columns) > 1 else (centred[:, columns] ** 2 - 1, [1.0])
        for columns in groups
    ]
    starts = np.cumsum([0, *(len(factors) for _, factors in parts)])[:-1]
    excess = batches.means(np.hstack([squares for squares, _ in parts]))
    counts = excess[0] > stdtrit(batches.degrees, 1 - _FALSE_ALARM / excess.shape[1]) * _error(excess)
    factors = np.concatenate([own for _, own in parts])
    found = np.add.reduceat(excess * counts * factors, starts, axis=1)
    doubts = np.where(counts, excess[0] * (factors - 1) / 2, (excess[0] - _error(excess)).clip(0))
    return found, np.sqrt(np.add.reduceat(doubts**2, starts))


def _is_shifted(squares: Array, noise: Array, sizes: IntArray, batches: _Batches) -> BoolArray:
    """Test squared means, over so many normals each, against their noise, as in an analysis of variance."""
    limit = fdtri(sizes, sizes * batches.degrees, 1 - _FALSE_ALARM / len(sizes))
    return np.asarray(squares + noise > limit * noise)


def shares_of(normals: Array, weights: Array, clusters: IntArray, groups: Sequence[IntArray]) -> Shares | None:
    """Share out the failures (n, dimension) among some groups of their columns. Return None if no input stands out."""
    batches, sizes = _Batches(weights, clusters), np.array([len(columns) for columns in groups])
    mean, order, starts = batches.means(normals)[0], np.concatenate(groups), np.cumsum(sizes) - sizes
    shifts = np.add.reduceat(batches.squared_means(normals)[:, order], starts, axis=1)
    noise = np.add.reduceat(mean[order] ** 2, starts) - shifts[0]
    noise = np.maximum(noise, 0.0)
    is_shifted = _is_shifted(shifts[0], noise, sizes, batches) & (shifts[0] > 0)
    spreads, doubts = _spreads(_centred(normals, batches), groups, batches)
    rest = shifts[:, ~is_shifted].sum(axis=1)
    rest_noise, rest_size = noise[~is_shifted].sum(keepdims=True), sizes[~is_shifted].sum(keepdims=True)
    has_rest = rest[0] > 0 and _is_shifted(rest[:1], rest_noise, rest_size, batches)[0]
    distances = shifts[0] * is_shifted + spreads[0]
    if not (total := distances.sum() + has_rest * rest[0]) > 0:
        return None
    # The error is that of the shares with every shift counted, and adds what the tests have set aside.
    share, every = distances / total, shifts + spreads
    aside = np.hypot(shifts[0].clip(0) * ~is_shifted, doubts)
    others = np.sqrt(np.maximum((aside**2).sum() - aside**2, 0.0))
    sampling = _error(every - share * every.sum(axis=1, keepdims=True))
    error = np.sqrt(sampling**2 + ((1 - share) * aside) ** 2 + (share * others) ** 2) / total
    return Shares(share, error.clip(max=0.5), shifts[0] * is_shifted, spreads[0], float(has_rest * rest[0] / total))
