"""The truths are closed forms for normal inputs, and the whole matrix of pairs, computed here in the plain way."""

import re

import numpy as np
import pytest
from scipy import stats

import hpcmlmc
from hpcmlmc._toml import to_toml
from hpcmlmc.methods.separable.comparing import count_failures
from hpcmlmc.models.split import Split
from hpcmlmc.sampling.streams import normals
from tests import known
from tests.harness import CONFIGS, NORMAL, Inline, below, cli, cli_json, numbers, run


def study(function, limit_state, costly="x", cheap="c", seed=1, failures=None, model=None, **method):
    inputs = {"inputs": dict.fromkeys(costly, NORMAL), "cheap_inputs": dict.fromkeys(cheap, NORMAL)}
    return {
        "seed": seed,
        "model": {"type": "separable", "function": function, "limit_state": limit_state, **inputs, **(model or {})},
        "quantity": below(0.0),
        "method": {"type": "separable", **method},
        "failures": failures or {},
    }


def same(level, x):
    return x


def linear(share, beta, **keys):
    """The response has this share of the margin's standard deviation."""
    return study(lambda level, x: share * x, lambda r, c: beta + (1 - share**2) ** 0.5 * c - r, **keys)


def drawn(n, m, seed=1):
    return normals(seed, "response-0", 0, n, 2)[:, 1:], normals(seed, "capacity-0", 0, m, 1).T


@pytest.mark.parametrize(("parts", "shared", "features"), [(1, 1, 2), (3, 1, 7), (3, 3, 7), (2, 2, 15)])
def test_the_compiled_comparisons_match_their_twin(parts, shared, features):
    rng = np.random.default_rng(0)
    responses, capacities = rng.normal(size=(70, parts, features)), rng.normal(size=(1300, shared, features))
    failed = ((responses[:, None] * capacities[None]).sum(axis=3) < 0).any(axis=2)
    rows, columns = count_failures(Split((), (parts, features), None, None), responses, capacities)
    assert np.array_equal(rows, failed.sum(axis=1))
    assert np.array_equal(columns, failed.sum(axis=0))


def test_given_sizes_give_the_mean_and_the_parts_of_the_whole_matrix():
    result = run(study(same, lambda r, c: 2 + c - r**2, responses=101, capacities=40_001))
    r, c = drawn(101, 40_001)
    matrix = 2 + c - r**2 < 0
    assert (result.responses, result.capacities, result.converged) == (101, 40_001, True)
    assert result.estimate == matrix.mean()
    assert result.response_error == pytest.approx(stats.sem(matrix.mean(axis=1)), rel=1e-12)
    assert result.capacity_error == pytest.approx(stats.sem(matrix.mean(axis=0)), rel=1e-12)


def test_a_run_in_rounds_ends_on_the_whole_matrix_too():
    result = run(linear(0.1, 2.5, rel_tol=0.05))
    r, c = drawn(result.responses, result.capacities)
    assert result.estimate == (2.5 + 0.99**0.5 * c - 0.1 * r < 0).mean()
    assert result.converged
    assert 0.7 * result.tolerance < result.rmse <= result.tolerance
    assert abs(result.estimate - stats.norm.cdf(-2.5)) < 3 * result.rmse


def test_costlier_responses_are_traded_for_capacities():
    quick, slow = (run(linear(0.3, 2.0, rel_tol=0.04, model={"seconds_per_solve": s})) for s in (1e-6, 1e-2))
    assert slow.responses < 0.7 * quick.responses
    assert slow.capacities > 3 * quick.capacities
    assert slow.saving > 20


def test_the_bootstrap_agrees_with_the_closed_form():
    result = run(linear(0.7, 1.5, responses=200, capacities=300, bootstrap=400))
    assert result.bootstrap_error == pytest.approx(result.std_error, rel=0.15)
    assert result.bootstrap_error > 1.15 * max(result.response_error, result.capacity_error)


@pytest.mark.parametrize("method", [{"type": "separable", "level": 1}, {"type": "mc", "level": 1}, {"type": "mlmc"}])
def test_named_responses_levels_and_outputs_under_any_method(method):
    def response(level, x, y):
        return {"a": x + 0.1**level - 0.1, "unused": y}

    def limit_state(a, y, c):
        return {"worst": np.max([a + c, y], axis=0), "other": a}

    keys = study(response, limit_state, "xy", model={"max_level": 3, "error_ratio": 10.0}, rel_tol=0.05, **method)
    result = run(keys | {"quantity": {"type": "probability", "above": 2.0, "output": "worst"}})
    shift = 0.0 if "level" in method else 0.1
    assert abs(result.estimate - (1 - stats.norm.cdf((2 + shift) / 2**0.5) * stats.norm.cdf(2))) < 3 * result.rmse
    assert ("not included" in result.details.get("discretisation_bias", "")) == (method["type"] == "separable")


def test_a_copula_within_a_side_holds():
    copula = {"inputs": ["x", "c", "d"], "matrix": [[1.0, 0.0, 0.0], [0.0, 1.0, 0.8], [0.0, 0.8, 1.0]]}
    result = run(study(same, lambda r, c, d: 3 + c + d - r, cheap="cd", model={"copula": copula}, rel_tol=0.05))
    assert abs(result.estimate - stats.norm.cdf(-3 / 4.6**0.5)) < 3 * result.rmse < 0.02


def brittle(level, x):
    if (x > 2).any():
        raise ArithmeticError("too far")
    return x


def patchy(r, c):
    return np.where(c < -2.5, np.nan, 2 + c - r)


@pytest.mark.parametrize("policy", [{"policy": "count"}, {"policy": "skip", "max_share": 0.1}])
def test_failed_samples_of_both_sides_follow_the_policy(policy):
    result = run(study(brittle, patchy, failures=policy, responses=256, capacities=2048))
    r, c = drawn(256, 2048)
    lost, matrix = (r > 2) | (c < -2.5), 2 + c - r < 0
    assert result.estimate == ((matrix | lost).mean() if policy["policy"] == "count" else matrix[~lost].mean())
    assert result.failed_samples == (r > 2).sum() + (c < -2.5).sum()
    assert result.levels[0].solves == 256 + 1  # with the nominal one


@pytest.mark.parametrize(
    ("function", "limit_state", "failures", "message"),
    [
        (brittle, patchy, {}, r"Sample response-0:\d+ on level 0 failed: ArithmeticError"),
        (same, patchy, {}, r"Sample capacity-0:\d+ on level 0 failed: the limit state is not a number"),
        (same, patchy, {"policy": "skip", "max_share": 1e-4}, r"capacity-0:\d+ .* failures.max_share allows"),
        (same, lambda r, c: np.where(r * c > 7, np.nan, r), {"policy": "count"}, "No policy covers a single pair"),
        (same, lambda r, c: r if c > 0 else c, {"policy": "count"}, "must take arrays"),
        (same, lambda r, c: np.min(r + c), {"policy": "count"}, "must be real numbers in the shape"),
        (same, lambda r, c: c - np.max(r), {"policy": "count"}, "must work entry by entry"),
        (same, lambda r, c: np.sort(c) - r, {"policy": "count"}, "must work entry by entry"),
        (same, lambda r, s, c: r, {}, "Return a dict of them by name"),
        (lambda level, x: {"stress": x}, lambda stres, c: c, {}, "Did you mean stress?"),
    ],
)
def test_a_failure_that_ends_the_run_says_why(function, limit_state, failures, message):
    with pytest.raises(RuntimeError, match=message):
        run(study(function, limit_state, failures=failures, responses=256, capacities=2048))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (linear(0.7, 2.0, rel_tol=0.01, responses=100), "out of reach with method.responses fixed"),
        (linear(0.7, 2.0, rel_tol=0.01, capacities=100), "out of reach with method.capacities fixed"),
        (linear(0.7, 2.0, rel_tol=0.01, max_samples=3000), "budget of 3,000"),
        (
            linear(0.7, 1.0, rel_tol=1e-3, model={"seconds_per_solve": 1e-6}),
            'as much as plain Monte Carlo.*method.type = "mc"',
        ),
        (linear(0.7, 20.0, rel_tol=0.1, model={"seconds_per_solve": 2.0}), "No pair has failed.*gave up"),
    ],
)
def test_a_tolerance_that_is_out_of_reach_is_reported(keys, message):
    result = run(keys)
    assert result.state == "short"
    assert re.search(message, result.warnings[0])
    assert result.responses + result.capacities <= keys["method"].get("max_samples", np.inf)


def test_a_rare_mode_of_the_responses_alone_is_waited_for():
    result = run(study(same, lambda r, c: np.minimum(2 + c, 2.5 - r), seed=5, rel_tol=0.1))
    assert not (drawn(64, 1, seed=5)[0] > 2.5).any()
    assert abs(result.estimate - (1 - stats.norm.cdf(2) * stats.norm.cdf(2.5))) < 3 * result.rmse
    assert result.responses > 500


LINKED = {"copula": {"inputs": ["x", "c"], "matrix": [[1.0, 0.5], [0.5, 1.0]]}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (linear(0.5, 2, responses=10), "method.rel_tol is missing"),
        (linear(0.5, 2, rel_tol=0.1, level=1), "method.level is 1"),
        (linear(0.5, 2, rel_tol=0.1, regroup=False), "method.regroup has no effect"),
        (linear(0.5, 2, rel_tol=0.1, responses=100, max_samples=50), "method.max_samples is less"),
        (linear(0.5, 2, rel_tol=0.1, model=LINKED), "the copula correlates c with x"),
        (linear(0.5, 2, rel_tol=0.1, model={"cheap_inputs": {"c": 1.0}}), "none of the inputs on the cheap side"),
        (linear(0.5, 2, rel_tol=0.1, cheap="cx"), "model.cheap_inputs.x is also among"),
        (linear(0.5, 2, rel_tol=0.1, cheap="cd"), "model.cheap_inputs do not fit"),
        (study(same, lambda c: c, rel_tol=0.1), "takes no response"),
        (linear(0.5, 2, rel_tol=0.1) | {"quantity": {"type": "mean"}}, 'to be "probability"'),
        (known.limit_state("linear", type="separable")[0], "has no cheap side"),
    ],
)
def test_bad_input_names_its_key(keys, message):
    with pytest.raises(ValueError, match=message):
        hpcmlmc.Study(**keys)


@pytest.mark.validate
def test_the_same_bits_under_mpi_and_after_a_restart_with_a_plan_and_a_report(tmp_path):
    (tmp_path / "m.py").write_text("def f(level, x):\n    return 0.4 * x\ndef g(r, c):\n    return 2.5 + c - r\n")
    path = tmp_path / "study.toml"
    path.write_text(to_toml(study("m.py:f", "m.py:g", rel_tol=0.03, bootstrap=2)))
    whole = run(path)
    run(hpcmlmc.Study.from_file(path, {"method.max_samples": 20_000}), tmp_path / "run.h5")
    resumed = cli_json("run", path, "--out", "run.h5", cwd=tmp_path, ranks=3)
    assert numbers(resumed) == numbers(whole)
    assert resumed["bootstrap_error"] == whole.bootstrap_error

    again = Inline()
    assert numbers(hpcmlmc.run(path, tmp_path / "run.h5", again)) == numbers(whole)
    assert not again.tasks
    cli("report", "run.h5", "--out", "run.html", cwd=tmp_path)
    assert "only more responses can lower it" in (tmp_path / "run.html").read_text()
    plan = cli_json("plan", path, "--ranks", 4, "--pilot", "0.001s", "--workers", 1, cwd=tmp_path)
    assert 0.5 < plan["levels"][0]["solves"] / whole.responses < 2


def panel(method, **model):
    keys = {"elements": [8, 4], "max_level": 0, "output": "factor"} | model
    tables = {"quantity": below(1.0), "method": method}
    return hpcmlmc.Study.from_file(CONFIGS / "panel.toml", {f"model.{k}": v for k, v in keys.items()} | tables)


SCATTER = {"dist": "lognormal", "mean": 1.0, "cv": 0.15}


@pytest.mark.parametrize(
    ("model", "fixed"),
    [
        ({"load": {"Nx": SCATTER | {"mean": 1200.0}}}, {"Nx": 1200.0}),
        ({"load": {"Nx": 1100.0, "Nxy": 400.0}, "load_factor": SCATTER}, {"Nx": 1100.0, "Nxy": 400.0}),
    ],
)
def test_the_panel_against_a_random_load(model, fixed):
    """With the plies fixed the answer is a lognormal's tail, and with them random it is that tail's mean."""
    sigma = np.sqrt(np.log(1 + 0.15**2))
    load, strength = (
        stats.lognorm(sigma, scale=np.exp(-(sigma**2) / 2)),
        panel({"type": "mc", "rel_tol": 0.1}, load=fixed),
    )
    result = run(panel({"type": "separable", "rel_tol": 0.02}, ply_angle_error=0.0, **model))
    assert abs(result.estimate - load.sf(strength._resolved.model.at_mean(0)[0])) < 3 * result.rmse

    random = panel({"type": "separable", "responses": 32, "capacities": 200_000}, **model)
    points = normals(1, "response-0", 0, 32, 9)
    factors = strength._resolved.model.evaluate(0, points[:, :8])
    assert abs((result := run(random)).estimate - load.sf(factors).mean()) < 3 * result.capacity_error
    assert random._resolved.model.evaluate(0, points[:3]) == pytest.approx(
        factors[:3] / load.ppf(stats.norm.cdf(points[:3, 8]))
    )


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({}, "a random applied load"),
        ({"load": {"Nx": SCATTER, "Nxy": SCATTER}}, "model.load_factor"),
        ({"load_factor": SCATTER, "output": "load"}, "model.load_factor has no effect"),
    ],
)
def test_a_panel_that_cannot_be_split_says_what_it_needs(model, message):
    with pytest.raises(ValueError, match=message):
        panel({"type": "separable", "rel_tol": 0.1}, **model)


def many(**keys):
    def limit_state(r, **cheap):
        return 2.5 + 0.09 * sum(cheap.values()) - r

    names = [[f"{side}{i}" for i in range(100)] for side in "xc"]
    return study(lambda level, **x: 0.19**0.5 / 10 * sum(x.values()), limit_state, *names, **keys)


def series(**keys):
    def limit_state(a, b, c, d):
        return np.minimum(3.5 + c - a, 3 + d / 2 - b)

    return study(lambda level, x, y: {"a": x, "b": y}, limit_state, "xy", "cd", **keys)


LIMIT_STATES = {
    "even": (lambda **keys: linear(0.5**0.5, 2.5, **keys), stats.norm.cdf(-2.5)),
    "mostly the response": (lambda **keys: linear(0.95, 2.5, **keys), stats.norm.cdf(-2.5)),
    "mostly the capacity": (lambda **keys: linear(0.2, 3.0, **keys), stats.norm.cdf(-3.0)),
    "skewed": (lambda **keys: linear(0.5, 3.2, **keys), stats.norm.cdf(-3.2)),
    "series": (series, 1 - stats.norm.cdf(3.5 / 2**0.5) * stats.norm.cdf(3 / 1.25**0.5)),
    "200 inputs": (many, stats.norm.cdf(-2.5)),
}


@pytest.mark.validate
@pytest.mark.parametrize("name", LIMIT_STATES)
def test_intervals_cover_the_truth(name):
    make, truth = LIMIT_STATES[name]
    record = known.Record.of(lambda seed: (make(seed=seed, rel_tol=0.2), truth), 100 if name == "200 inputs" else 200)
    print(f"{name}: {record}")
    assert record.coverage >= 0.9
    assert record.error <= 1.1
    assert record.converged == 1
