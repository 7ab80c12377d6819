import itertools

import numpy as np
import pytest
from scipy import stats

from hpcmlmc.methods.multilevel.allocation import constrained_allocation, optimal_samples
from hpcmlmc.sampling.streams import normals
from tests import known
from tests.harness import below, run, study_of


def test_the_allocation_meets_its_target_at_least_cost():
    variance, cost = np.array([1.0, 0.1, 0.01]), np.array([1.0, 5.0, 20.0])
    counts = optimal_samples(variance, cost, 1e-4)
    assert (variance / counts).sum() == pytest.approx(1e-4)
    assert variance / counts**2 / cost == pytest.approx(variance[0] / counts[0] ** 2)  # Lagrange's condition
    topped = constrained_allocation(variance, cost, np.array([0.0, 0.0, 1e5]), 1e-4)
    assert (variance / topped).sum() == pytest.approx(1e-4)
    assert topped[0] < counts[0]


@pytest.mark.parametrize("name", known.HIERARCHIES)
@pytest.mark.parametrize("method", ["mc", "mlmc", "mlmc-sr"])
def test_each_method_lands_on_each_known_answer(name, method):
    study, truth = known.hierarchy(name, type=method)
    result = run(study)
    known.assert_lands_on(result, truth)
    assert result.std_error <= np.sqrt(0.5) * result.tolerance
    assert sum(row.mean for row in result.levels) == pytest.approx(result.estimate, rel=1e-12, abs=1e-15)


@pytest.mark.validate
def test_intervals_cover_the_truth_and_not_a_wrong_value():
    def study(seed, shift=0.0):
        return study_of(known.smooth, None, {"type": "mlmc", "abs_tol": 0.1}, seed=seed, max_level=6), np.exp(
            1 / 8
        ) + shift

    honest = known.Record.of(study, 60)
    assert honest.error <= 1.1
    assert honest.coverage >= 0.9
    assert known.Record.of(lambda seed: study(seed, 0.25), 20).coverage < 0.9


def test_an_exact_model_has_no_bias_and_spends_the_whole_tolerance_on_sampling():
    result = run(study_of(known.smooth, method={"type": "mlmc", "abs_tol": 0.02}))
    assert (result.bias, len(result.levels)) == (0.0, 1)
    assert 0.9 * 0.02 < result.std_error <= 0.02


def test_mc_on_a_given_level_estimates_that_levels_mean():
    result = run(study_of(known.smooth, method={"type": "mc", "level": 1, "abs_tol": 0.01}, max_level=5))
    assert [row.level for row in result.levels] == [1]
    assert result.bias == 0
    assert result.saving == pytest.approx(1)
    assert result.estimate == pytest.approx(np.exp(1 / 8) + 1 / 4, abs=0.03)


def test_theta_and_r_move_the_errors():
    def result(**options):
        return run(known.hierarchy("smooth", type="mlmc", **options)[0])

    assert result(theta=0.1).std_error < np.sqrt(0.1) * 0.02 * 1.2 < result(theta=0.9).std_error
    assert result(theta=0.99).levels[-1].level > result(theta=0.1).levels[-1].level
    safe = result(r=0.5)
    assert safe.bias == pytest.approx(4.0 ** -safe.levels[-1].level * 3, rel=0.3)
    assert min(row.samples for row in result(warmup=200).levels) == 200


def test_running_out_of_levels_is_not_convergence():
    result = run(study_of(known.smooth, method={"type": "mlmc", "abs_tol": 0.02}, max_level=2, error_ratio=4.0))
    assert result.state == "short"
    assert result.bias == pytest.approx(1 / 16, rel=0.1)
    assert "Raise model.max_level" in result.warnings[0]


def test_on_the_last_level_sampling_makes_up_for_a_bias_that_still_fits():
    result = run(study_of(known.smooth, method={"type": "mlmc", "abs_tol": 0.0195}, max_level=3, error_ratio=4.0))
    assert result.converged
    assert result.bias > np.sqrt(0.5) * 0.0195
    assert result.rmse <= 0.0195


@pytest.mark.parametrize("declared", [{}, {"error_ratio": 4.0}])
def test_corrections_that_do_not_fall_are_not_convergence(declared):
    result = run(study_of(lambda level, x, y: x + 0.01 * level, max_level=5, **declared))
    assert not result.converged
    assert any("do not fall" in warning for warning in result.warnings)


def test_a_declared_ratio_that_is_too_good_is_overruled():
    result = run(study_of(lambda level, x, y: x + 2.0**-level, max_level=9, error_ratio=16.0))
    assert result.error_ratio == pytest.approx(2)
    assert result.bias == pytest.approx(2.0 ** -result.levels[-1].level)


@pytest.mark.parametrize("options", [{"type": "mlmc"}, {"type": "mlmc-sr"}, {"type": "mlmc", "sampling": "sobol"}])
@pytest.mark.parametrize("budget", [16, 100, 3000])
def test_a_budget_is_kept_and_running_out_is_not_convergence(options, budget):
    result = run(known.hierarchy("rare", max_samples=budget, **options)[0])
    assert result.state == "short"
    assert "budget" in result.warnings[0]
    assert result.levels[0].samples + result.levels[-1].samples <= budget
    assert result.rmse > result.tolerance


@pytest.mark.parametrize("k", [0, 1])
def test_no_failures_give_an_upper_bound(k):
    method = {"type": "mlmc-sr", "rel_tol": 0.1, "k": k}
    result = run(study_of(known.from_above, below(-20.0), method, max_level=3))
    assert (result.estimate, result.converged) == (0, False)
    assert result.std_error > 0
    assert result.interval[1] >= 3 / result.levels[0].samples
    assert any("No failure was seen" in warning for warning in result.warnings)


def test_certain_failure_has_an_error_too():
    result = run(study_of(known.from_above, below(20.0), {"type": "mc", "abs_tol": 0.01}))
    assert (result.estimate, result.converged) == (1, True)
    assert result.interval[0] <= 1 - 3 / result.levels[0].samples


def test_a_warm_up_without_variation_is_not_taken_for_a_constant():
    result = run(study_of(lambda level, x, y: 1.0 * (x > 3), method={"type": "mc", "abs_tol": 2e-4}))
    known.assert_lands_on(result, stats.norm.sf(3))


def test_tolerances_out_of_reach_end_with_a_reason():
    zero = run(study_of(lambda level, x, y: x, method={"type": "mc", "rel_tol": 0.01}))
    assert "cannot be told from zero" in zero.warnings[0]
    tiny = run(study_of(lambda level, x, y: x, method={"type": "mc", "abs_tol": 1e-9}))
    assert "would take about" in tiny.warnings[0]
    assert not zero.converged
    assert not tiny.converged


def test_a_model_without_random_inputs_needs_no_sampling():
    result = run(
        study_of(lambda level, x: x, below(1.0), inputs="")
        | {"model": {"type": "python", "function": lambda level, x: x, "inputs": {"x": 0.5}}}
    )
    assert (result.estimate, result.rmse, result.converged) == (1, 0, True)


def test_above_mirrors_below():
    def result(sign, key):
        quantity, method = {"type": "probability", key: sign * -1.0}, {"type": "mlmc-sr", "rel_tol": 0.05}
        return run(study_of(lambda level, x, y: sign * known.from_above(level, x, y), quantity, method, max_level=6))

    assert result(1, "below").estimate == result(-1, "above").estimate


def test_measured_costs_reach_the_same_answer():
    study, truth = known.hierarchy("smooth", type="mlmc", cost="measured")
    result = run(study)
    known.assert_lands_on(result, truth, errors=4)


def test_extrapolation_needs_fewer_levels():
    def function(level, x, y):
        return x / 100 + 4.0**-level * (1 + y / 100) + 16.0**-level / 50

    def result(extrapolate):
        method = {"type": "mlmc", "abs_tol": 1e-3, "extrapolate": extrapolate}
        return run(study_of(function, method=method, max_level=9, error_ratio=4.0))

    plain, extrapolated = result(False), result(True)
    assert len(extrapolated.levels) < len(plain.levels)
    known.assert_lands_on(extrapolated, 0.0)


def test_sobol_points_need_far_fewer_samples_of_a_smooth_function():
    def result(sampling):
        return run(study_of(known.smooth, method={"type": "mc", "abs_tol": 1e-3, "sampling": sampling}))

    random, sobol = result("random"), result("sobol")
    assert sobol.levels[0].samples < random.levels[0].samples / 10
    known.assert_lands_on(sobol, np.exp(1 / 8) + 1, errors=4)


def seeds_whose_warm_up_stays_below(limit, stream, count):
    quiet = (seed for seed in itertools.count() if normals(seed, stream, 0, 32, 2)[:, 0].max() < limit)
    return list(itertools.islice(quiet, count))


@pytest.mark.parametrize("seed", seeds_whose_warm_up_stays_below(1.8, "level-1", 3))
def test_a_warm_up_that_saw_nothing_on_one_level_is_not_believed(seed):
    def excess(level, x, y):
        return np.maximum(x + 0.2 * 4.0**-level - 2, 0)

    result = run(
        study_of(
            excess, None, {"type": "mlmc", "abs_tol": 5e-4}, seed=seed, max_level=5, error_ratio=4.0, **known.QUICK
        )
    )
    known.assert_lands_on(result, stats.norm.pdf(2) - 2 * stats.norm.sf(2))


def test_rounding_does_not_pass_for_variation():
    result = run(study_of(lambda level, x, y: 0.1 + 1000.0 * (x > 4), method={"type": "mc", "abs_tol": 0.02}, seed=0))
    known.assert_lands_on(result, 0.1 + 1000 * stats.norm.sf(4))


@pytest.mark.parametrize("seed", range(4))
def test_scramblings_that_agree_exactly_do_not_mean_no_error(seed):
    """The step is so near the median that, for most seeds, each short scrambling has half its points above it."""
    method = {"type": "mc", "abs_tol": 2e-5, "sampling": "sobol"}
    result = run(study_of(lambda level, x, y: 1.0 * (x > 0.00025), method=method, seed=seed))
    known.assert_lands_on(result, stats.norm.sf(0.00025), errors=4)


def test_levels_in_the_wrong_order_or_all_alike_are_pointed_out():
    assert "from coarse to fine" in run(study_of(lambda level, x, y: x + 4.0**level, max_level=3)).warnings[0]
    assert "use its level" in run(study_of(lambda level, x, y: x, max_level=3)).warnings[0]
