"""Over many seeds, the real error is within the tolerance and the intervals cover the truth."""

import numpy as np
import pytest

from tests import known
from tests.harness import run

pytestmark = pytest.mark.validate

CASES = [
    *[(name, {"type": "mlmc"}) for name in known.HIERARCHIES if name not in ("smooth, fitted", "rare, fitted")],
    *[(name, {"type": "mc"}) for name in ("smooth", "crossing", "offset", "rare")],
    *[(name, {"type": "mlmc-sr"}) for name, case in known.HIERARCHIES.items() if case[2]],
    ("rare", {"type": "mlmc-sr", "form": "all-levels"}),
    ("rare", {"type": "mlmc-sr", "extrapolate": True}),
    ("rare", {"type": "mlmc-sr", "sampling": "sobol"}),
    ("rare", {"type": "importance"}),
    ("smooth", {"type": "mlmc", "sampling": "sobol"}),
    ("smooth", {"type": "mc", "sampling": "sobol"}),
]


def check(label, record):
    print(f"{label}: {record}")
    assert record.error <= 1.1
    assert record.coverage >= 0.92
    assert record.converged >= 0.97


@pytest.mark.parametrize(("name", "method"), CASES, ids=str)
def test_hierarchies(name, method):
    check(f"{name} {method}", known.Record.of(lambda seed: known.hierarchy(name, seed, **method), 200))


@pytest.mark.parametrize("name", known.LIMIT_STATES)
@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_importance_sampling(name, sampling):
    check(
        f"{name} {sampling}",
        known.Record.of(lambda seed: known.limit_state(name, seed, type="importance", sampling=sampling), 100),
    )


@pytest.mark.parametrize("name", known.SHAPES)
def test_spreads_quantiles_and_shortfalls(name):
    check(name, known.Record.of(lambda seed: known.shape(name, seed), 200))


def test_the_b_basis_and_the_band_of_a_distribution():
    truth = known.SHAPES["10% quantile"][-1]
    basis = np.mean([run(known.shape("10% quantile", seed)[0]).lower_bound <= truth for seed in range(200)])
    curves = [run(known.shape("cdf", seed)[0]).cdf for seed in range(200)]
    exact = known.LOGNORMAL.ppf(curves[0]["probability"])
    band = np.mean([(curve["low"] <= exact).all() and (exact <= curve["high"]).all() for curve in curves])
    print(f"the lower bound holds {basis:.3f} of the time, and the whole band {band:.3f}")
    assert min(basis, band) >= 0.92
