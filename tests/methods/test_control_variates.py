"""The truths are the moments of lognormal and normal variables, and the paper's equations written out."""

import re
from itertools import combinations

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize

import hpcmlmc
from hpcmlmc.methods.control_variates.allocation import Allocator
from hpcmlmc.sampling.streams import normals
from tests import known
from tests.challenge import CHALLENGES, indicator_with_control
from tests.harness import Inline, below, cli, cli_json, long, numbers, run, study_of, write_study

SKEWED = stats.lognorm(0.4)
QUICK = {"seconds_per_solve": 1e-9}


def pair(level, x, y):
    return np.exp(0.4 * x) if level else 3 + 2 * np.exp(0.4 * (0.96 * x + 0.28 * y))


def ladder(level, x, y):
    return 10 + x + [0.5 * y, 0.1 * np.sin(3 * y), 0.02 * np.cos(2 * y), 0.0][level]


def study(function=pair, quantity="mean", seed=1, failures=None, model=None, **method):
    model = {"max_level": 1, "cost_ratio": 30.0} | QUICK | (model or {})
    method = {"type": "control-variates", **method}
    return study_of(function, {"type": quantity}, method, seed=seed, failures=failures, **model)


def drawn(fold, levels, count, seed=1):
    x, y = normals(seed, f"fold-{fold}-{'-'.join(map(str, levels))}", 0, count, 2).T
    return np.array([pair(level, x, y) for level in levels])


def test_given_counts_give_equations_23_to_25_and_33():
    result = run(study(samples=48, control_samples=384))
    both, alone = [drawn(fold, (0, 1), 16) for fold in "abc"], [drawn(fold, (0,), 128)[0] for fold in "abc"]
    mean = variance = 0.0
    for k, other in ((0, 1), (1, 2), (2, 0)):
        fitted, own = np.cov(both[other]) / 16, np.cov(both[k]) / 16
        alpha = fitted[0, 1] / (fitted[0, 0] + stats.sem(alone[other]) ** 2)
        mean += (both[k][1].mean() - alpha * (both[k][0].mean() - alone[k].mean())) / 3
        variance += (own[1, 1] - 2 * alpha * own[0, 1] + alpha**2 * (own[0, 0] + stats.sem(alone[k]) ** 2)) / 9
    assert (result.estimate, result.std_error**2) == pytest.approx((mean, variance), rel=1e-11)
    assert result.correlation == pytest.approx(np.corrcoef(np.hstack(both))[0, 1], rel=1e-12)
    assert result.equivalent_analyses == pytest.approx(48 + (48 + 384) / 30)
    assert result.gain == pytest.approx(result.variance / variance / result.equivalent_analyses)
    assert result.gain == pytest.approx(result.saving)
    assert sum(row.mean for row in result.levels) == pytest.approx(result.estimate)
    assert (result.bias, result.discretisation_bias) == (0, "not included: the estimate is that of level 1")


@pytest.mark.parametrize(
    ("quantity", "tolerance", "truth"),
    [("mean", 0.004, SKEWED.mean()), ("variance", 0.03, SKEWED.var()), ("standard-deviation", 0.015, SKEWED.std())],
)
def test_a_tolerance_is_met_with_both_moments(quantity, tolerance, truth):
    result = run(study(quantity=quantity, rel_tol=tolerance))
    assert result.converged
    assert 0.6 * result.tolerance < result.rmse <= result.tolerance
    assert abs(result.estimate - truth) < 3 * result.rmse
    assert result.interval[0] < result.estimate < result.interval[1]
    assert abs(result.mean - SKEWED.mean()) < 3 * result.mean_error
    assert abs(result.variance - SKEWED.var()) < 3 * result.variance_error
    assert result.gain > 1.5


def test_one_control_gains_what_theory_allows():
    rho = np.expm1(0.16 * 0.96) / np.expm1(0.16)
    result = run(study(rel_tol=0.001))
    assert result.gain == pytest.approx(1 / (np.sqrt(1 - rho**2) + rho / np.sqrt(30)) ** 2, rel=0.08)


def test_several_controls_beat_each_one_alone():
    keys = {"function": ladder, "model": {"max_level": 3, "cost_ratio": 10.0}, "abs_tol": 0.002}
    together, alone = run(study(**keys)), [run(study(controls=[level], **keys)) for level in range(3)]
    assert sum(row["used"] for row in together.controls) > 1
    assert together.equivalent_analyses < 0.7 * min(result.equivalent_analyses for result in alone)
    assert abs(together.estimate - 10) < 3 * together.rmse


def test_the_allocation_is_the_optimum_that_a_general_optimiser_finds():
    errors, seconds = np.array([[0.5, 0.1, 0.1], [0, 0.1, 0.02], [0, 0, 0.03], [0, 0, 0]]), [1, 8, 50, 1000]
    covariance = 1 + errors @ errors.T
    groups = [(0, 1, 2, 3), *(group for size in (1, 2, 3) for group in combinations(range(3), size))]
    costs = np.array([sum(seconds[level] for level in group) for group in groups])
    picks = [np.eye(4)[list(group)] for group in groups]
    information = np.array([pick.T @ np.linalg.solve(pick @ covariance @ pick.T, pick) for pick in picks])

    def work(roots):
        return np.linalg.inv(np.tensordot(roots**2 / costs, information, 1))[3, 3] * (roots @ roots)

    design = Allocator((0, 1, 2, 3), 3, covariance, dict(enumerate(seconds)), 1000, 1, 1e-9).best()
    assert design.counts[0] > 1000
    spent = sum(count * costs[groups.index(group)] for group, count in zip(design.groups, design.counts, strict=True))
    assert spent * 1e-9 == pytest.approx(minimize(work, np.ones(len(groups))).fun, rel=0.01)


@pytest.mark.parametrize(
    ("function", "model", "message"),
    [
        (lambda level, x, y: x if level else y, {}, "No control pays"),
        (lambda level, x, y: x if level else 0 * y, {}, "No control pays"),
        (lambda level, x, y: x if level else x + 0.8 * y, {"cost_ratio": 1.5}, "No control pays"),
        (lambda level, x, y: x, {"max_level": 0}, "No level is cheaper"),
    ],
)
def test_plain_sampling_is_fallen_back_on(function, model, message):
    result = run(study(function, model=model, abs_tol=0.02))
    assert result.converged
    assert message in result.warnings[0]
    assert abs(result.estimate) < 3 * result.rmse
    assert result.gain > 0.93


def test_a_control_may_be_finer_offset_reversed_or_exact():
    def function(level, x, y):
        return 1e8 - 1e3 * x if level else x

    result = run(study(function, model={"cost_ratio": 1.0}, level=0, controls=[1], samples=48, control_samples=4800))
    assert result.correlation == pytest.approx(-1)
    assert result.std_error == pytest.approx(4800**-0.5, rel=0.05)
    assert abs(result.estimate) < 3 * result.rmse


def test_a_rare_difference_between_levels_is_waited_for():
    result = run(study(lambda level, x, y: x + 10.0 * level * (y > 2.3), seed=2, abs_tol=0.02))
    assert not any((normals(2, f"fold-{fold}-0-1", 0, 8, 2)[:, 1] > 2.3).any() for fold in "abc")
    assert abs(result.estimate - 10 * stats.norm.sf(2.3)) < 3 * result.rmse


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (study(rel_tol=1e-4, max_samples=2000), "budget of 2,000"),
        (study(rel_tol=1e-4, max_samples=24), "budget of 24"),
        (study(rel_tol=1e-8), "would take about"),
        (study(rel_tol=1e-4, samples=24, control_samples=48), "out of reach"),
        (study(lambda level, x, y: 0 * x, model={"seconds_per_solve": 0.1}, abs_tol=0.1), "same in every.*gave up"),
        (study(lambda level, x, y: x, model={"seconds_per_solve": 1.0, "max_level": 0}, rel_tol=0.1), "from zero"),
    ],
)
def test_a_tolerance_that_is_out_of_reach_is_reported(keys, message):
    result = run(keys)
    assert result.state == "short"
    assert re.search(message, result.warnings[0])
    assert sum(row["samples"] for row in result.groups) <= keys["method"].get("max_samples", np.inf)


def test_failed_samples_follow_the_policy():
    def function(level, x, y):
        return np.where(level * y > 1.7, np.nan, x + 0.1 * (1 - level) * np.cos(5 * y))

    with pytest.raises(RuntimeError, match=r"Sample fold-\w-0-1:\d+ on level 1 failed"):
        run(study(function, abs_tol=0.005))
    result = run(study(function, failures={"policy": "skip", "max_share": 0.1}, abs_tol=0.005))
    solves = result.levels[1].solves - 1  # less the nominal one
    assert result.groups[0]["samples"] == solves - result.failed_samples < solves
    assert abs(result.estimate) < 3 * result.rmse
    assert "The controls stand in for the samples that were left out" in result.warnings[0]


@pytest.mark.parametrize(("seeds", "fewest"), [(12, 10), long(100, 90)])
def test_a_change_of_mode_that_only_the_target_has_is_covered(seeds, fewest):
    """One sample in ten is cut off. The mean of min(x, a) is a Φ(−a) − φ(a)."""
    truth, covered = 1.3 * stats.norm.sf(1.3) - stats.norm.pdf(1.3), 0
    for seed in range(seeds):
        tables = study(lambda level, x, y: np.minimum(x, 1.3) if level else x + 0.01 * y, abs_tol=0.02)
        low, high = run(tables | {"seed": seed}).interval
        covered += low <= truth <= high
    assert covered >= fewest


def test_measured_costs_overrule_declared_ones():
    keys = {"model": {"cost_ratio": 1000.0, "seconds_per_solve": 1e-7}, "rel_tol": 0.01}
    assert run(study(**keys)).controls[0]["times_cheaper"] == pytest.approx(1000)
    assert run(study(cost="measured", **keys)).controls[0]["times_cheaper"] < 300


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (study(), "method.rel_tol is missing"),
        (study(samples=30, rel_tol=0.1), "method.control_samples is missing"),
        (study(samples=9, control_samples=30), "method.samples must be greater than or equal to 12"),
        (study(samples=30, control_samples=30, level=0), "method.controls is missing"),
        (study(rel_tol=0.1, controls=[1]), "not level 1, which is estimated"),
        (study(rel_tol=0.1, controls=[0, 0]), "each level once"),
        (study(rel_tol=0.1, controls=[2]), "method.controls has 2"),
        (study(rel_tol=0.1, max_samples=10), "method.max_samples must be at least"),
        (study(rel_tol=0.1, model={"seconds_per_solve": 1.0}), "method.level is missing. Choose from 0 to 1"),
        (study(rel_tol=0.1) | {"quantity": below(0.0)}, '"mean" or "variance"'),
    ],
)
def test_bad_input_names_its_key(keys, message):
    with pytest.raises(ValueError, match=message):
        hpcmlmc.Study(**keys)


@pytest.mark.validate
def test_the_same_bits_under_mpi_and_after_a_restart_with_a_plan_and_a_report(tmp_path):
    source = "def f(level, x, y):\n    return 5 + x + y / 2 / 3**level"
    path = write_study(
        tmp_path, source, method={"type": "control-variates", "abs_tol": 0.004}, max_level=2, cost_ratio=20.0
    )
    whole = run(path)
    run(hpcmlmc.Study.from_file(path, {"method.max_samples": 2000}), tmp_path / "run.h5")
    resumed = cli_json("run", path, "--out", "run.h5", cwd=tmp_path, ranks=3)
    assert numbers(resumed) == numbers(whole)
    assert (resumed["variance"], resumed["variance_error"]) == (whole.variance, whole.variance_error)

    again = Inline()
    assert numbers(hpcmlmc.run(path, tmp_path / "run.h5", again)) == numbers(whole)
    assert not again.tasks
    cli("report", "run.h5", "--out", "run.html", cwd=tmp_path)
    assert "The thinner the cloud" in (tmp_path / "run.html").read_text()
    plan = cli_json("plan", path, "--ranks", 4, "--pilot", "0.001s", "--workers", 1, cwd=tmp_path)
    planned = sum(row["solves"] * 20.0 ** (row["level"] - 2) for row in plan["levels"])
    assert 0.5 < planned / whole.equivalent_analyses < 2


@pytest.mark.validate
def test_both_estimates_are_unbiased_and_state_their_variances_over_many_seeds():
    results = [run(study(seed=seed, samples=144, control_samples=768)) for seed in range(500)]
    for name, truth in (("mean", SKEWED.mean()), ("variance", SKEWED.var())):
        values, errors = np.array([(r.details[name], r.details[f"{name}_error"]) for r in results]).T
        off, stated = (values.mean() - truth) / stats.sem(values), (errors**2).mean() / values.var()
        print(f"{name}: {off:+.2f} standard errors off, stated over real variance {stated:.3f}")
        assert abs(off) < 3
        assert stated == pytest.approx(1, abs=0.1)


TO_A_TOLERANCE = {
    "mean": ({"rel_tol": 0.01}, SKEWED.mean()),
    "mean, few solves": ({"rel_tol": 0.03}, SKEWED.mean()),
    "variance": ({"quantity": "variance", "rel_tol": 0.06}, SKEWED.var()),
    "three controls": ({"function": ladder, "model": {"max_level": 3, "cost_ratio": 10.0}, "abs_tol": 0.01}, 10.0),
}


@pytest.mark.validate
@pytest.mark.parametrize("name", TO_A_TOLERANCE)
def test_intervals_cover_the_truth(name):
    keys, truth = TO_A_TOLERANCE[name]
    record = known.Record.of(lambda seed: (study(seed=seed, **keys), truth), 200)
    print(f"{name}: {record}")
    assert record.coverage >= 0.92
    assert record.error <= 1.1
    assert record.converged == 1


@pytest.mark.parametrize("seed", [5, 16])
def test_controls_that_have_missed_a_rare_value_are_not_taken_to_know_their_mean(seed):
    """With these seeds, the first samples of the control alone are all zero."""
    case = CHALLENGES["four-branch"]
    tables = case.study(seed, type="control-variates", rel_tol=0.1, max_samples=10**6) | {"quantity": {"type": "mean"}}
    tables["model"] |= {"function": indicator_with_control("four-branch"), "max_level": 1, "cost_ratio": 100.0}
    result = run(tables)
    assert result.converged
    assert result.estimate == pytest.approx(case.probability, rel=0.3)
