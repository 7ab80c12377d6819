"""A study that names no method. The benchmark `automatic` measures how good the choices are."""

import numpy as np
import pytest
from scipy.special import ndtr

from hpcmlmc import Study
from hpcmlmc.study.reading import read_toml
from tests.harness import CONFIGS, below, cli, numbers, run, study_of, write_study
from tests.learnable import HARD

MEAN, SLOW = {"type": "mean"}, {"seconds_per_solve": 60.0}


def plane(level, **x):
    return 3 - sum(x.values()) / np.sqrt(len(x))


def open_study(quantity, inputs=2, method=None, **model):
    return study_of(plane, quantity, None, [f"x{i}" for i in range(inputs)], **model) | {"method": method or {}}


def chosen(tables):
    return [each.method.type for each in Study(**tables)._resolved.estimations]


@pytest.mark.parametrize(
    ("tables", "method"),
    [
        (open_study(below(0.0)), "importance"),
        (open_study(below(0.0), 200), "subset"),
        (open_study(below(0.0), **SLOW), "surrogate"),
        (open_study(below(0.0), vectorised=False), "surrogate"),
        (open_study(below(0.0), method={"max_solves": 500}), "surrogate"),
        (open_study(below(0.0), 200, **SLOW), "subset"),
        (open_study(below(0.0), 200, failures={"policy": "skip", "max_share": 0.1}), "mlmc-sr"),
        (open_study(below(0.0), method={"design_points": 2}), "form"),
        (open_study(MEAN), "mlmc"),
        (open_study(MEAN, **SLOW), "surrogate"),
        (open_study(MEAN, 200, **SLOW), "mlmc"),
        (open_study({"type": "sensitivity"}, **SLOW), "surrogate"),
    ],
)
def test_the_choice_follows_the_quantity_the_cost_and_the_budget(tables, method):
    assert chosen(tables) == [method]


@pytest.mark.parametrize(
    ("name", "method"), [("stiffened", "importance"), ("panel", "importance"), ("roof", "control-variates")]
)
def test_the_choice_knows_what_a_model_can_do(name, method):
    study = Study.from_file(
        CONFIGS / f"{name}.toml", {"method": {"rel_tol": read_toml(CONFIGS / f"{name}.toml")["method"]["rel_tol"]}}
    )
    assert study._resolved.methods == method


def test_a_run_says_which_and_why_and_is_that_of_the_named_method():
    tables = open_study(below(0.0), **SLOW)
    result = run({key: value for key, value in tables.items() if key != "method"})
    assert result.method == "surrogate"
    assert "a solve takes about 60 s" in result.method_choice
    assert result.tolerance == pytest.approx(0.1 * result.estimate)
    assert result.interval[0] < ndtr(-3) < result.interval[1]
    assert numbers(result) == numbers(run(tables | {"method": {"type": "surrogate", "rel_tol": 0.1}}))


def test_each_quantity_has_its_own_method_and_tolerance():
    tables = open_study(MEAN) | {
        "quantity": None,
        "quantities": {"mean": MEAN, "failure": below(0.0) | {"rel_tol": 0.2}},
    }
    mean, failure = run(tables).results.values()
    assert (mean.method, failure.method) == ("mlmc", "importance")
    assert (mean.tolerance, failure.tolerance) == pytest.approx((0.01 * mean.estimate, 0.2 * failure.estimate))


def test_sampling_takes_over_where_a_surrogate_ends_short():
    study = HARD["noise"].study(type=None, max_solves=15_000)
    result = run(study)
    assert (result.method, result.converged) == ("importance", True)
    assert "the surrogate could not reach the tolerance" in result.method_choice
    assert result.estimate == pytest.approx(HARD["noise"].truth, abs=3 * result.rmse)


def test_a_study_stays_open_when_it_is_written_out():
    study = Study(**open_study(below(0.0), method={"rel_tol": "5 %"}))
    assert study.to_dict()["method"] == {"type": "auto", "rel_tol": 0.05}
    assert chosen(open_study(below(0.0), method=study.to_dict()["method"])) == ["importance"]


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ({"rel_toll": 0.1}, "method.rel_toll is not a known key. Did you mean rel_tol"),
        ({"rel_tol": 3.0}, "method.rel_tol must be less than 1"),
        ({"batch": 4, "sorm": False}, "method.sorm is a key of no method that takes the keys before it"),
        ({"level": 3}, "method.level is 3, but the model's max_level is 0"),
    ],
)
def test_a_bad_key_is_named(method, message):
    with pytest.raises(ValueError, match=message):
        Study(**open_study(below(0.0), method=method))


def test_check_says_what_would_be_chosen(tmp_path):
    path = write_study(tmp_path, "def f(level, x, y):\n    return x + y\n", method={"abs_tol": 0.1}, **SLOW)
    assert '"surrogate" was chosen, since a solve takes about 60 s' in cli("check", path, cwd=tmp_path).stdout
