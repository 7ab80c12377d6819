"""Sampling by way of a reduced model, against the closed forms of `reducible.py`."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from hpcmlmc.methods.reduced import stretched
from hpcmlmc.sampling.distributions.discrete import Discrete
from hpcmlmc.sampling.distributions.unbounded import Normal
from hpcmlmc.sampling.inputs import Inputs
from hpcmlmc.stats.extrapolation import mesh_limit
from tests.harness import below, numbers, run
from tests.methods.reducible import PROBLEMS, SPREAD, Approximation, Modes, Reducible

ONE = Modes()
LAW = stats.lognorm(SPREAD, scale=math.exp(4 * SPREAD))  # of its output, in the limit
QUANTITIES = {
    "mean": ({"type": "mean"}, LAW.mean()),
    "1% quantile": ({"type": "quantile", "probability": 0.01}, LAW.ppf(0.01)),
    "1e-4 quantile": ({"type": "quantile", "probability": 1e-4}, LAW.ppf(1e-4)),
    "90% quantile": ({"type": "quantile", "probability": 0.9}, LAW.ppf(0.9)),
    "shortfall": ({"type": "expected-shortfall", "probability": 0.02}, LAW.expect(ub=LAW.ppf(0.02), conditional=True)),
    "above": ({"type": "probability", "above": 1.45}, LAW.sf(1.45)),
}


def estimate(modes=ONE, seed=0, quantity=None, max_level=6, out=None, workers=1, **method):
    method = {
        key: value for key, value in ({"type": "importance", "rel_tol": 0.15} | method).items() if value is not None
    }
    study = {"seed": seed, "model": Reducible(modes, max_level), "quantity": quantity or below(1.0), "method": method}
    return run(study, out, workers)


def covers(result, truth):
    return result.interval[0] <= truth <= result.interval[1]


def other_quantity(name, seed):
    return estimate(seed=seed, quantity=QUANTITIES[name][0], type="mlmc", rel_tol=0.1 if name == "above" else 2e-3)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_probability_is_that_of_the_meshes_limit(name):
    result = estimate(PROBLEMS[name])
    assert (result.converged, result.reduced_model) == (True, "on")
    assert abs(result.estimate - PROBLEMS[name].probability) < 2.5 * result.rmse
    assert sum(row.solves for row in result.levels) < 1200


@pytest.mark.parametrize("name", QUANTITIES)
def test_so_are_the_other_quantities(name):
    result = other_quantity(name, 0)
    assert (result.converged, result.reduced_model) == (True, "on")
    assert abs(result.estimate - QUANTITIES[name][1]) < 2.5 * result.rmse
    assert ("lower_bound" in result.details) == ("quantile" in name)


def test_a_spoiled_reduced_model_only_costs_more():
    def solves(result):
        return sum(row.solves for row in result.levels)

    sound = estimate(Modes(error=1e-4))
    assert sound.reduced_model_builds == 1
    for name in ("too small a basis", "a mode that the basis lacks"):
        assert solves(spoiled := estimate(PROBLEMS[name])) > solves(sound)
        assert spoiled.reduced_model_builds > 1
    assert estimate(PROBLEMS["a mode that level 1 lacks"]).reduced_model_level == 2


@pytest.mark.parametrize("name", ["a mode that the basis lacks", "a mode that level 1 lacks"])
def test_without_the_stretched_samples_a_hidden_mode_is_missed(name, monkeypatch):
    monkeypatch.setattr(stretched.StretchedCheck, "refutation", lambda self: None)
    assert sum(covers(estimate(PROBLEMS[name], seed), PROBLEMS[name].probability) for seed in range(5)) <= 2


def test_one_that_cannot_be_mended_gives_way_to_full_solves():
    modes = Modes(betas=(3.0, 3.0), series=(), lacks_until_effort=9)
    result = estimate(modes, max_level=0)
    assert (
        result.reduced_model == "not used, since full solves still found it too inaccurate after it was built 3 times"
    )
    assert result.converged
    assert covers(result, modes.probability)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"screen": False}, "method.screen is false"),
        ({"type": "mc"}, "only the methods"),
        ({"max_solves": 100}, "it needs 113 solves, and method.max_solves allows 100"),
        ({"quantity": {"type": "variance"}}, "it gives only a mean"),
        ({"quantity": {"type": "mean"}}, "would cost more than the full solves"),
    ],
)
def test_where_it_does_not_serve_the_result_says_why(keys, reason):
    result = estimate(Modes(betas=(1.0,)), max_level=0, **{"type": "mlmc"} | keys)
    assert reason in result.reduced_model
    assert "reduced_model_error" not in result.details


def test_a_rare_value_of_a_discrete_input_is_left_to_full_solves():
    model, rare = Reducible(ONE, 0), Discrete(values=[0.0, 6.0], probabilities=[0.999, 0.001])
    model.inputs = Inputs({"x": [Normal(mean=0.0, std=1.0), rare, *[Normal(mean=0.0, std=1.0)] * 6]})
    result = run({"model": model, "quantity": below(1.0), "method": {"type": "mlmc", "rel_tol": 0.2}})
    assert "x[1] has a rare value" in result.reduced_model
    assert covers(result, 0.001)


def test_the_meshs_error_ends_a_run_short_on_its_last_level():
    result = estimate(max_level=2)
    assert result.state == "short"
    assert "max_level" in result.warnings[0]
    assert result.mesh_error > result.tolerance
    assert covers(result, ONE.probability)


def test_levels_that_do_not_converge_give_no_converged_answer():
    result = estimate(Modes(series=((-0.002, 0.9),)), max_level=4)
    assert result.state == "short"
    assert "do not fall" in " ".join(result.warnings)


def test_a_threshold_out_of_reach_is_said_to_be_unchecked():
    never, always = estimate(quantity=below(0.4)), estimate(quantity=below(4.0))
    assert (never.state, math.isnan(never.estimate), always.state, always.estimate) == ("short", True, "short", 1)
    assert "next to 0. That is unchecked" in never.warnings[0]


def test_a_threshold_that_only_the_reduced_model_does_not_reach_is_left_to_full_solves(monkeypatch):
    outputs = Approximation.outputs
    monkeypatch.setattr(Approximation, "outputs", lambda *arguments: np.maximum(outputs(*arguments), 1.05))
    result = estimate(Modes(betas=(3.0,), series=()), max_level=0)
    assert "still found it too inaccurate" in result.reduced_model


def test_a_reliability_is_one_less_its_rare_failure_also_where_the_basis_lacks_a_mode():
    modes = PROBLEMS["a mode that the basis lacks"]
    result = estimate(modes, quantity={"type": "probability", "above": 1.0}, rel_tol=None, abs_tol=6e-6)
    assert (result.converged, result.reduced_model) == (True, "on")
    assert covers(result, 1 - modes.probability)


def test_max_samples_limits_the_points_on_all_levels_together():
    result = estimate(Modes(error=1e-4), type="mlmc-sr", rel_tol=0.02, max_samples=70)
    assert 60 < sum(row.samples for row in result.levels) <= 70
    assert "method.max_samples" in result.warnings[0]


def test_a_slowly_converging_mesh_does_not_move_the_points_for_ever():
    result = estimate(Modes(series=((0.37, 2.0),)), max_level=9)
    assert (result.converged, result.reduced_model) == (True, "on")
    assert covers(result, ONE.probability)


def test_the_budget_counts_the_building_and_is_kept():
    result = estimate(Modes(error=1e-4), type="mlmc-sr", rel_tol=0.04, max_solves=230)
    assert 200 < sum(row.solves for row in result.levels) <= 230
    assert (result.state, result.reduced_model) == ("short", "on")
    assert covers(result, ONE.probability)


def test_the_answer_is_the_same_on_any_workers_and_a_new_threshold_builds_nothing(tmp_path, monkeypatch):
    modes, path = Modes(error=1e-4), tmp_path / "run.h5"
    assert numbers(estimate(modes, out=path)) == numbers(estimate(modes, workers=7))
    fresh = estimate(modes, quantity=below(1.02))
    monkeypatch.setattr("hpcmlmc.runtime.guarded_model.GuardedModel.count_solves", None)
    assert numbers(estimate(modes, quantity=below(1.02), out=path)) == numbers(fresh)


def test_inputs_from_test_data_get_their_range_from_its_samples(tmp_path):
    """The tail of a normal variable that is fitted to 30 values has limits from the non-central t distribution."""
    values = stats.zscore(np.random.default_rng(0).standard_normal(30), ddof=1)
    (tmp_path / "x.csv").write_text("x\n" + "\n".join(map(repr, values.tolist())))
    model = Reducible(replace(ONE, betas=(3.0,)))
    numbers = [Normal(mean=0.0, std=1.0)] * ONE.dimension
    numbers[1] = Normal.model_validate({"data": "x.csv", "column": "x"}, context={"folder": tmp_path})
    model.inputs = Inputs({"x": numbers})
    result = run({"model": model, "quantity": below(1.0), "method": {"type": "importance", "rel_tol": 0.05}})
    shifts = np.linspace(5, 30, 2001)
    betas = np.interp([0.025, 0.975], stats.nct.sf(3 * 30**0.5, 29, shifts), shifts) / 30**0.5
    assert result.reduced_model == "on"
    assert stats.norm.isf(result.data_interval) == pytest.approx(betas[::-1], abs=0.25)


@pytest.mark.parametrize("levels", [3, 4])
def test_the_extrapolation_reaches_the_limit_of_two_series_that_it_was_not_tuned_on(levels):
    """The two ratios are drawn from 1.7 to 4, and the sizes from either sign and a range of 30."""
    rng, inside = np.random.default_rng(levels), []
    for _ in range(500):
        ratios, sizes = rng.uniform(1.7, 4, (2, 1)), rng.choice([-1, 1], (2, 1)) * 30 ** rng.random((2, 1))
        errors = (sizes / ratios ** np.arange(levels + 1)).sum(axis=0)
        limit = mesh_limit(list(np.diff(errors)[:, None]))
        inside.append(abs(errors[-1] + limit.remainder) <= limit.error)
    assert np.mean(inside) >= 0.93


@pytest.mark.validate
@pytest.mark.parametrize("name", [*PROBLEMS, *QUANTITIES])
def test_its_intervals_cover(name):
    seeds = range(1000, 1200)
    truth = PROBLEMS[name].probability if name in PROBLEMS else QUANTITIES[name][1]
    results = [estimate(PROBLEMS[name], seed) if name in PROBLEMS else other_quantity(name, seed) for seed in seeds]
    coverage = np.mean([covers(result, truth) for result in results])
    error = math.sqrt(np.mean([((result.estimate - truth) / result.tolerance) ** 2 for result in results]))
    print(f"{name}: coverage {coverage:.1%}, real error over the tolerance {error:.2f}")
    assert all(result.converged for result in results)
    assert coverage >= 0.92
    assert error <= 1.1
