"""The surrogate method's answers. The truths are closed forms, in `tests/learnable.py` unless a test gives one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import ndtr, ndtri
from sklearn.base import clone

from hpcmlmc import Study
from hpcmlmc.methods.surrogate import kernel, steps
from hpcmlmc.methods.surrogate.kriging import Kriging
from tests import counting, sensitive
from tests.challenge import CHALLENGES
from tests.harness import CONFIGS, cli_json, run
from tests.learnable import HARD, LEVELS, PROBABILITIES, STATISTICS, Learnable, plane


def solves(result):
    return sum(row.solves for row in result.levels)


@pytest.mark.parametrize("lengths", [1, 3])
def test_the_kernel_has_the_gradient_of_its_finite_differences(lengths):
    points, theta = np.random.default_rng(0).standard_normal((7, 3)), kernel.first_guess(3, lengths) + 0.1
    _, gradient = kernel.TrendAndMatern(np.exp(theta))(points, eval_gradient=True)
    differences = optimize.approx_fprime(theta, lambda each: kernel.TrendAndMatern(np.exp(each))(points).ravel(), 1e-6)
    assert gradient.reshape(49, -1) == pytest.approx(differences, abs=1e-5)


def test_the_formula_for_leaving_a_solve_out_agrees_with_a_fit_without_it():
    points, theta = np.random.default_rng(0).standard_normal((12, 2)), kernel.first_guess(2, 2)
    values = np.sin(points).sum(axis=1)
    whole = Kriging.fitted(points, values, 0 * values, theta)
    rest = clone(whole.regression).set_params(alpha=0.0).fit(points[1:], (values[1:] - whole.centre) / whole.scale)
    mean, deviation = replace(whole, regression=rest).mean_and_deviation(points[:1])
    assert [each[0] for each in whole.left_out] == pytest.approx([values[0] - mean[0], deviation[0]], rel=1e-5)


@pytest.mark.parametrize("name", ["plane", "sphere at 1e-8", "steep second mode", "island", "slight noise"])
def test_a_probability_takes_few_solves(name):
    result = run((case := PROBABILITIES[name]).study())
    assert result.converged
    assert case.is_covered_by(result)
    assert solves(result) <= 150
    assert result.std_error == pytest.approx(np.hypot(result.surrogate_error, result.sampling_error))
    assert result.checking_solves == 16


def test_without_its_search_a_surrogate_misses_the_steep_mode(monkeypatch):
    monkeypatch.setattr(steps.StepChooser, "_radius", lambda self, assessment: 0.0)
    case = Learnable(lambda level, x: np.minimum(4.5 - x[0], 20 * (4 - x[1])), 2, 1 - ndtr(4.5) * ndtr(4))
    assert run(case.study()).estimate < case.truth / 2
    monkeypatch.undo()
    assert case.is_covered_by(run(case.study()))


def test_checks_refute_a_surrogate_that_is_too_sure_of_itself(monkeypatch):
    honest = Kriging.mean_and_deviation
    monkeypatch.setattr(Kriging, "mean_and_deviation", lambda self, x: np.multiply(honest(self, x), [[1], [1e-3]]))
    result = run(HARD["noise"].study(max_solves=100))
    assert not result.converged
    assert result.check_factor > 10


def test_most_solves_are_coarse_and_the_error_has_the_mesh_in_it():
    case = PROBABILITIES["levels"]
    result, coarse = run(case.study()), run(case.study(level=0))
    assert result.converged
    assert case.is_covered_by(result)
    assert 0 < result.bias < result.tolerance
    assert result.levels[0].solves > solves(result) / 2 > 5 * result.levels[-1].solves
    assert coarse.estimate < case.truth / 10
    assert (coarse.bias, len(coarse.levels)) == (0, 1)


def test_too_few_levels_end_short():
    case = replace(PROBABILITIES["levels"], model=LEVELS | {"max_level": 1})
    result = run(case.study())
    assert result.state == "short"
    assert case.is_covered_by(result)
    assert "The mesh's error is too large" in result.warnings[0]


@pytest.mark.parametrize(("name", "reason"), [("noise", "noise"), ("cliff", "jump")])
def test_a_rough_output_ends_short_and_says_why(name, reason):
    result = run(HARD[name].study(max_solves=200))
    assert result.state == "short"
    assert reason in result.warnings[0]
    assert HARD[name].is_covered_by(result)


def test_too_many_inputs_for_the_budget_cost_no_solve():
    result = run(Learnable(plane, 200, ndtr(-3)).study(max_solves=150))
    assert (result.state, solves(result)) == ("short", 0)
    assert "too many inputs for the budget" in result.warnings[0]


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda level, x: 3 + np.tanh(x[0]), "No failure was found within"),
        (lambda level, x: 3 + 0 * x[0], "same output"),
    ],
)
def test_no_failure_is_no_converged_zero(function, reason):
    result = run(Learnable(function, 2, 0.0).study())
    assert (result.state, result.estimate) == ("short", 0)
    assert reason in result.warnings[0]


@pytest.mark.parametrize("budget", [20, 33, 47])
def test_a_small_budget_is_kept_and_named(budget):
    result = run(PROBABILITIES["levels"].study(max_solves=budget))
    assert solves(result) <= budget
    assert result.state == "short"
    assert f"budget of {budget} solves" in result.warnings[0]


@pytest.mark.parametrize(("join", "truth"), [("any", counting.either(3.5, 3.2)), ("all", counting.both(3.5, 3.2))])
def test_several_conditions_have_their_shares(join, truth):
    quantity = {"type": "probability", join: [counting.low_reserve(3.5), counting.high_strain(3.2)]}
    result = run(counting.study({"type": "surrogate"}, quantity=quantity))
    assert result.converged
    assert result.interval[0] < truth < result.interval[1]
    for row, beta in zip(result.conditions, (3.5, 3.2), strict=True):
        assert row["share"] == pytest.approx(min(ndtr(-beta) / truth, 1), abs=2 * row["share_error"])
        assert row["share_error"] < 0.1


@pytest.mark.parametrize("name", ["mean", "rough mean", "variance", "low quantile", "shortfall"])
def test_a_statistic(name):
    result = run((case := STATISTICS[name]).study())
    assert result.converged
    assert result.estimate == pytest.approx(case.truth, abs=3 * result.rmse)


def test_a_distribution_lies_in_its_band():
    curve = run(STATISTICS["median"].study()).cdf
    truth = np.exp(0.3 * ndtri(curve["probability"]))
    assert np.all((curve["low"] < truth) & (truth < curve["high"]))
    assert np.max(np.divide(curve["high"], curve["low"])) < 1.1


def test_sobol_indices():
    case = sensitive.designed_on()["lognormal"]
    result = run(case.study(type="surrogate"))
    values, errors = sensitive.table(result)
    assert result.converged
    assert solves(result) < 100
    assert np.all(np.abs(values - case.truth) < 3 * errors)
    assert errors.max() <= case.tolerance


def crashing(level, x):
    return np.where(x[1] > 2.9, np.nan, 3 - x[0])


def test_a_failed_solve_stops_the_run_or_is_skipped():
    case = Learnable(crashing, 2, ndtr(-3))
    with pytest.raises(RuntimeError, match=r"Sample surrogate-\S+ on level 0 failed"):
        run(case.study())
    result = run(case.study(failures={"policy": "skip", "max_share": 0.2}))
    assert result.failed_samples > 0
    assert case.is_covered_by(result)
    with pytest.raises(RuntimeError, match="max_share allows"):
        run(case.study(failures={"policy": "skip", "max_share": 0.001}))


def test_counted_failures_of_the_solver_add_their_region():
    case = Learnable(crashing, 2, 1 - ndtr(3) * ndtr(2.9))
    result = run(case.study(failures={"policy": "count"}, max_solves=150))
    assert case.is_covered_by(result)
    assert result.estimate > 1.5 * ndtr(-3)


def test_a_model_that_always_fails_ends_the_run_early():
    result = run(Learnable(lambda level, x: np.nan * x[0], 2, 1.0).study(failures={"policy": "count"}))
    assert (result.state, solves(result)) == ("short", 16)
    assert "failed on nearly all points" in result.warnings[0]


def test_a_failed_solve_among_the_far_points_of_many_inputs_stops_the_run_too():
    with pytest.raises(RuntimeError, match="failed: the model returned nan"):
        run(Learnable(lambda level, x: np.where(x[1] > 3, np.nan, 4 - x[0]), 10, ndtr(-4)).study())


def test_an_infinite_output_is_safe_and_discrete_inputs_are_learnt():
    study = Learnable(lambda level, x: np.where(x.sum(axis=0) > 11, np.inf, x.sum(axis=0) - 3.5), 3, 0.2**3).study()
    dice = {"dist": "discrete", "values": [1, 2, 4], "probabilities": [0.2, 0.3, 0.5]}
    study["model"]["inputs"] = dict.fromkeys(study["model"]["inputs"], dice)
    result = run(study)
    assert result.estimate == pytest.approx(0.2**3, abs=3 * result.rmse)
    assert result.converged


def test_a_model_with_no_random_input_is_refused():
    study = PROBABILITIES["plane"].study()
    study["model"]["inputs"] = {"x0": 1.0, "x1": 2.0}
    with pytest.raises(ValueError, match="no random input"):
        Study(**study)


def check_coverage(label, results, truth, least_converged):
    """Misses are allowed up to what a coverage of 95% exceeds once in 500 tests."""
    done = [result for result in results if result.converged]
    misses = sum(not result.interval[0] <= truth <= result.interval[1] for result in done)
    wrong = sum(not 0.5 < result.estimate / truth < 2 for result in done)
    print(
        f"{label}: median {np.median([solves(result) for result in results]):.0f} solves, {len(done)} of "
        f"{len(results)} converge, {misses} of those miss, and {wrong} are off by a factor of 2"
    )
    assert all(result.warnings for result in results if not result.converged)
    assert len(done) >= least_converged * len(results)
    assert misses <= stats.binom.isf(0.002, len(done), 0.05)
    assert not wrong


@pytest.mark.validate
@pytest.mark.parametrize("name", PROBABILITIES | STATISTICS | HARD)
def test_coverage(name):
    case = (PROBABILITIES | STATISTICS | HARD)[name]
    check_coverage(name, [run(case.study(seed)) for seed in range(1, 21)], case.truth, 0 if name in HARD else 0.75)


@pytest.mark.validate
@pytest.mark.parametrize("name", CHALLENGES)
def test_coverage_on_the_reliability_challenge(name):
    case, keys = CHALLENGES[name], {"type": "surrogate", "rel_tol": 0.1, "max_solves": 500}
    results = [run(case.study(seed, **keys)) for seed in range(1, 21)]
    check_coverage(name, results, case.probability, 0 if name == "RP77" else 0.75)


@pytest.mark.validate
@pytest.mark.parametrize("name", ["Ishigami", "g", "Ishigami with levels", "borehole"])
def test_coverage_of_sobol_indices(name):
    case = (sensitive.designed_on() | sensitive.held_out())[name]
    results = [run(case.study(seed, type="surrogate", abs_tol=0.04, max_solves=500)) for seed in range(1, 21)]
    values, errors = np.swapaxes([list(sensitive.table(result)) for result in results], 0, 1)
    coverage = np.mean(np.abs(values - case.truth) <= 1.96 * errors)
    done = sum(result.converged for result in results)
    print(f"{name}: {coverage:.1%} cover, {done} converge, median {np.median(list(map(solves, results))):.0f} solves")
    assert coverage >= 0.92


@pytest.mark.validate
def test_the_calculix_example(tmp_path):
    """The truth is a quadrature over a power law in the thickness, through solves on a mesh that the run never uses."""
    finer = ["--set", "model.levels.along=[8, 16, 32, 64]", "--set", "model.levels.across=[4, 8, 16, 32]", "--level", 3]
    study, thicknesses = CONFIGS / "calculix-rare.toml", (2.0, 1.94)
    loads = [
        cli_json("solve", study, *finer, "--set", f"model.inputs.thickness={each}", cwd=tmp_path)["value"]
        for each in thicknesses
    ]
    power, deviation = np.log(loads[0] / loads[1]) / np.log(2 / 1.94), np.sqrt(np.log1p(0.03**2))
    at_mean_modulus = loads[0] * (1 + 0.01 * ndtri((np.arange(10**6) + 0.5) / 10**6)) ** power
    truth = ndtr((np.log(8.6 / at_mean_modulus) + deviation**2 / 2) / deviation).mean()
    result = cli_json("run", study, cwd=tmp_path, timeout=1200)
    print(f"CalculiX: {result['estimate']:.3g} in {result['interval']}, against {truth:.3g}")
    assert result["converged"]
    assert sum(row["solves"] for row in result["levels"]) <= 200
    assert result["interval"][0] < truth < result["interval"][1]
