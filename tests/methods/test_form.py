import math

import numpy as np
import pytest
from scipy import stats

from hpcmlmc import Study
from hpcmlmc.methods.form.series import union
from tests import limit_states as states
from tests.harness import CONFIGS, NORMAL, below, cli_json, numbers, run, study_of
from tests.limit_states import PROBABILITIES, study, tail

ONE_SEARCH = {"type": "form", "design_points": 1, "sorm": False, "verify": False}


def form(margin, dimension, **keys):
    return run(study(margin, dimension, **({"type": "form"} | keys)))


def with_inputs(function, inputs, quantity=None, method=None, **model):
    tables = study_of(function, quantity or below(0.0), method or {"type": "form"}, **model)
    tables["model"]["inputs"] = inputs
    return tables


@pytest.mark.parametrize(
    ("margin", "dimension"),
    [
        (states.convex, 2),
        (states.quartic, 2),
        (states.lognormals, 3),
        (states.oscillator, 6),
        (states.exponentials, 20),
    ],
)
def test_beta_is_that_of_a_general_optimiser(margin, dimension):
    assert form(margin, dimension, **ONE_SEARCH).beta == pytest.approx(states.nearest(margin, dimension), abs=1e-4)


def test_a_plane_takes_two_gradients_and_is_exact():
    result = form(states.linear, 200, **ONE_SEARCH)
    assert result.levels[0].solves == 402
    assert result.estimate == pytest.approx(tail(4.5), rel=1e-9)
    assert math.isnan(result.rmse)


def test_the_design_point_and_the_factors_of_resistance_against_load_with_unused_inputs():
    inputs = {
        "load": {"dist": "normal", "mean": 100.0, "std": 20.0},
        "resistance": {"dist": "normal", "mean": 200.0, "std": 15.0},
        "unused": {"dist": "lognormal", "mean": 5.0, "cv": 0.3},
        "fixed": 3.0,
    }
    result = run(with_inputs(lambda level, load, resistance, **_: resistance - load, inputs))
    assert (result.beta, result.warnings) == (pytest.approx(4.0), ())
    assert result.design_point == pytest.approx({"load": 164.0, "resistance": 164.0, "unused": 5 / 1.09**0.5})
    assert result.sensitivities == pytest.approx({"load": 0.8, "resistance": -0.6, "unused": 0.0})
    assert result.interval[0] <= tail(4.0) <= result.interval[1]
    assert result.rmse < 0.04 * result.estimate


def test_the_factors_of_correlated_inputs_do_not_depend_on_their_order():
    copula = {"inputs": ["x", "y"], "matrix": [[1.0, 0.5], [0.5, 1.0]]}
    result = run(study_of(lambda level, x, y: 6 - x - y, below(0.0), ONE_SEARCH, copula=copula))
    assert result.beta == pytest.approx(6 / 3**0.5)
    assert result.sensitivities == pytest.approx({"x": 0.5**0.5, "y": 0.5**0.5})


def test_sorm_is_hohenbichlers_formula_and_near_the_quadrature():
    result = form(states.convex, 2)
    assert result.form_probability == pytest.approx(tail(3.5), rel=1e-4)
    assert result.estimate == pytest.approx(tail(3.5) / np.sqrt(1 + 0.4 * stats.norm.pdf(3.5) / tail(3.5)), rel=1e-3)
    assert result.estimate == pytest.approx(PROBABILITIES[states.convex, 2], rel=0.015)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("margin", "betas"), [(states.four_branches, [3, 3, 3.5, 3.5]), (states.parabola, [2.906, 3.094])]
)
def test_several_design_points_are_found_and_united(margin, betas, seed):
    result = form(margin, 2, seed=seed, verify=False)
    assert [point["beta"] for point in result.design_points] == pytest.approx(betas, abs=1e-3)
    assert result.estimate == pytest.approx(PROBABILITIES[margin, 2], rel=0.015)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("dimension", [2, 50])
def test_a_mode_in_larger_units_is_found(dimension, seed):
    result = form(states.unlike_units, dimension, seed=seed, verify=False)
    assert (result.beta, result.estimate) == (pytest.approx(4.0), pytest.approx(tail(4) + tail(4.5), rel=1e-3))


@pytest.mark.parametrize("method", [{"type": "form", "verify": False}, {"type": "subset", "rel_tol": 0.3}])
def test_each_plys_index_is_its_own_under_a_load_that_may_reverse(method):
    """At the medians the 90° plies are in compression, and seem the safest."""
    settings = {"model.load": {"Nx": {"dist": "normal", "mean": -50.0, "std": 80.0}}, "method": method}
    result = run(Study.from_file(CONFIGS / "laminate.toml", settings))
    alone = {"quantity.output": "ply1@90", "method": {"type": "importance", "rel_tol": 0.03}}
    sampled = run(Study.from_file(CONFIGS / "laminate.toml", settings | alone))
    assert result.governing == "ply1@90, combined"
    assert result.parts[0]["probability"] == pytest.approx(sampled.estimate, rel=0.12)


def test_the_envelope_heeds_a_mode_that_the_medians_hide():
    inputs = {"a": 1.0, "b": 0.0, "x": NORMAL, "y": NORMAL}
    method = {"type": "form", "verify": False, "envelope": {"inputs": ["a", "b"], "beta": 3.0, "points": 4}}
    tables = with_inputs(
        lambda level, a, b, x, y: np.minimum(100 + 2 * x, 120 + 20 * y) - np.hypot(a, b), inputs, None, method
    )
    assert [math.hypot(row["a"], row["b"]) for row in run(tables).envelope] == pytest.approx([60.0] * 4, abs=0.05)


def test_a_plan(tmp_path):
    assert cli_json("plan", CONFIGS / "laminate.toml", "--ranks", 3, cwd=tmp_path)["levels"][0]["solves"] > 10_000


def test_a_second_mode_is_found_among_200_inputs():
    def margin(u):
        return np.minimum(3.5 - u[:, :100].sum(axis=1) / 10, 2 * (3.6 - u[:, 100:].sum(axis=1) / 10))

    result = form(margin, 200, sorm=False, verify=False)
    assert result.estimate == pytest.approx(1 - (1 - tail(3.5)) * (1 - tail(3.6)), rel=1e-3)


@pytest.mark.parametrize("correlation", [-1.0, 0.0, 0.6, 0.99])
def test_the_union_of_two_planes_is_the_bivariate_normals(correlation):
    alphas = np.array([[1.0, 0.0], [correlation, math.sqrt(1 - correlation**2)]])
    spread = max(math.sqrt(1 - correlation**2), 1e-9)
    both = states.average(lambda x: tail((5.2 - correlation * x) / spread), 5.0, 12.0)
    assert union(alphas, np.array([5.0, 5.2])) == pytest.approx(tail(5.0) + tail(5.2) - both, rel=1e-3)


def test_a_saddle_is_left_for_the_true_design_points():
    """The search from the origin stays on the axis of symmetry, where the distance has a maximum."""
    result = form(lambda u: 5 - u[:, 1] - 0.5 * np.abs(u[:, 0]) ** 2, 2, design_points=1, verify=False)
    assert result.beta == pytest.approx(3.0, abs=1e-3)


def test_an_origin_without_a_gradient():
    result = form(lambda u: 6 - u[:, 0] * u[:, 1], 2)
    assert [point["beta"] for point in result.design_points] == pytest.approx([12**0.5] * 2, abs=1e-3)


def test_a_pole_at_the_origin_is_no_design_point():
    assert form(lambda u: 3 / (np.abs(u[:, 0]) + 1e-6) - 1, 1).beta == pytest.approx(3.0, abs=1e-3)


@pytest.mark.parametrize(
    ("margin", "beta", "truth"),
    [
        (lambda u: -2 - u[:, 0], -2.0, tail(-2.0)),
        (lambda u: np.abs(u[:, 0] - 0.1) - 2, -1.9, 1 - tail(1.9) - tail(2.1)),
        (lambda u: u[:, 0] + u[:, 1], 0.0, 0.5),
        (lambda u: -9 - u[:, 0], -9.0, 1.0),
    ],
)
def test_a_median_that_fails_or_lies_on_the_surface(margin, beta, truth):
    result = form(margin, 2)
    assert (result.beta, result.estimate) == (pytest.approx(beta, abs=1e-6), pytest.approx(truth, rel=1e-4))
    assert (result.converged, result.check_std_error < 0.011 * min(truth, max(1 - truth, 0.01))) == (True, True)
    assert result.check_probability == pytest.approx(truth, abs=3 * result.check_std_error)


def test_failure_above_a_threshold():
    result = run(study_of(lambda level, x, y: 3 * x + 4 * y, {"type": "probability", "above": 15.0}, ONE_SEARCH))
    assert (result.beta, result.sensitivities) == (pytest.approx(3.0), pytest.approx({"x": 0.6, "y": 0.8}))


@pytest.mark.parametrize(
    ("margin", "why"),
    [
        (lambda u: 1 + ((u - 0.3) ** 2).sum(axis=1), "no step brought it nearer"),
        (lambda u: np.where(u[:, 0] > 3, -1.0, 1.0), "does not change"),
        (lambda u: 50 - u[:, 0], "further out than"),
        (lambda u: np.where(u[:, 0] > 2, np.nan, 3 - u[:, 0]), "No design point"),
    ],
)
def test_a_failed_search_is_no_answer(margin, why):
    result = form(margin, 2)
    assert (result.state, math.isnan(result.estimate), "beta" in result.details) == ("short", True, False)
    assert why in result.warnings[0]


def test_an_output_of_five_digits():
    assert form(lambda u: np.round(states.convex(u), 4), 2, **ONE_SEARCH).beta == pytest.approx(3.5, abs=2e-3)


def test_the_check_takes_the_place_of_an_approximation_that_it_refutes():
    result = form(states.exponentials, 20, max_samples=100_000)
    assert result.form_probability < 1e-7
    assert (result.converged, result.rmse < 0.05 * 1e-5) == (True, True)
    assert (result.estimate_from, result.estimate) == ("importance sampling", pytest.approx(1e-5, abs=3 * result.rmse))
    assert "refutes" in result.warnings[-1]
    assert "neither can be trusted" in form(states.exponentials, 20, verify=False).warnings[0]


@pytest.mark.validate
def test_on_the_panel_one_design_point_misses_most_of_the_probability():
    settings = {"method": {"type": "form", "level": 0}}
    result = run(Study.from_file(CONFIGS / "panel.toml", settings))
    sampled = run(
        Study.from_file(CONFIGS / "panel.toml", settings | {"method": {"type": "mc", "level": 0, "rel_tol": 0.1}})
    )
    assert any("One design point misses most" in warning for warning in result.warnings)
    assert (result.converged, sampled.converged, result.rmse < 0.15 * sampled.estimate) == (True, True, True)
    assert result.estimate == pytest.approx(sampled.estimate, abs=3 * math.hypot(result.rmse, sampled.rmse))


LOGNORMAL = {"dist": "lognormal", "mean": 2.0, "cv": 0.2}


@pytest.mark.parametrize("vectorised", [True, False])
def test_a_functions_own_gradient_is_used_and_checked(vectorised):
    def margin(level, **inputs):
        return 50 - sum(inputs.values())

    def tables(**keys):
        inputs = {f"x{i}": LOGNORMAL for i in range(20)}
        return with_inputs(margin, inputs, method=ONE_SEARCH, vectorised=vectorised, **keys)

    own, plain = run(tables(gradient=lambda level, **x: {name: 0 * x[name] - 1 for name in x})), run(tables())
    assert own.beta == pytest.approx(plain.beta, abs=1e-5)
    assert own.levels[0].solves < plain.levels[0].solves / 2
    with pytest.raises(ValueError, match="off finite differences"):
        run(tables(gradient=lambda level, **x: {name: 0 * x[name] - 1.3 for name in x}))
    with pytest.raises(RuntimeError, match="lacks x1"):
        run(tables(gradient=lambda level, **x: {"x0": x["x0"]}))


def test_a_slow_model_has_its_differences_spread_and_gives_the_same_answer_and_resumes(tmp_path):
    keys = {"type": "form", "verify": False, "design_points": 1}
    quick = form(states.oscillator, 6, **keys)
    tables = study(states.oscillator, 6, seconds=1.0, **keys)
    slow = run(tables, tmp_path / "run.h5", workers=4)
    assert (slow.details, numbers(slow)) == (quick.details, numbers(quick))
    assert run(tables, tmp_path / "run.h5").progress == slow.progress


def test_the_envelope_of_an_elliptic_criterion_is_the_ellipse_of_the_strengths_quantile():
    def margin(level, a, b, strength):
        return strength - np.hypot(a / 1000, b / 2)

    inputs = {"a": 100.0, "b": 0.0, "strength": {"dist": "normal", "mean": 10.0, "std": 1.0}}
    method = ONE_SEARCH | {"envelope": {"inputs": ["a", "b"], "beta": 3.8, "points": 12}}
    rows = run(with_inputs(margin, inputs, method=method)).envelope
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    for suffix, radius in (("", 6.2), (" at median failure", 10.0)):
        found = [[row["a" + suffix] / 1000, row["b" + suffix] / 2] for row in rows]
        assert found == pytest.approx(radius * np.column_stack([np.cos(angles), np.sin(angles)]), abs=3e-3)


def test_an_open_envelope_says_so():
    inputs = {"a": 1.0, "b": 0.0, "x": NORMAL}
    method = ONE_SEARCH | {"envelope": {"inputs": ["a", "b"], "beta": 3.0, "points": 4}}
    result = run(with_inputs(lambda level, a, b, x: 10 + x - a - b, inputs, method=method))
    assert result.envelope[0]["a"] == pytest.approx(7.0, abs=2e-3)
    assert "no point in 2 of its 4 directions" in result.warnings[0]


@pytest.mark.parametrize(
    ("method", "quantity", "message"),
    [
        ({}, {"type": "mean"}, 'needs quantity.type to be "probability"'),
        ({"rel_tol": 0.1, "verify": False}, None, "verify cannot be false with a tolerance"),
        ({"level": 1}, None, "max_level is 0"),
        ({"envelope": {"inputs": ["x", "a"], "beta": 3.0}}, None, "'x', which is not one fixed number"),
        ({"envelope": {"inputs": ["a", "bb"], "beta": 3.0}}, None, "no input of the model. Did you mean b?"),
    ],
)
def test_bad_input(method, quantity, message):
    with pytest.raises(ValueError, match=message):
        Study(
            **with_inputs(
                lambda level, a, b, x: x, {"a": 1.0, "b": 0.0, "x": NORMAL}, quantity, {"type": "form"} | method
            )
        )


def test_a_function_of_one_sample_with_no_stated_cost_gets_a_short_check():
    result = run(study_of(lambda level, x, y: 3 - x, below(0.0), {"type": "form"}, vectorised=False))
    assert (result.converged, result.estimate) == (True, pytest.approx(tail(3)))
    assert result.levels[0].solves < 1000
