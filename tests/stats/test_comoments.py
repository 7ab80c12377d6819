import itertools
from fractions import Fraction

import numpy as np
import pytest

from hpcmlmc.stats.blue import best_weights
from hpcmlmc.stats.comoments import CoMoments, polarised
from hpcmlmc.stats.moments import Moments

POINTS = np.array([(1, 2), (2, 1), (4, 5), (7, 6), (11, 13), (3, 3)], dtype=float).T


def of(values):
    return CoMoments(Moments.of(polarised(values)))


@pytest.mark.parametrize("offset", [0.0, 1e6])
def test_the_values_of_appendix_a_in_exact_arithmetic(offset):
    c = of(POINTS[:, :2] + offset) + of(POINTS[:, 2:] + offset)
    fourth, squared, b = c.fourth, c.covariance_squared, c.scatter(2)
    found = [c.covariance[0, 1], fourth[0, 1], *fourth.diagonal(), squared[0, 1], *squared.diagonal()]
    exact = "78/5 4807/6 7267/15 6699/5 3637/30 1859/15 723/5 1429/10 15379/225 17669/150"
    a1, a2, a3, a4, a5, a6, a7, a8, b1, b2 = (float(Fraction(value)) for value in exact.split())
    tolerance = 1e-9 if offset else 1e-13
    assert found == pytest.approx([a1, a2, a3, a4, a5, a6, a7], rel=tolerance)
    assert [c.variance_product[0, 1], b[0, 0], b[0, 1]] == pytest.approx([a8, b1, b2], rel=tolerance)


def test_the_scatter_of_variances_is_unbiased_over_every_sample_that_can_be_drawn():
    law = np.array([(0.0, 1, 2), (1, 0, -1), (5, 3, 0)]).T
    samples = [of(law[:, list(drawn)]) for drawn in itertools.product(range(3), repeat=5)]
    truth = np.cov([sample.statistics(2) for sample in samples], rowvar=False, ddof=0)
    assert np.mean([sample.scatter(2) for sample in samples], axis=0) == pytest.approx(truth, rel=1e-11)
    assert min(np.linalg.eigvalsh(sample.scatter(2))[0] for sample in samples) < -0.1
    assert min(np.linalg.eigvalsh(sample.definite_scatter(2))[0] for sample in samples) > -1e-12


def test_some_of_the_variables_have_the_moments_that_they_have_alone():
    values = np.random.default_rng(0).lognormal(size=(4, 30))
    assert np.array_equal(of(values).of([1, 3]).scatter(2), of(values[[1, 3]]).scatter(2))


def test_the_weights_are_those_of_generalised_least_squares():
    root = np.random.default_rng(0).normal(size=(3, 3))
    groups, counts = [(0, 1, 2), (0,), (0, 1)], [10, 500, 70]
    picks = [np.eye(3)[list(group)] for group in groups]
    scatters = [pick @ root @ root.T @ pick.T / count for pick, count in zip(picks, counts, strict=True)]
    shares = [np.linalg.solve(scatter, pick) for scatter, pick in zip(scatters, picks, strict=True)]
    information = sum(pick.T @ share for pick, share in zip(picks, shares, strict=True))
    for found, share in zip(best_weights(groups, scatters, 2), shares, strict=True):
        assert found == pytest.approx(share @ np.linalg.inv(information)[2], rel=1e-9)
