"""A rare probability whose coarse levels are too safe, or too weak. The truths are those of `biased_levels`."""

import numpy as np
import pytest
from scipy import stats

from tests import known
from tests.biased_levels import FAMILY, BiasedLevels
from tests.harness import below, run, study_of


def misses(results, truth):
    """The numbers of intervals that lie wholly below the truth, and wholly above it."""
    return np.array([sum(r.interval[1] < truth for r in results), sum(r.interval[0] > truth for r in results)])


@pytest.mark.validate
def test_a_strength_over_a_gumbel_load_is_covered_where_level_0_is_far_too_safe():
    """The probability 4.178e-7 is a quadrature over the thickness. Level 0 gives a tenth of it."""

    def factor(level, t, load):
        return 2.09 * (1 + 0.088 / 4.0**level) * t**3 / load

    inputs = {"t": {"dist": "normal", "mean": 1.0, "cv": 0.028}, "load": {"dist": "gumbel", "mean": 1.0, "cv": 0.08}}
    model = {"type": "python", "function": factor, "inputs": inputs, "max_level": 5, "error_ratio": 4.0, **known.QUICK}
    study = {"model": model, "quantity": below(1.0), "method": {"type": "importance", "rel_tol": 0.2}}
    results = [run(study | {"seed": seed}) for seed in range(12)]
    assert all(result.converged and result.effective_sample_size >= 100 for result in results)
    assert all(0.7 < result.estimate / 4.178e-7 < 1.3 for result in results)
    assert misses(results, 4.178e-7).sum() <= 1
    assert misses(results, 4.178e-7 / 2).sum() == len(results)


def test_the_bias_is_judged_on_the_reliability_index():
    """Level 0 is so safe that the corrections rise up to level 3, though the output's error falls fourfold."""
    model = BiasedLevels(1e-3, -1.5)
    result = run(model.study(type="mlmc-sr", rel_tol=0.2))
    finest = max(row.level for row in result.levels if row.samples)
    bias = stats.norm.sf(stats.norm.isf(1e-3) - 1.5 / 4**finest) - 1e-3
    assert bias < result.bias < 2.5 * bias


@pytest.mark.parametrize("error", [0.5, -0.5])
def test_a_bias_of_known_sign_widens_one_side_of_the_interval(error):
    result = run(BiasedLevels(1e-6, error).study(type="importance", rel_tol=0.2))
    below_estimate, above_estimate = result.estimate - result.interval[0], result.interval[1] - result.estimate
    near, far = (below_estimate, above_estimate) if error > 0 else (above_estimate, below_estimate)
    assert near == pytest.approx(1.96 * result.std_error, rel=0.15)
    assert far > 1.96 * result.std_error + 0.99 * result.bias


def test_a_bias_whose_sign_alternates_widens_both_sides():
    method = {"type": "importance", "rel_tol": 0.2}
    result = run(study_of(known.alternating, below(-4.0), method, max_level=8, **known.QUICK))
    assert result.estimate - result.interval[0] == pytest.approx(1.96 * result.std_error + result.bias, rel=1e-3)


@pytest.mark.parametrize("error", [2.5, -2.5])
def test_a_level_0_that_is_far_off_does_not_leave_the_density_misplaced(error):
    result = run(BiasedLevels(1e-6, error).study(type="importance", rel_tol=0.2))
    known.assert_lands_on(result, 1e-6)
    assert result.form == "one-term"
    assert result.effective_sample_size > max(row.samples for row in result.levels) / 30


# Plain samples cannot reach the rarer members in any reasonable time, so mlmc-sr has the common ones, and more of them.
PLAIN_FAMILY = [
    (BiasedLevels(1e-3, 0.5, 4, "even"), 0.3),
    (BiasedLevels(1e-3, -0.5, 16, "scattered"), 0.2),
    (BiasedLevels(1e-3, 0.15, 2, "ratio"), 0.05),
    (BiasedLevels(1e-3, 1.0, 8, "scattered", declared=False), 0.2),
    (BiasedLevels(1e-4, 0.5, 4, "growing", true_ratio=2.0), 0.3),
    (BiasedLevels(1e-4, -0.3, 2, "ratio"), 0.2),
]


@pytest.mark.validate
@pytest.mark.parametrize(("method", "family"), [("importance", FAMILY), ("mlmc-sr", PLAIN_FAMILY)])
def test_over_many_seeds_the_intervals_cover_and_miss_on_both_sides(method, family):
    total = np.zeros(2, dtype=int)
    for model, tolerance in family:
        results = [run(model.study(seed, type=method, rel_tol=tolerance)) for seed in range(200)]
        error = np.sqrt(np.mean([(result.estimate / model.probability - 1) ** 2 for result in results])) / tolerance
        missed = misses(results, model.probability)
        print(f"{method} {model} to {tolerance}: error {error:.2f} of the tolerance, missed low and high {missed}")
        assert all(result.converged for result in results)
        assert missed.sum() <= 0.07 * len(results)
        # A relative tolerance is a share of each run's own estimate.
        assert np.mean([((result.estimate - model.probability) / result.tolerance) ** 2 for result in results]) <= 1
        total += missed
    assert total.min() >= total.sum() / 6
