import itertools

import numpy as np
import pytest
from scipy import stats

from hpcmlmc.stats.pairs import Pairs, column_powers


def pairs_of(matrix):
    return Pairs(matrix.sum(axis=1, dtype=float), column_powers(matrix.sum(axis=0, dtype=float)))


def test_a_matrix_that_can_be_worked_by_hand():
    pairs = pairs_of(np.greater_equal.outer([1, 3, 4, 7], [2.5, 3.5, 6]))
    assert (pairs.mean, *pairs.parts, pairs.variance) == pytest.approx((1 / 2, 5 / 108, 1 / 48, 1 / 18), rel=1e-14)


def test_the_closed_form_is_unbiased_over_every_matrix_that_can_be_drawn():
    table = np.array([[0, 0, 1], [0, 1, 1], [1, 0, 0]])
    draws = itertools.product(itertools.product(range(3), repeat=3), itertools.product(range(3), repeat=4))
    found = [pairs_of(table[np.ix_(rows, columns)]) for rows, columns in draws]
    truth = np.var([pairs.mean for pairs in found])
    assert np.mean([sum(pairs.parts) - pairs.interaction / 12 for pairs in found]) == pytest.approx(truth, rel=1e-12)
    assert np.mean([sum(pairs.parts) for pairs in found]) > 1.2 * truth


def test_columns_merge_and_keep_their_moments():
    rng = np.random.default_rng(1)
    matrix = np.greater.outer(rng.normal(size=300), 2 + rng.normal(size=5000))
    merged, means = pairs_of(matrix[:, :1234]) + pairs_of(matrix[:, 1234:]), matrix.mean(axis=0)
    assert merged.variance == pairs_of(matrix).variance
    assert merged.columns.variance == pytest.approx(means.var(ddof=1), rel=1e-12)
    assert merged.columns.kurtosis == pytest.approx(stats.kurtosis(means, fisher=False), rel=1e-12)
