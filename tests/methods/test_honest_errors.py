"""Over many seeds, the real error is within the tolerance and the intervals cover the truth."""

import numpy as np
import pytest

from tests import known, limit_states
from tests.harness import run

pytestmark = pytest.mark.validate

CASES = [
    *[(name, {"type": "mlmc"}) for name in known.HIERARCHIES],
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


@pytest.mark.parametrize(("margin", "dimension"), limit_states.PROBABILITIES)
@pytest.mark.parametrize("method", ["subset", "form"])
def test_subset_simulation_and_the_check_of_form(method, margin, dimension):
    """No plane describes the sum of 200 exponentials, which is 1e13 times likelier to fail. FORM must end short."""
    truth, seeds = limit_states.PROBABILITIES[margin, dimension], 200 if dimension < 50 else 100
    keys = {"rel_tol": 0.1} if method == "subset" else {"max_samples": 20_000, "sorm": dimension < 100}
    results = [run(limit_states.study(margin, dimension, seed, type=method, **keys)) for seed in range(seeds)]
    covered = np.mean([result.interval[0] <= truth <= result.interval[1] for result in results])
    converged = np.mean([result.converged for result in results])
    error = np.sqrt(np.mean([(result.estimate / truth - 1) ** 2 for result in results]))
    print(f"{method} {margin.__name__} {dimension}: error {error:.3f}, coverage {covered}, converged {converged}")
    if (method, margin, dimension) == ("form", limit_states.exponentials, 200):
        assert converged == 0
    else:
        assert (covered >= 0.9, error <= 0.115, converged >= 0.9) == (True, True, True)
