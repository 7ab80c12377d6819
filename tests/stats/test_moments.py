from functools import reduce
from operator import add

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hpcmlmc.stats.moments import Moments


@given(st.lists(st.integers(0, 500), max_size=8), st.sampled_from([0.0, 1e8]))
def test_merged_moments_match_scipy_wherever_the_data_is_cut(cuts, offset):
    values = np.random.default_rng(1).gamma(2.0, size=500) + offset
    column = reduce(add, (Moments.of(part[None]) for part in np.split(values, sorted(cuts))))[0]
    centred = values - offset
    assert column.count == 500
    assert column.mean == pytest.approx(offset + centred.mean(), abs=1e-7)
    assert column.variance == pytest.approx(centred.var(ddof=1), rel=1e-7)
    assert column.kurtosis == pytest.approx(stats.kurtosis(centred, fisher=False), rel=1e-6)


def test_values_that_are_not_finite_are_absent_from_their_own_variable_only():
    moments = Moments.of(np.array([[1.0, np.nan, 3.0, np.inf], [1.0, 2.0, 3.0, 6.0]]))
    assert (moments[0].count, moments[0].mean, moments[0].variance) == (2, 2.0, 2.0)
    assert (moments[1].count, moments[1].mean) == (4, 3.0)
