"""Subset simulation on hierarchies whose coarse levels misjudge a failure. Every true value is a closed form."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from hpcmlmc.methods.subset.correction import observed_rate
from tests.biased_levels import FAMILY, BiasedLevels
from tests.harness import below, long, numbers, run, study_of
from tests.limit_states import tail


def subset(model, seed=1, rel_tol=0.2, out=None, workers=1, **keys):
    method = {"type": "subset", "rel_tol": rel_tol, **keys}
    return run({"seed": seed, "model": model, "quantity": below(0.0), "method": method}, out, workers)


def level_of(result):
    (level,) = (row.level for row in result.levels if row.samples)
    return level


def misses(results, truth):
    """How many intervals lie below the truth, and how many above."""
    return sum(result.interval[1] < truth for result in results), sum(result.interval[0] > truth for result in results)


@dataclass(frozen=True)
class WeakMode:
    """From the level `first` on, 1% of samples lose `drop` of their margin."""

    converges_from: int = 0
    beta: float = 2.8
    drop: float = 4.0
    first: int = 2
    max_level: int = 5
    error_ratio = 4.0

    def dimension(self, level):
        return 2

    def cost(self, level):
        return 1e-7 * 4**level

    def evaluate(self, level, normals):
        weak = (normals[:, 1] > 2.326) & (level >= self.first)
        return self.beta + normals[:, 0] + 0.05 / 4**level - np.where(weak, self.drop, 0.0)

    @property
    def probability(self):
        return tail(2.326) * tail(self.beta - self.drop) + tail(-2.326) * tail(self.beta)


@pytest.mark.parametrize("error", [long(0.1), -0.1])
def test_the_estimate_is_that_of_the_limit(error):
    """Level 0's own probability is 29% too low or 39% too high, and the mean of 16 runs is good to about 4%."""
    model = BiasedLevels(1e-3, error, 16, seconds=1e-9)
    results = [subset(model, seed, rel_tol=0.3) for seed in range(16)]
    assert all(result.converged for result in results)
    assert np.median([level_of(result) for result in results]) == 0
    assert np.mean([result.estimate for result in results]) == pytest.approx(1e-3, rel=0.12)
    assert sum(misses(results, 1e-3)) <= 3


def test_it_goes_on_to_a_level_whose_correction_is_small_enough():
    def margin(level, x, y):
        return 3.5 + 4.0**-level - x

    def tables(max_level, **keys):
        return study_of(
            margin, below(0.0), {"type": "subset", "rel_tol": 0.1, **keys}, max_level=max_level, error_ratio=4.0
        )

    result = run(tables(6))
    assert (result.state, level_of(result) in (2, 3)) == ("converged", True)  # 21% and 6% too low, after 62%
    assert result.estimate == pytest.approx(tail(3.5), rel=0.25)
    short = run(tables(1))
    assert (short.state, "Raise model.max_level" in short.warnings[0]) == ("short", True)
    assert misses([short], tail(3.5)) == (0, 0)
    own = run(tables(6, level=1))
    assert (own.bias, own.estimate) == (0, pytest.approx(tail(3.75), rel=0.25))


def test_the_samples_overrule_a_declared_ratio():
    def margin(level, x, y):
        return 3.0 + 0.2 * 1.5**-level - x

    result = run(study_of(margin, below(0.0), {"type": "subset", "rel_tol": 0.1}, max_level=8, error_ratio=16.0))
    assert (result.state, result.error_ratio) == ("converged", pytest.approx(1.5))
    assert "the declared 16 was not used" in result.warnings[0]
    assert result.estimate == pytest.approx(tail(3.0), rel=0.2)


@pytest.mark.parametrize("ratio", [-2.0, 1.3, 3.0, 4.0, 16.0])
@pytest.mark.parametrize("declared", [None, 4.0])
def test_the_error_of_a_rate_holds_the_true_remainder(ratio, declared):
    first = np.linspace(0.5, 1.5, 16)
    rate = observed_rate(first, first / ratio, declared)
    assert abs(rate.remainder - 1 / (ratio - 1)) <= rate.error < 2 / (abs(ratio) - 1) + 0.25


def test_levels_that_drift_for_ever_end_short():
    def margin(level, x, y):
        return 3.0 + 0.05 * level - x

    result = run(study_of(margin, below(0.0), {"type": "subset", "rel_tol": 0.2}, max_level=4, error_ratio=4.0))
    assert (result.state, "do not fall" in result.warnings[1]) == ("short", True)


def test_it_never_stops_on_a_stand_in_level():
    """The weak mode is on too fine a level for the check of independent samples to reach it."""
    model = WeakMode(converges_from=4, first=4)
    result = subset(model)
    assert (result.state, level_of(result) >= 4) == ("converged", True)
    assert result.estimate == pytest.approx(0.0114, rel=0.4)
    assert "refines no other level" in subset(replace(model, max_level=4)).warnings[0]


@pytest.mark.parametrize("model", [WeakMode(), WeakMode(first=1), WeakMode(beta=4.75, drop=1.5)])
def test_an_undeclared_weak_mode_of_finer_levels_is_found(model):
    """Level 0 gives a quarter of the truth or less. In the last model no weak sample fails for its weakness alone."""
    results = [subset(model, seed) for seed in range(3)]
    assert all(result.converged and level_of(result) >= model.first for result in results)
    assert np.mean([result.estimate for result in results]) == pytest.approx(model.probability, rel=0.3)


def test_a_change_near_the_limit_state_that_begins_two_levels_up_is_found():
    """Levels 0 and 1 agree exactly, and the samples of the bulk do not change at all."""

    def margin(level, x, y):
        return 4.0 - x - np.where((x > 3.3) & (level >= 2), 0.3, 0.0)

    result = run(study_of(margin, below(0.0), {"type": "subset", "rel_tol": 0.1}, max_level=5, error_ratio=4.0))
    assert (result.state, result.estimate) == ("converged", pytest.approx(tail(3.7), rel=0.3))


def test_infinite_outputs_on_several_levels():
    def margin(level, x, y):
        return np.where(x < 2, np.inf, np.where(x > 3.5, -np.inf, 3.0 + 0.1 * 4.0**-level - x))

    result = run(study_of(margin, below(0.0), {"type": "subset", "rel_tol": 0.1}, max_level=4, error_ratio=4.0))
    assert (result.state, result.estimate) == ("converged", pytest.approx(tail(3), rel=0.25))


def test_a_corrected_run_goes_on_from_its_file_with_the_same_bits(tmp_path):
    model = BiasedLevels(1e-3, 0.05, 4, "scattered", seconds=1e-4)
    stopped = subset(model, out=tmp_path / "run.h5", max_samples=512)
    assert stopped.state == "short"
    assert numbers(subset(model, out=tmp_path / "run.h5", workers=3))["estimate"] == subset(model).estimate


@dataclass(frozen=True)
class TwoModes:
    """Two modes that are equal in the limit. Only the second has an error, and it may have other units."""

    units: float
    max_level, error_ratio, probability = 6, 4.0, 2 * tail(4.0)

    def dimension(self, level):
        return 2 + level

    def cost(self, level):
        return 1e-8 * 4**level

    def evaluate(self, level, normals):
        error = (0.4 + 0.1 * normals[:, -1]) / 4**level
        return np.minimum(4 - normals[:, 0], self.units * (4 - normals[:, 1] + error))


def test_a_hidden_mode_that_level_0_makes_far_too_safe_is_weighed():
    """Level 0 gives half of the truth."""
    results = [subset(TwoModes(30.0), seed) for seed in range(4)]
    assert all(result.converged and level_of(result) > 0 for result in results)
    assert np.mean([result.estimate for result in results]) == pytest.approx(TwoModes.probability, rel=0.25)


OTHERS = [(TwoModes(1.0), 0.2), (TwoModes(30.0), 0.2), (WeakMode(), 0.1), (WeakMode(converges_from=2), 0.2)]


@pytest.mark.validate
@pytest.mark.parametrize(("model", "tolerance"), FAMILY + OTHERS, ids=str)
def test_coverage_on_biased_levels(model, tolerance):
    """At least 93% of the intervals cover the truth, and the misses do not lean to one side."""
    if isinstance(model, BiasedLevels):  # a quicker model is solved in larger batches
        model = replace(model, seconds=model.seconds / model.cost_ratio**3)
    results = [subset(model, seed, tolerance) for seed in range(200)]
    low, high = misses(results, model.probability)
    ratios = np.array([result.estimate for result in results]) / model.probability
    error = np.sqrt(np.mean((ratios - 1) ** 2))
    print(f"{model}: {low} low, {high} high, mean {ratios.mean():.3f}, error {error:.3f}, least {ratios.min():.2f}")
    assert all(result.converged for result in results)
    assert low + high <= 14
    assert max(low, high) <= 11  # which 2.5% on one side exceeds once in 200
    assert error <= 1.1 * tolerance
