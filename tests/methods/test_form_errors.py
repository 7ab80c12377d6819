"""FORM's stated error: its tolerance, its levels, its check, and failed solves. Each truth is a closed form."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import hpcmlmc
from tests import limit_states as states
from tests.biased_levels import FAMILY, BiasedLevels
from tests.challenge import CHALLENGES
from tests.harness import below, cli, cli_json, numbers, run, study_of, write_study
from tests.limit_states import study, tail

FORM = {"type": "form"}


def covers(result, truth):
    return result.interval[0] <= truth <= result.interval[1]


def assert_right(result, truth, tolerance):
    """It has converged to a relative tolerance, and is within three of its stated errors of the truth."""
    assert (result.state, result.tolerance) == ("converged", pytest.approx(tolerance * result.estimate))
    assert result.rmse <= result.tolerance
    assert result.estimate == pytest.approx(truth, abs=3 * result.rmse)


def on_levels(margin, method=FORM, inputs="xy", **model):
    return run(study_of(margin, below(0.0), method, inputs, **({"max_level": 6, "error_ratio": 4.0} | model)))


@pytest.mark.parametrize(("seconds", "tolerance"), [(1e-7, 0.1), (1.0, 0.2)])
def test_with_no_tolerance_given_the_default_one_holds(seconds, tolerance):
    assert_right(run(study(states.linear, 2, seconds=seconds, **FORM)), tail(4.5), tolerance)


def test_a_check_that_cannot_reach_the_default_tolerance_ends_short():
    result = run(study(states.linear, 2, max_samples=200, **FORM))
    assert (result.state, result.rmse > result.tolerance) == ("short", True)
    assert "max_samples" in result.warnings[-1]


def test_a_figure_with_no_error_is_called_unchecked_everywhere(tmp_path):
    path = write_study(tmp_path, "f = lambda level, x, y: 3 - x", quantity=below(0.0), method=FORM | {"verify": False})
    headline, state = cli("run", path, "--workers", 1, cwd=tmp_path).stdout.splitlines()[1:3]
    assert (headline, "UNCHECKED" in state) == ("P(output < 0) = 0.001350, unchecked, about 1 in 740", True)
    data = hpcmlmc.load(tmp_path / "study.h5").to_dict()
    assert (data["converged"], "unchecked" in data["warnings"][0]) == (True, True)
    cli("report", "study.h5", "--out", "report.html", cwd=tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert ('class="state unchecked"' in page, 'class="state converged"' in page) == (True, False)


@pytest.mark.parametrize(("model", "tolerance"), FAMILY)
def test_it_goes_to_the_level_that_its_tolerance_needs(model, tolerance):
    result = run(model.study(rel_tol=tolerance, **FORM))
    assert_right(result, model.probability, tolerance)
    own = run(model.study(level=result.level, verify=False, **FORM)).estimate
    assert own == pytest.approx(model.probability, rel=tolerance)
    wasteful = run(model.study(level=max(result.level - 2, 0), verify=False, **FORM)).estimate
    assert abs(wasteful / model.probability - 1) > tolerance / 2


@pytest.mark.validate
@pytest.mark.parametrize(("model", "tolerance"), FAMILY)
def test_coverage_on_biased_levels(model, tolerance):
    results = [run(model.study(seed, rel_tol=tolerance, **FORM)) for seed in range(200)]
    coverage = np.mean([covers(result, model.probability) for result in results])
    error = np.sqrt(np.mean([(result.estimate / model.probability - 1) ** 2 for result in results]))
    print(f"form {model}: error over tolerance {error / tolerance:.2f}, coverage {coverage}")
    assert (all(result.converged for result in results), coverage >= 0.93, error < tolerance) == (True, True, True)


def test_a_level_that_is_asked_for_is_taken_as_exact():
    result = on_levels(lambda level, x, y: 3 + 0.2 * 4.0**-level - x, FORM | {"level": 1})
    assert (result.estimate, result.warnings) == (pytest.approx(tail(3.05)), ())
    assert [row.level for row in result.levels] == [1]


def test_with_no_check_it_stays_on_its_level_and_warns():
    result = on_levels(lambda level, x, y: 3 + 0.2 * 4.0**-level - x, FORM | {"verify": False})
    assert result.estimate == pytest.approx(tail(3.2))
    assert f"Level 0 is coarse: its probability is about {tail(3) / tail(3.2) - 1:.0%} off" in result.warnings[0]


def test_an_error_that_is_zero_at_the_design_point_is_seen():
    assert_right(on_levels(lambda level, x, y: 3 - x + 0.5 * 4.0**-level * y * y), tail(3), 0.1)


def test_two_first_levels_that_agree_by_chance_are_not_believed():
    assert_right(on_levels(lambda level, x, y: 3 - x + 4.0 ** -max(level, 1)), tail(3), 0.1)


def test_an_input_that_only_finer_levels_have_is_counted():
    class Finer(states.Model):
        max_level, error_ratio = 5, 4.0

        def dimension(self, level):
            return 1 if level == 0 else 2

        def evaluate(self, level, normals):
            return 3.5 - normals[:, 0] - 0.75 * normals[:, 1:].sum(axis=1)

    assert_right(run(study(None, 1, **FORM) | {"model": Finer(None, 1)}), tail(3.5 / 1.25), 0.1)


@pytest.mark.parametrize(("first", "seconds"), [(1, 1e-2), (3, 1e-7)])
def test_a_mode_that_only_finer_levels_have_is_found(first, seconds):
    def margin(level, x, y):
        return np.minimum(3 - x, 2.5 - y) if level >= first else 3 - x

    result = on_levels(margin, FORM | {"rel_tol": 0.1}, seconds_per_solve=seconds)
    assert_right(result, 1 - tail(-3) * tail(-2.5), 0.1)
    assert result.level >= first


def test_it_does_not_stop_on_a_stand_in_level():
    class StandIn(BiasedLevels):
        converges_from = 2

    assert run(StandIn(1e-3, 1e-6).study(**FORM)).level == 2


@pytest.mark.parametrize(
    ("margin", "model", "why"),
    [
        (lambda level, x, y: 3 + 4.0**-level - x, {"max_level": 1}, "Level 1 is the model's finest"),
        (lambda level, x, y: 3 + 4.0**-level - x, {"seconds_per_solve": 100.0}, "give method.rel_tol"),
        (lambda level, x, y: 3 - 0.1 * level - x, {"max_level": 12}, "do not fall"),
        (lambda level, x, y: 3 - x + (np.nan if level else 0), {}, "no finite output"),
    ],
)
def test_a_bias_that_it_cannot_remove_ends_it_short(margin, model, why):
    result = on_levels(margin, **model)
    assert (result.state, result.bias > result.tolerance) == ("short", True)
    assert why in result.warnings[-1]


def test_a_run_over_several_levels_is_the_same_on_more_workers_and_resumes(tmp_path):
    tables = replace(FAMILY[3][0], seconds=1e-2).study(rel_tol=0.2, **FORM)
    first = run(tables, tmp_path / "run.h5", workers=3)
    assert numbers(first) == numbers(run(tables))
    assert run(tables, tmp_path / "run.h5").progress == first.progress


def test_the_check_is_preferred_where_it_is_the_better_figure():
    shaft = CHALLENGES["RP14"]
    result = run(shaft.study(**FORM))
    assert result.sorm_probability == pytest.approx(0.914 * shaft.probability, rel=0.005)
    assert (result.estimate_from, result.estimate) == ("importance sampling", pytest.approx(7.713e-4, rel=0.03))


def test_few_failures_are_counted_though_the_medians_fail():
    bowl = CHALLENGES["RP63"]
    result = run(bowl.study(rel_tol=0.2, **FORM))
    assert result.beta < 0
    assert_right(result, bowl.probability, 0.2)


@pytest.mark.parametrize(
    ("margin", "dimension", "truth"),
    [
        (lambda u: (u * u).sum(axis=1) - 2, 10, stats.chi2.cdf(2, 10)),
        (lambda u: np.abs(u[:, 0] - 0.001) - 0.01, 2, tail(-0.009) - tail(0.011)),
    ],
)
def test_a_small_region_of_failure_around_the_medians(margin, dimension, truth):
    assert_right(run(study(margin, dimension, rel_tol=0.1, **FORM)), truth, 0.1)


def test_a_check_that_sees_no_failure_does_not_converge():
    result = run(study(lambda u: (u * u).sum(axis=1) - 1, 30, rel_tol=0.1, max_samples=8000, **FORM))
    assert (result.state, covers(result, stats.chi2.cdf(1, 30))) == ("short", True)


@pytest.mark.parametrize("name", sorted(set(CHALLENGES) - {"RP63"}))
def test_each_challenge_is_met_or_refused(name):
    result = run(CHALLENGES[name].study(rel_tol=0.1, **FORM))
    if name in ("RP25", "RP77"):  # whose nearest point is a kink, and a jump
        assert (result.state, math.isnan(result.estimate)) == ("short", True)
    else:
        assert_right(result, CHALLENGES[name].probability, 0.1)


@pytest.mark.parametrize("output", [-1.0, np.nan])
def test_a_region_with_no_design_point_is_sampled_too(output):
    """It holds half of the probability, which a short check around the one design point misses on most seeds."""

    def margin(u):
        return np.where(u[:, 1:].sum(axis=1) > 9, output, 3 - u[:, 0])

    for seed in range(4):
        result = run(study(margin, 10, seed, rel_tol=0.2, **FORM) | {"failures": {"policy": "count"}})
        assert_right(result, 1 - tail(-3) ** 2, 0.2)


def unsolved_to_one_side(level, x, y):
    return np.where(y > 3, np.nan, 3 - x)


def under(policy, margin=unsolved_to_one_side, method=FORM, **keys):
    return run(study_of(margin, below(0.0), method, failures={"policy": policy, **keys}))


def test_a_failed_sample_of_the_check_stops_the_run_and_can_be_repeated(tmp_path):
    source = "f = lambda level, x, y: np.where(y > 3, np.nan, 3 - x)"
    path = write_study(tmp_path, source, quantity=below(0.0), method=FORM)
    message = cli("run", path, "--workers", 1, cwd=tmp_path, status=1).stderr
    repeat = message.partition("To repeat that sample alone: hpcmlmc ")[2].split()
    assert "the model returned nan" in message
    assert "nan" in cli(*repeat, cwd=tmp_path, status=1).stderr


def test_failed_samples_are_counted_as_failures_if_the_policy_says_so():
    result = under("count")
    assert_right(result, 1 - tail(-3) ** 2, 0.1)
    assert f"{result.failed_samples:,} samples failed, and were counted as failures" in result.warnings[-1]


def test_skipped_samples_are_part_of_the_error():
    result = under("skip", max_share=0.3)
    assert (result.state, result.estimate) == ("short", pytest.approx(tail(3), rel=0.03))
    assert result.bounds == pytest.approx((tail(3), 2 * tail(3)), rel=0.15)
    assert f"{result.failed_samples:,} samples failed, and were left out" in result.warnings[-1]
    few = under("skip", lambda level, x, y: np.where(y > 4.5, np.nan, 3 - x), max_share=0.3)
    assert (few.converged, few.failed_samples > 0) == (True, True)
    with pytest.raises(RuntimeError, match="max_share"):
        under("skip", max_share=1e-4)


def test_a_model_need_have_no_answer_where_no_probability_lies():
    result = under("stop", lambda level, x, y: np.sqrt(8 - x) - np.sqrt(5))
    assert_right(result, tail(3), 0.1)
    assert (result.failed_samples, result.warnings) == (0, ())


def test_with_no_check_the_failed_points_of_searches_are_reported():
    result = under("count", method=FORM | {"verify": False})
    assert f"The model failed on {result.failed_trial_points} of the points" in result.warnings[-1]


def test_a_failed_solve_at_the_medians_does_not_turn_the_surface_round():
    result = under("count", lambda level, x, y: np.where((x == 0) & (y == 0), np.nan, 3 - x))
    assert (result.beta, result.failed_samples) == (pytest.approx(3.0), 1)


def test_a_plan_forecasts_the_finer_level(tmp_path):
    source = "f = lambda level, x, y: 3 + 4.0**-level - x"
    path = write_study(tmp_path, source, quantity=below(0.0), method=FORM, max_level=6, error_ratio=4.0)
    levels = cli_json("plan", path, "--ranks", 2, "--workers", 1, cwd=tmp_path)["levels"]
    assert max(levels, key=lambda row: row["solves"])["level"] == 3
