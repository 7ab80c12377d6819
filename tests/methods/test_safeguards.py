"""Each test here fails if one safeguard is switched off. `docs/methods/` names the safeguards and gives their reasons.

The safeguards that are missing here have such a test beside the other tests of their method.
"""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from hpcmlmc._errors import RunError
from hpcmlmc.methods.importance import cross_entropy, density_fit
from hpcmlmc.methods.importance.method import ImportanceEstimator
from hpcmlmc.methods.multilevel import estimate, rounds
from hpcmlmc.methods.multilevel.allocation import damped_sample_count
from hpcmlmc.methods.multilevel.error_budget import ErrorBudget
from hpcmlmc.methods.multilevel.estimators.base import Stream
from hpcmlmc.methods.multilevel.estimators.probability import ProbabilityEstimator
from hpcmlmc.methods.multilevel.mlmc import Mlmc
from hpcmlmc.methods.multilevel.selective_refinement.carried import CarriedSamples
from hpcmlmc.methods.multilevel.selective_refinement.criterion import RefinementCriterion
from hpcmlmc.methods.multilevel.selective_refinement.criterion_check import CriterionCheck
from hpcmlmc.methods.multilevel.selective_refinement.indicators import FINE, IndicatorSampler
from hpcmlmc.methods.multilevel.terms import Term
from hpcmlmc.methods.normal_source import NormalSource
from hpcmlmc.methods.quantities import Probability
from hpcmlmc.methods.samplers import OutputSampler
from hpcmlmc.models.capabilities import capabilities_of
from hpcmlmc.sampling.mixture import Gaussian, Mixture
from hpcmlmc.stats.diagnostics import LevelPair, diagnose
from hpcmlmc.stats.moments import SampleStatistics
from hpcmlmc.stats.rates import error_ratio, observed_ratio
from tests import known
from tests.harness import below, run, study_of
from tests.hidden_modes import HiddenMode
from tests.stats.test_trend import trend


def mlmc(function, quantity=None, tolerance=0.05, seed=1, **model):
    return run(study_of(function, quantity, {"type": "mlmc", "abs_tol": tolerance}, seed=seed, **model))


def term(variance_cv=0.25, variance=1.0, samples=32):
    return Term(samples, 1.0, variance, variance / samples, variance / samples, 1.0, variance_cv)


def weighted_stream(samples, mean, variance):
    class Rows(dict):
        pass

    summary = Rows({FINE: SampleStatistics(samples, mean, variance, 3.0)})
    summary.samples = samples
    return Stream(None, summary)


@pytest.fixture
def streams_run(monkeypatch):
    """The names of the streams of outputs that are sampled: those of pilots, fits and carried samples."""
    names, outputs = set(), OutputSampler.outputs
    monkeypatch.setattr(OutputSampler, "outputs", lambda self, *args: names.add(self.stream) or outputs(self, *args))
    return names


# The sampling error


def test_inflated_variance_keeps_a_run_going_whose_error_only_just_meets_the_tolerance():
    def result(tolerance):
        return run(study_of(lambda level, x, y: x, method={"type": "mc", "abs_tol": tolerance}))

    warm_up = result(10.0)
    assert result(1.05 * warm_up.std_error).levels[0].samples > warm_up.levels[0].samples


def test_variance_floor_lengthens_a_stream_that_varies_far_less_than_the_one_below_predicts():
    result = mlmc(lambda level, x, y: x + y * (level == 0), tolerance=0.01, max_level=2, error_ratio=4.0)
    assert result.levels[2].samples > 32


def test_kurtosis_rule_waits_for_the_rare_samples_that_make_a_variance():
    """One sample in 44 has a jump, so the kurtosis is about 40, and the tolerance alone would stop at the warm-up."""
    results = [mlmc(lambda level, x, y: 1.0 * (x > 2), tolerance=0.5, seed=seed) for seed in range(5)]
    assert min(result.estimate * result.levels[0].samples for result in results) > 4


def test_kurtosis_rule_of_a_variance_takes_enough_samples_for_a_tenth():
    """A Student's t with 9 degrees of freedom has the kurtosis 4.2."""
    result = mlmc(lambda level, x, y: stats.t(9).ppf(stats.norm.cdf(x)), {"type": "variance"}, tolerance=5.0)
    assert result.levels[0].samples > 350


def test_tail_samples_are_taken_however_loose_the_tolerance():
    result = mlmc(known.plain, {"type": "quantile", "probability": 0.01}, tolerance=5.0, max_level=2)
    assert 0.01 * result.levels[0].samples >= 40
    assert 0.01 * result.levels[2].samples >= 3


def test_tied_quantile_is_not_taken_to_be_exact():
    method = {"type": "mc", "abs_tol": 0.1, "max_samples": 2000}
    result = run(study_of(lambda level, x, y: np.maximum(x, 2.0), {"type": "quantile", "probability": 0.1}, method))
    assert not result.converged


def test_wide_window_steadies_the_error_of_a_quantile():
    """The truth is the asymptotic standard error, √(p (1 − p)/n) over the density."""
    quantity = {"type": "quantile", "probability": 0.1}
    results = [mlmc(lambda level, x, y: x, quantity, tolerance=5.0, seed=seed) for seed in range(20)]
    exact = np.sqrt(0.09 / results[0].levels[0].samples) / stats.norm.pdf(stats.norm.ppf(0.1))
    assert np.std([result.std_error for result in results]) < 0.2 * exact


def test_overflow_of_a_variance_is_an_error():
    with pytest.raises(RunError, match="too large for their variance"):
        mlmc(lambda level, x, y: 1e200 * x)


# The interval


def test_skewed_interval_of_a_variance_reaches_as_far_up_as_the_chi_squared_one():
    result = mlmc(lambda level, x, y: x, {"type": "variance"}, tolerance=5.0)
    low, high = result.interval
    degrees = result.levels[0].samples - 1
    exact = degrees / stats.chi2.ppf([0.975, 0.025], degrees) - 1
    assert (high - result.estimate) / (result.estimate - low) >= -exact[1] / exact[0] - 0.1


def test_bias_as_a_factor_reaches_further_up_a_tail_than_its_sum():
    method = {"type": "mlmc", "abs_tol": 3e-3}
    result = run(
        study_of(lambda level, x, y: x + 2 + 2.0**-level / 2, below(0.0), method, max_level=2, error_ratio=2.0)
    )
    assert 0.2 * result.estimate < result.bias < result.estimate
    assert result.interval[1] > (result.estimate + 1.96 * result.std_error) * np.exp(result.bias / result.estimate)


# The bias


def test_raised_corrections_put_their_noise_into_the_bias():
    result = mlmc(lambda level, x, y: x + 4.0**-level * (1 + y), tolerance=0.5, max_level=2, error_ratio=4.0)
    last = result.levels[2]
    assert result.bias >= 0.999 * (abs(last.mean) + np.sqrt(last.variance / last.samples)) / 3


def test_two_corrections_are_seen_before_a_small_first_one_is_believed():
    result = mlmc(lambda level, x, y: x + 2.0 ** -max(level, 1) + 1e-3 * y * (level == 0), max_level=9, error_ratio=2.0)
    known.assert_lands_on(result, 0.0)


def test_noisy_bias_gets_more_samples_and_not_a_finer_level():
    """Every level has the exact mean, so the corrections are noise alone."""
    method = {"type": "mlmc", "abs_tol": 0.1, "theta": 0.99}
    result = run(study_of(lambda level, x, y: x + 2.0**-level * y, None, method, max_level=8, error_ratio=2.0))
    known.assert_lands_on(result, 0.0)
    assert len(result.levels) <= 4


def test_last_three_ratios_outvote_one_correction_that_is_small_by_chance():
    assert observed_ratio([1, 1 / 4, 1e-9, 1 / 64]) == pytest.approx(4)


def test_reliability_index_makes_a_tails_corrections_fall_by_the_error_ratio():
    """The probabilities are those of a normal margin whose error falls fourfold. Their corrections grow at first."""
    probabilities = stats.norm.sf(3 + 2 * 4.0 ** -np.arange(4))
    corrections = [replace(term(), mean=step) for step in np.diff(probabilities)]
    unweighted, data = SimpleNamespace(event_weight=lambda *_: None), {0: weighted_stream(10**9, 0.0, 0.0)}
    scaled = np.diff(probabilities) * ProbabilityEstimator.bias_scales(unweighted, data, probabilities[-1], corrections)
    assert scaled[:-1] / scaled[1:] == pytest.approx([4, 4])


def test_pathwise_ratio_is_that_of_the_scatter_where_the_means_fall_faster():
    differences = [SampleStatistics(10**8, 4.0**-level, 100 * 1.5 ** (-2 * level), 3.0) for level in range(1, 4)]
    assert error_ratio(differences, None, pathwise=False) == pytest.approx(4)
    assert error_ratio(differences, None, pathwise=True) == pytest.approx(1.5, rel=0.01)


def test_assumed_ratio_stands_in_for_means_that_are_lost_in_their_noise():
    found = trend([0.01, -0.02, 0.01], [0.08, 0.04, 0.02])
    assert (found.ratio, found.evidence) == (pytest.approx(1.25), "noisy")


def test_flat_means_are_told_from_noisy_ones():
    assert trend([0.1, 0.1, 0.1], 0.001).evidence == "flat"
    assert trend([0.1, 0.09, 0.08], 0.01).evidence == "noisy"


def test_early_slowing_counts_for_more_than_three_means_show():
    """The remainders are h = 1 and then 1.2 last terms, so a steady growth would leave (h + d)/(1 − d) = 1.75."""
    sizes = [1, 1 / 2, 1 / 2 / (1 + 1 / 1.2)]
    assert 1 / (trend(sizes).ratio - 1) > 1.2 * 1.75


def test_each_diagnostic_warns_of_its_own_fault():
    def warnings(coarse_mean=0.0, kurtosis=3.0, last_variance=1e-4):
        output = SampleStatistics(1000, 0.0, 1.0, 3.0)
        first, last = SampleStatistics(1000, 0.0, 1e-3, kurtosis), SampleStatistics(1000, 0.0, last_variance, 3.0)
        levels = [(None, output), (replace(output, mean=coarse_mean), first), (output, last)]
        return diagnose([LevelPair(output, *level, 4.0**n) for n, level in enumerate(levels)], 16.0)

    assert warnings() == []
    assert "not consistent" in warnings(coarse_mean=0.5)[0]
    assert "kurtosis on level 1" in warnings(kurtosis=200.0)[0]
    assert "does not fall" in warnings(last_variance=1e-3)[0]


# The plan of a round, and the ways to end short


def test_damped_counts_stop_short_of_an_optimum_that_rests_on_few_samples():
    assert damped_sample_count(32, 10_000, term(variance_cv=0.25)) < 1000
    assert damped_sample_count(5000, 10_000, term(variance_cv=0.02)) >= 10_000


def test_loosest_tolerance_adds_no_level_for_an_estimate_that_may_yet_be_far_larger():
    def needs_finer_level(std_error):
        current = SimpleNamespace(estimate=0.01, std_error=std_error, finest=2, least_bias=0.005)
        streams = SimpleNamespace(options=Mlmc(rel_tol=0.1), min_level=2, max_level=5)
        return ErrorBudget(current, streams).needs_finer_level

    assert needs_finer_level(std_error=0.001)
    assert not needs_finer_level(std_error=0.1)


@pytest.mark.parametrize(("other_cost", "index_set"), [(0.95, (0, 2)), (0.5, (0, 1, 2))])
def test_steady_scheme_changes_only_for_a_clear_gain(other_cost, index_set):
    costs = {(0, 2): 1.0, (0, 1, 2): other_cost}
    current = SimpleNamespace(finest=2, plan=lambda levels: ([term()],), cost_to_go=lambda levels, _: costs[levels])
    schemes = {"schemes": ("two-level", "all-levels"), "scheme": "two-level"}
    streams = SimpleNamespace(single=None, data={0: None}, options=Mlmc(rel_tol=0.1), **schemes)
    errors = SimpleNamespace(current=current, streams=streams, sampling_share=lambda tolerance: tolerance)
    assert rounds._cheapest_index_set(errors) == index_set


def test_a_late_level_is_no_reason_to_give_up(monkeypatch):
    """Level 0 is past the point of giving up when a level is added, whose few samples hide the estimate for a while."""
    monkeypatch.setattr("hpcmlmc.methods.multilevel.streams._GIVE_UP_SAMPLES", (10_000, 10_000))
    method, keys = {"type": "mlmc", "rel_tol": 0.1}, {"max_level": 6, "error_ratio": 4.0, "cost_ratio": 2.0}
    result = run(study_of(lambda level, x, y: x + 0.7 * 4.0**-level, below(-2.7), method, **keys))
    assert result.levels[0].samples > 10_000
    assert result.converged
    assert result.interval[0] < stats.norm.cdf(-2.7) < result.interval[1]


def test_bounded_step_does_not_leap_past_the_point_of_giving_up():
    """With solves of 0.06 s, a run gives up at 10,000 samples. The mean stays exactly zero."""
    study = study_of(lambda level, x, y: x - x.mean(), None, {"type": "mc", "rel_tol": 0.01}, seconds_per_solve=0.06)
    result = run(study)
    assert "cannot be told from zero" in result.warnings[0]
    assert result.levels[0].samples <= 21_000


def test_dominant_bias_ends_a_run_before_it_pays_for_the_sampling_error():
    result = mlmc(known.smooth, tolerance=1e-4, max_level=2, error_ratio=4.0)
    assert "Raise model.max_level" in result.warnings[0]
    assert result.std_error > 2 * result.tolerance


def test_declared_divergence_ends_a_run_as_soon_as_it_has_two_corrections(monkeypatch):
    monkeypatch.setattr(estimate, "capabilities_of", lambda model: replace(capabilities_of(model), diverges=True))
    result = mlmc(known.smooth, max_level=6)
    assert (result.state, len(result.levels)) == ("short", 3)
    assert "known not to converge" in result.warnings[1]


# Selective refinement


def test_safety_margin_of_the_pilot_refines_samples_whose_first_step_says_nothing():
    def margin(level, x, y):
        return x + 2.0 ** -max(level, 1) + 1e-3 * y * (level == 0)

    method = {"type": "mlmc-sr", "rel_tol": 0.05, "carried_samples": 0}
    known.assert_lands_on(run(study_of(margin, below(0.0), method, max_level=9, error_ratio=2.0, **known.QUICK)), 0.5)


@pytest.mark.parametrize(("ratio", "deepest"), [(4.0, "pilot-3"), (1.2, "pilot-5")])
def test_deeper_pilot_follows_an_output_that_converges_slowly(ratio, deepest, streams_run):
    method = {"type": "mlmc", "abs_tol": 0.1}
    run(study_of(lambda level, x, y: x + 0.01 * ratio**-level, below(0.0), method, max_level=6, **known.QUICK))
    assert max(streams_run) == deepest


def checked(drops, screened=False):
    """Carry 512 samples to level 2, on which the first few lose `drops`. The test allows a move of 0.1 there."""

    def sample(wanted):
        ((sampler, count),) = wanted.items()
        outputs = np.tile(1e3 + np.random.default_rng(0).standard_normal(count), (3, 1))
        outputs[2, : len(drops)] -= drops
        return {sampler: SimpleNamespace(values=outputs)}

    carried = CarriedSamples(SimpleNamespace(sample=sample), Probability(below=997.0), None, lambda _: screened or None)
    check = CriterionCheck(carried, RefinementCriterion(4.0, 1.0, (0.1,)), lambda probability: 1e-9 * probability)
    check.carry(NormalSource(1), 2, 512, probability=1e-3)
    return check


@pytest.mark.parametrize(("drop", "safety_margin"), [(0.05, 0.1), (0.15, 0.1 + 2 * 0.05), (1.1, 0.1 + 4 * 1.0)])
def test_widening_is_twice_an_excess_and_four_times_a_jump(drop, safety_margin):
    assert checked([drop]).criterion.safety_margin_on(1) == pytest.approx(safety_margin)


def test_lengthening_follows_a_new_mode_and_not_a_near_miss():
    assert checked([3.0, 3.0]).carried.count(NormalSource(1), 2) > 512
    assert checked([0.11]).carried.count(NormalSource(1), 2) == 512


def test_restart_follows_from_a_widened_test_having_another_key():
    """A run holds its samples under their sampler's key, so it has none under a new one."""
    keys = {
        IndicatorSampler(NormalSource(1), "level", 2, 0, criterion=check.criterion, quantity=check.carried.quantity).key
        for check in (checked([0.0]), checked([0.05]), checked([1.1]))
    }
    assert len(keys) == 2


def test_resolution_of_bounds_does_not_refute_the_test():
    """Bounds give outputs of 1,000 to about 0.01."""
    assert checked([0.11]).refutations == {2: 1}
    assert checked([0.11], screened=True).refutations == {}


@pytest.mark.parametrize("method", ["mlmc-sr", "importance"])
def test_refuting_level_is_reached_although_the_coarser_ones_seem_to_have_converged(method):
    model = HiddenMode(level=3, share=0.03, error=0.004)
    known.assert_lands_on(run(model.study(type=method, rel_tol=0.15)), model.probability)


def test_slow_start_is_measured_again_on_the_finer_levels(streams_run):
    def margin(level, x, y):
        return 2.8 - x + np.where(x > 1.8, 0.3 * 1.7**-level, 0.3 * 4.0**-level)

    method = {"type": "mlmc-sr", "rel_tol": 0.3}
    result = run(study_of(margin, below(0.0), method, max_level=9, error_ratio=4.0, cost_ratio=2.0, **known.QUICK))
    assert "weighted-carried-3" in streams_run
    assert result.error_ratio == pytest.approx(1.7)


# Importance sampling


def failures(count=400, dimension=3, spread=1.0):
    points = spread * np.random.default_rng(0).standard_normal((count, dimension))
    points[:, 0] += 5
    return points


def test_wide_part_bounds_the_weight_of_a_failure_on_the_other_side():
    density = cross_entropy.fit(failures(), np.ones(400))
    assert density.weights(np.array([[-5.0, 0, 0]]))[0] < 0.01


def test_least_width_is_that_of_the_standard_normal():
    part = cross_entropy.fit(failures(spread=0.1), np.ones(400)).parts[2]
    assert part.transform(np.eye(3)) - part.mean == pytest.approx(np.eye(3))


def test_shrinkage_leaves_unused_inputs_alone():
    """Without it, the means of 100 unused inputs would have a sum of squares of about 100/50."""
    part = cross_entropy.fit(failures(50, 101), np.ones(50)).parts[2]
    assert (part.mean[1:] ** 2).sum() < 0.5


def test_tempering_keeps_one_heavy_sample_from_making_the_fit():
    points, weights = failures(), np.ones(400)
    points[0], weights[0] = [5, 3, 0], 1e4
    assert cross_entropy.fit(points, weights).parts[2].mean == pytest.approx([5, 0, 0], abs=0.5)


def test_even_share_samples_a_part_that_the_fit_gives_next_to_nothing():
    parts = Gaussian.round(np.array([5.0])), Gaussian.round(np.array([-5.0]))
    assert cross_entropy.defensive_mixture(Mixture(np.array([1 - 1e-6, 1e-6]), parts), 25.0).shares.min() >= 0.05


def test_cross_validation_gives_each_region_a_part_and_one_region_no_more():
    both = np.concatenate([failures(200, spread=0.3), -failures(200, spread=0.3)])
    assert len(cross_entropy.fit(both, np.ones(400)).parts) == 2 + 2
    assert len(cross_entropy.fit(failures(), np.ones(400)).parts) == 2 + 1


def test_refit_follows_the_first_stage_that_reaches_failure(monkeypatch):
    fitted, fit = [], cross_entropy.fit
    monkeypatch.setattr(cross_entropy, "fit", lambda x, weights: fitted.append(np.median(x[:, 0])) or fit(x, weights))
    run(study_of(lambda level, x, y: 4 - x, below(0.0), {"type": "importance", "rel_tol": 0.3}, **known.QUICK))
    assert sum(median > 4 for median in fitted) >= 2


def test_stalled_fit_ends_long_before_its_last_stage(streams_run):
    method = {"type": "importance", "abs_tol": 0.1, "fit_samples": 200, "max_samples": 200}
    run(study_of(lambda level, x, y: np.tanh(x), below(-2.0), method, **known.QUICK))
    assert 0 < len(streams_run) < density_fit._MAX_STAGES / 2


WEIGHTED = SimpleNamespace(density="fitted")


def test_larger_weight_of_two_streams_is_given_to_an_unseen_failure():
    """On level 0 a tenth of the samples fail with a weight of 1e-5, and on level 2 they fail with one of 1e-3."""
    data = {0: weighted_stream(10**4, 1e-6, 9e-12), 2: weighted_stream(10**3, 1e-4, 9e-8)}
    assert ImportanceEstimator.event_weight(SimpleNamespace(draws=WEIGHTED), data) == pytest.approx(1e-3, rel=0.01)


@pytest.mark.parametrize(("variance_cv", "distrusted"), [(0.1, []), (0.5, [0])])
def test_known_variance_is_required_beside_enough_effective_failures(variance_cv, distrusted):
    estimator = SimpleNamespace(draws=WEIGHTED, term=lambda *_: term(variance_cv))
    assert list(ImportanceEstimator.diagnostics(estimator, {0: weighted_stream(10**4, 1.0, 1.0)}, (0,))) == distrusted
