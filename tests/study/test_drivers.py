"""What drives failure. The truths are α² on a plane, and the moments of truncated normals elsewhere."""

import numpy as np
import pytest
from scipy.stats import norm, truncnorm

from hpcmlmc import Study
from hpcmlmc.methods.quantities import Probability
from hpcmlmc.runtime.failing_samples import thinned
from hpcmlmc.runtime.result import StandIns
from hpcmlmc.study.drivers.failures import failures_of
from hpcmlmc.study.drivers.shares import shares_of
from tests.harness import NORMAL, below, cli_json, run, study_of, write_study

KEYS = "reliability_index", "drivers", "drivers_from", "typical_failure", "typical_failure_from", "nominal_values"
SAMPLING = ["mc", "mlmc", "mlmc-sr", "importance", "subset", "form", "surrogate"]


def plane(level, x, y, z):
    return 2.5 - 0.8 * x + 0.6 * y


def beyond_plane(alpha, beta, count, random):
    """Exact samples of the normals, given that α·u > β."""
    u = random.standard_normal((count, len(alpha)))
    return u + np.outer(truncnorm.rvs(beta, np.inf, size=count, random_state=random) - u @ alpha, alpha)


def shares(normals, groups):
    return shares_of(normals, np.ones(len(normals)), np.arange(len(normals)), [np.array(g) for g in groups])


def by_input(result):
    return {row["input"]: row for row in result.drivers}


def typical(result):
    return {row["input"]: row["value"] for row in result.typical_failure}


def assert_shares(result, truth):
    for name, share in truth.items():
        row = by_input(result)[name]
        assert row["share"] == pytest.approx(share, abs=3.5 * (row["share_error"] or 0) + 1e-4), name
        assert (row["share_error"] or 0) < 0.06


@pytest.mark.parametrize("method", SAMPLING)
def test_on_a_plane_every_method_gives_alpha_squared_and_a_point_that_fails(method):
    levels = {"max_level": 2, "error_ratio": 4.0} if "ml" in method else {}
    function = (lambda level, x, y, z: plane(level, x, y, z) + 0.02 / 4**level) if levels else plane
    result = run(study_of(function, below(0.0), {"type": method, "rel_tol": 0.1}, "xyz", **levels))
    assert_shares(result, {"x": 0.64, "y": 0.36, "z": 0.0})
    assert [(row["input"], row["side"]) for row in result.drivers] == [("x", "high"), ("y", "low"), ("z", None)]
    assert plane(0, **typical(result)) < 0
    assert result.reliability_index == pytest.approx(norm.isf(result.estimate))
    assert result.reliability_interval == pytest.approx(norm.isf(result.interval[::-1]))


@pytest.mark.parametrize("method", ["mc", "subset", "form"])
def test_an_input_that_fails_either_way_is_seen_and_the_typical_failure_is_in_one_region(method):
    """Failure is |x| > 2.5. The mean of the failures is the origin, which is safe."""
    result = run(study_of(lambda level, x, y: 2.5 - np.abs(x), below(0.0), {"type": method, "rel_tol": 0.1}))
    assert_shares(result, {"x": 1.0, "y": 0.0})
    assert by_input(result)["x"]["side"] == "either"
    assert abs(typical(result)["x"]) > 2.5


@pytest.mark.parametrize("join", ["any", "all"])
def test_several_conditions(join):
    x, y = (2.0, 2.4) if join == "any" else (1.6, 0.8)
    quantity = {"type": "probability", join: [{"output": "a", "above": x}, {"output": "b", "below": -y}]}
    result = run(study_of(lambda level, x, y: {"a": x, "b": y}, quantity, {"type": "mc", "rel_tol": 0.05}))

    def distance(own, other):
        """Return m² + max(variance − 1, 0) of one normal."""
        if join == "all":
            return (norm.pdf(own) / norm.sf(own)) ** 2
        mean = norm.pdf(own) * norm.cdf(other) / (1 - norm.cdf(own) * norm.cdf(other))
        return mean**2 + max(own * mean - mean**2, 0.0)

    share = distance(x, y) / (distance(x, y) + distance(y, x))
    assert_shares(result, {"x": share, "y": 1 - share})
    assert {"any": any, "all": all}[join]([typical(result)["x"] > x, typical(result)["y"] < -y])


def test_separable_monte_carlo():
    model = {
        "type": "separable",
        "function": lambda level, x: 0.8 * x,
        "limit_state": lambda response, y: 2.5 - response + 0.6 * y,
        "inputs": {"x": NORMAL},
        "cheap_inputs": {"y": NORMAL},
    }
    result = run({"model": model, "quantity": below(0.0), "method": {"type": "separable", "rel_tol": 0.08}})
    assert_shares(result, {"x": 0.64, "y": 0.36})
    assert plane(0, z=0, **typical(result)) < 0


def test_a_correlated_pair_is_one_input_and_values_are_in_the_users_units():
    """The sum a + b has a variance of 3, and c one of 1."""
    study = study_of(lambda level, a, b, c: 10_004 - a - b - c, below(0.0), {"type": "mc", "rel_tol": 0.05}, "ab")
    study["model"]["inputs"]["c"] = {"dist": "normal", "mean": "10 GPa", "std": "1 MPa"}
    study["model"]["copula"] = {"inputs": ["a", "b"], "matrix": [[1, 0.5], [0.5, 1]]}
    result = run(study)
    assert_shares(result, {"a + b": 0.75, "c": 0.25})
    assert sum(typical(result).values()) > 10_004
    assert [(row["driver"], row["unit"]) for row in result.typical_failure] == [("a + b", "")] * 2 + [("c", "MPa")]


def test_too_few_failures_are_said_to_be_too_few():
    few, none = (
        run(study_of(plane, below(t), {"type": "mc", "rel_tol": 0.01, "max_solves": 600}, "xyz")) for t in (0.0, -5.0)
    )
    assert few.drivers == none.drivers == []
    assert (
        f"it takes 10 failures to tell, and the run has {round(few.estimate * few.levels[0].samples)} "
        in few.drivers_from
    )
    assert plane(0, **typical(few)) < 0
    assert "no sample that fails" in none.drivers_from
    assert "typical_failure" not in none.details
    assert none.reliability_index is None


def test_a_coarse_level_that_fails_in_another_way_does_not_decide():
    def function(level, x, y):
        return 2 - y + 0.01 / 4**level if level else 1 - x

    method = {"type": "mlmc", "rel_tol": 0.15}
    assert by_input(run(study_of(function, below(0.0), method, max_level=3, error_ratio=4.0)))["y"]["share"] > 0.9


def test_the_drivers_are_the_same_on_any_ranks_and_after_a_restart(tmp_path):
    source = "def f(level, x, y): return 2 - 0.8 * x + 0.6 * np.abs(y) + 0.1 / 4**level"
    method = {"type": "mlmc-sr", "rel_tol": 0.04}
    study = write_study(tmp_path, source, quantity=below(0.0), method=method, max_level=3, error_ratio=4.0)
    fresh = run(study).to_dict()
    run(Study.from_file(study, {"method.rel_tol": 0.1}), tmp_path / "study.h5")
    resumed = cli_json("run", study, cwd=tmp_path, ranks=3)
    assert fresh["drivers"]
    assert [resumed[key] for key in KEYS] == [fresh[key] for key in KEYS]


def test_the_list_of_failures_does_not_depend_on_how_a_stream_was_cut():
    rows = np.arange(0.0, 20_000, 3)[:, None] * np.ones(3)
    whole = thinned(rows)
    assert len(whole) < len(rows) / 3
    assert np.array_equal(whole, thinned(np.vstack([thinned(part) for part in np.array_split(rows, 7)])))


def test_weighted_stand_ins_count_by_their_weights():
    """They are drawn around the wrong point, so without their weights y would get a share."""
    normals = np.random.default_rng(1).standard_normal((8000, 2)) + np.array([3.0, 0.7])
    weights = np.exp(-(normals @ [3.0, 0.7]))
    failures = failures_of(None, Probability(above=3.0), StandIns(normals, normals[:, 0], weights))
    assert shares_of(failures.normals, failures.weights, failures.clusters, [[0], [1]]).share[1] == 0
    assert shares(failures.normals, [[0], [1]]).share[1] > 0.02


@pytest.mark.parametrize("count", [15, 200])
def test_a_field_gets_no_share_from_noise(count):
    """The plain squared mean would give it 1000 / count beside the scalar's 11."""
    random, alpha = np.random.default_rng(2), np.eye(1001)[0]
    found = [shares(beyond_plane(alpha, 3.0, count, random), [[0], range(1, 1001)]) for _ in range(10)]
    assert sum(each.share[1] > 0 for each in found) == 0


def field_case(count, random, *, is_two_sided):
    """A scalar, and a direction in a field of 1,000 normals, matter alike."""
    normals = beyond_plane(np.r_[1, np.full(1000, 1000**-0.5)] / 2**0.5, 3.0, count, random)
    mean = norm.pdf(3) / norm.sf(3)
    if not is_two_sided:
        return shares(normals, [[0], range(1, 1001)]), 0.5
    normals[:, 1:] *= random.choice([-1, 1], (count, 1))
    return shares(normals, [[0], range(1, 1001)]), 3 / (3 + mean)


@pytest.mark.parametrize("is_two_sided", [False, True])
def test_a_field_that_matters_gets_its_share(is_two_sided):
    found, truth = field_case(1000, np.random.default_rng(3), is_two_sided=is_two_sided)
    assert found.share[1] == pytest.approx(truth, abs=3 * found.error[1])
    assert found.error[1] < 0.15


def test_many_small_inputs_keep_their_share_together():
    normals = beyond_plane(np.r_[0.5**0.5, np.full(200, 0.05)], 3.0, 100, np.random.default_rng(4))
    found = shares(normals, np.arange(201)[:, None])
    assert found.share[0] == pytest.approx(0.5, abs=3 * found.error[0])
    assert found.error[0] < 0.05
    assert found.rest > 0.4


@pytest.mark.validate
@pytest.mark.parametrize("method", ["mc", "importance", "subset"])
def test_the_errors_of_the_shares_cover_the_truth(method):
    covered = 0
    for seed in range(100):
        row = by_input(run(study_of(plane, below(0.0), {"type": method, "rel_tol": 0.15}, "xyz", seed)))["x"]
        covered += abs(row["share"] - 0.64) <= 1.96 * row["share_error"]
    assert covered >= 88
