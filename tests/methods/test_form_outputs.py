"""FORM on outputs that are rounded, noisy or infinite. Each truth is a closed form or a quadrature."""

import math

import numpy as np
import pytest

from tests import limit_states as states
from tests.harness import NORMAL, below, run, study_of
from tests.limit_states import PROBABILITIES, study, tail

UNCHECKED = {"type": "form", "verify": False}
ONE_SEARCH = UNCHECKED | {"design_points": 1, "sorm": False}
BETA = math.log(2000 / 1200) / math.hypot(0.16, 0.06, 0.1)  # of a lognormal capacity over a lognormal load


def printed(values, digits):
    return np.array([float(f"{value:.{digits}g}") for value in values])


def capacity(u):
    return 2000 * np.exp(0.16 * u[:, 0] + 0.06 * u[:, 1])


def load(u):
    return 1200 * np.exp(0.1 * u[:, 2])


@pytest.mark.parametrize("method", [ONE_SEARCH, UNCHECKED, UNCHECKED | {"step": 0.1}])
@pytest.mark.parametrize("digits", [3, 4, 5])
def test_a_rounded_capacity_over_an_exact_load(digits, method):
    for seed in range(3):
        result = run(study(lambda u: printed(capacity(u), digits) / load(u) - 1, 3, seed, **method))
        assert result.estimate == pytest.approx(tail(BETA), rel=0.025)
        assert abs(result.sensitivities["normal 0"]) == pytest.approx(0.16 / math.hypot(0.16, 0.06, 0.1), abs=0.02)
        assert any("rounding or noise" in warning for warning in result.warnings)


def test_an_output_that_is_rounded_onto_the_threshold_is_safe():
    result = run(study(lambda u: np.round(states.linear(u), 1), 2, **UNCHECKED))
    assert result.beta == pytest.approx(4.55, abs=0.01)


@pytest.mark.parametrize(
    "spoilt",
    [
        lambda u: np.round(states.convex(u) - 0.005, 2),
        lambda u: (1000 + states.convex(u)).astype("f4") - 1000.0,
        lambda u: states.convex(u) + 1e-3 * np.sin(1e7 * (u @ [1.1, 2.1])),
    ],
    ids=["two decimals", "single precision", "noise"],
)
def test_a_real_curvature_is_taken_through_the_noise(spoilt):
    """Without it the probability would be 60% too large."""
    assert run(study(spoilt, 2, **UNCHECKED)).estimate == pytest.approx(PROBABILITIES[states.convex, 2], rel=0.04)


def test_no_curvature_is_taken_from_the_rounding_of_a_plane():
    for seed in range(3):
        result = run(study(lambda u: np.round(states.linear(u), 3), 30, seed, design_points=1, **UNCHECKED))
        assert result.estimate == pytest.approx(tail(4.5005), rel=0.01)


def test_rounding_in_only_the_second_mode():
    def margin(u):
        return np.minimum(3.2 - u[:, 0], np.round(3.3 - 0.8 * u[:, 1], 2) + 0.6 * u[:, 2])

    assert run(study(margin, 3, **UNCHECKED)).estimate == pytest.approx(tail(3.2) + tail(3.3), rel=0.02)


@pytest.mark.parametrize(
    "margin",
    [
        states.quartic,
        lambda u: 3 - u[:, 0] + 0.1 * np.abs(u[:, 1] - 0.4) + 0.1 * np.abs(u[:, 1] + 0.3),
        lambda u: 3 - u[:, 0] + np.where(u[:, 0] > 3.2, -1.0, 0.0),
    ],
    ids=["curvature", "kinks", "one jump"],
)
def test_what_is_not_noise_is_not_taken_for_it(margin):
    for seed in range(3):
        result = run(study(margin, 2, seed, design_points=1, **UNCHECKED))
        assert ("beta" in result.details, "step" in result.details) == (True, False)


def test_a_true_gradient_of_a_rounded_output_is_not_refused():
    def gradient(level, x, y):
        return {"x": 0 * x - 0.6, "y": 0 * y - 0.8}

    tables = study_of(lambda level, x, y: np.round(3 - 0.6 * x - 0.8 * y, 2), below(0.0), UNCHECKED, gradient=gradient)
    assert run(tables).beta == pytest.approx(3.005, abs=2e-3)


def life(stress):
    """It is infinite below the endurance limit, and a million cycles at a stress of 300."""
    with np.errstate(divide="ignore"):
        return 1e12 / np.maximum(stress - 200.0, 0.0) ** 3


@pytest.mark.parametrize("median", [220.0, 200.05, 200.0, 150.0])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_infinite_life_is_safe(median, sign):
    quantity = {"type": "probability", "below" if sign > 0 else "above": sign * 1e6}
    result = run(study_of(lambda level, x, y: sign * life(median + 30 * x), quantity, {"type": "form"}))
    assert (result.beta, result.estimate) == pytest.approx(((300 - median) / 30, tail((300 - median) / 30)), rel=1e-3)
    assert (result.converged, result.failed_samples, result.warnings) == (True, 0, ())


@pytest.mark.parametrize(
    ("margin", "beta", "truth"),
    [
        (lambda u: np.where(states.convex(u) < 0, -np.inf, states.convex(u)), 3.5, PROBABILITIES[states.convex, 2]),
        (lambda u: np.where(u[:, 0] > -1, -np.inf, -2 - u[:, 0]), -2.0, tail(-2)),
        (lambda u: np.where(u[:, 1] > 3, -np.inf, 3 - u[:, 0]), 3.0, 1 - tail(-3) ** 2),
    ],
    ids=["every failure", "the medians", "another mode"],
)
def test_an_infinite_output_on_the_failing_side_is_a_failure(margin, beta, truth):
    result = run(study(margin, 2, type="form", rel_tol=0.05))
    assert (result.converged, result.failed_samples, result.beta) == (True, 0, pytest.approx(beta, abs=2e-3))
    assert result.estimate == pytest.approx(truth, abs=3 * result.rmse)


def test_levels_are_compared_where_their_outputs_are_finite():
    def margin(level, x, y):
        return np.where(x > 3 + 4.0**-level, -np.inf, 3 + 4.0**-level - x)

    result = run(study_of(margin, below(0.0), {"type": "form"}, max_level=6, error_ratio=4.0))
    assert (result.converged, result.estimate) == (True, pytest.approx(tail(3), rel=0.01))


def envelope_of(function, quantity):
    tables = study_of(function, quantity, UNCHECKED | {"envelope": {"inputs": ["a", "b"], "beta": 3.0, "points": 4}})
    tables["model"]["inputs"] = {"a": 200.0, "b": 0.0, "x": NORMAL}
    return [math.hypot(row["a"], row["b"]) for row in run(tables).envelope]


def test_the_envelope_where_the_life_at_the_medians_is_infinite():
    found = envelope_of(lambda level, a, b, x: life(np.hypot(a, b) + 50 * x), below(1e6))
    assert found == pytest.approx([150.0] * 4, abs=0.1)


def test_the_envelope_of_a_rounded_output():
    found = envelope_of(lambda level, a, b, x: np.round(300 - 30 * x) - np.hypot(a, b), below(0.0))
    assert found == pytest.approx([210.0] * 4, abs=2.0)
