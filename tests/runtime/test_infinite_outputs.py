"""An infinite output lies on one side of every threshold, and is no failed solve. The truths are closed forms."""

import csv
import io
import re

import numpy as np
import pytest
from scipy import integrate, stats

import hpcmlmc
from hpcmlmc import Study
from hpcmlmc.methods.multilevel.convergence_test import convergence_test
from hpcmlmc.report import export, figures
from hpcmlmc.runtime.executors.pool import Pool
from hpcmlmc.runtime.solves.table import SolveTable
from hpcmlmc.runtime.storage.loading import read_record
from hpcmlmc.runtime.storage.runfile import RunFile
from hpcmlmc.study.running import RunSegment, execute
from hpcmlmc.study.solving import solve
from tests.harness import CONFIGS, NORMAL, Inline, below, cli, cli_json, long, numbers, run, study_of, write_study

POLICIES = [{}, {"policy": "skip", "max_share": 0.9}]


def endless(level, x, y):
    """The upper 16% are infinite."""
    return np.where(x > 1, np.inf, x + 0.1 * y * 4.0**-level)


def mirrored(level, x, y):
    return -endless(level, x, y)


def levelled(function, quantity, method="mlmc", **keys):
    return study_of(function, quantity, {"type": method, "abs_tol": 0.03}, max_level=4, error_ratio=4.0, **keys)


def assert_right(result, truth):
    assert (result.converged, result.failed_samples) == (True, 0)
    assert result.estimate == pytest.approx(truth, abs=3.5 * result.rmse)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("method", ["mc", "mlmc", "control-variates"])
@pytest.mark.parametrize("quantity", ["mean", "variance", "standard-deviation"])
def test_an_average_stops_at_an_infinite_output_and_names_its_sample(quantity, method, policy, tmp_path):
    study = Study(**levelled(endless, {"type": quantity}, method, failures=policy))
    with pytest.raises(RuntimeError, match="returned inf, so its output has no finite mean") as caught:
        run(study, tmp_path / "run.h5")
    address = re.search(r"--sample (\S+)", str(caught.value))[1]
    assert solve(study, address=address, run=tmp_path / "run.h5")["value"] == np.inf


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("method", ["mc", "mlmc"])
@pytest.mark.parametrize(
    ("function", "quantity", "truth"),
    [
        (endless, {"type": "quantile", "probability": 0.1}, stats.norm.ppf(0.1)),
        (endless, {"type": "quantile", "probability": 0.8}, stats.norm.ppf(0.8)),
        (mirrored, {"type": "quantile", "probability": 0.3}, stats.norm.ppf(0.3)),
        (endless, {"type": "cdf", "between": [0.1, 0.75]}, 0.0),
        (endless, {"type": "expected-shortfall", "probability": 0.5}, -2 * stats.norm.pdf(0)),
        (mirrored, {"type": "expected-shortfall", "probability": 0.5, "tail": "upper"}, 2 * stats.norm.pdf(0)),
    ],
)
def test_order_statistics_rank_infinite_outputs(function, quantity, truth, method, policy):
    """Leaving them out would move each of these by at least 0.09, which is three tolerances."""
    assert_right(run(levelled(function, quantity, method, failures=policy)), truth)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(
    ("function", "quantity"),
    [
        (endless, {"type": "quantile", "probability": 0.9}),
        (endless, {"type": "quantile", "probability": 0.85}),
        (mirrored, {"type": "quantile", "probability": 0.1}),
        (endless, {"type": "cdf"}),
        (mirrored, {"type": "expected-shortfall", "probability": 0.5}),
        (endless, {"type": "expected-shortfall", "probability": 0.5, "tail": "upper"}),
        (endless, {"type": "expected-shortfall", "probability": 0.9}),
    ],
)
def test_an_infinite_order_statistic_is_refused(function, quantity, policy, tmp_path):
    with pytest.raises(RuntimeError, match=r"quantity is infinite on level \d: .* first for level-\d:\d+"):
        run(levelled(function, quantity, failures=policy), tmp_path / "run.h5")
    assert hpcmlmc.load(tmp_path / "run.h5").state == "failed"


def test_a_quantile_at_the_edge_of_the_infinite_outputs_does_not_converge():
    quantity = {"type": "quantile", "probability": stats.norm.cdf(1)}
    result = run(study_of(endless, quantity, {"type": "mc", "abs_tol": 0.05, "max_samples": 20_000}))
    assert not result.converged
    assert any("may be infinite" in warning for warning in result.warnings)


def separable(function, limit_state, quantity, failures=None):
    keys = {"type": "separable", "limit_state": limit_state, "cheap_inputs": {"load": NORMAL}}
    return study_of(function, quantity, {"type": "separable", "rel_tol": 0.03}, failures=failures, **keys)


@pytest.mark.parametrize("policy", [{}, {"policy": "count"}])
@pytest.mark.parametrize("side", ["below", "above"])
@pytest.mark.parametrize("infinite", ["response", "limit state"])
def test_separable_sampling_gives_infinities_their_side(infinite, side, policy):
    if infinite == "response":
        functions = (lambda level, x, y: np.where(x > 1, np.inf, x)), (lambda strength, load: strength - load)
    else:
        functions = (lambda level, x, y: x), (lambda strength, load: np.where(strength > 1, np.inf, strength - load))
    lower = integrate.quad(lambda x: stats.norm.pdf(x) * stats.norm.sf(x), -9, 1)[0]
    result = run(separable(*functions, {"type": "probability", side: 0.0}, policy))
    assert_right(result, lower if side == "below" else 1 - lower)


@pytest.mark.parametrize("side", ["response", "capacity"])
@pytest.mark.parametrize("policy", [{"policy": "count"}, {"policy": "skip", "max_share": 0.3}])
def test_separable_sampling_reports_failed_solves_on_either_side(side, policy):
    def response(level, x, y):
        return np.where((y > 1.5) & (side == "response"), np.nan, x)

    def margin(strength, load):
        return np.where((load > 1.5) & (side == "capacity"), np.nan, strength - load)

    result = run(separable(response, margin, below(0.0), policy))
    assert result.failed_samples > 0
    assert any(f"{result.failed_samples:,} samples failed" in warning for warning in result.warnings)


@pytest.mark.parametrize("method", [long({"type": "mc"}), {"type": "separable"}])
def test_a_panel_in_tension_does_not_fail(method):
    keys = {"elements": [16, 12], "max_level": 0, "output": "factor", "ply_angle_error": 0.0}
    keys = {f"model.{key}": value for key, value in keys.items()} | {"quantity": below(1.0)}
    capacity = solve(Study.from_file(CONFIGS / "panel.toml", keys))["value"]
    keys |= {"model.load.Nx": {"dist": "normal", "mean": 700.0, "std": 700.0}, "method": method | {"rel_tol": 0.08}}
    assert_right(run(Study.from_file(CONFIGS / "panel.toml", keys)), stats.norm.sf(capacity, 700, 700))


def test_structures_that_cannot_fail_have_an_infinite_output():
    keys = {"model.load.Nx": {"dist": "normal", "mean": 1.0, "std": 1.0}, "model.elements": [8, 4]}
    for name in ("panel", "panel-field"):
        model = Study.from_file(CONFIGS / f"{name}.toml", keys)._resolved.model
        normals = np.zeros((2, model.dimension(0)))
        normals[1, model.inputs.labels.index("Nx")] = -2
        assert np.isposinf(model.evaluate(0, normals)).tolist() == [False, True]
    straight = Study.from_file(CONFIGS / "cosserat.toml", {"model.misalignment": 0.0, "model.nu": 0.0})
    assert solve(straight)["value"] == np.inf


def test_solve_and_check_print_an_infinity_with_its_sign(tmp_path):
    study = write_study(tmp_path, "def f(level, x, y):\n    return np.full(len(x), -np.inf)")
    assert cli("solve", study, cwd=tmp_path).stdout.startswith("-inf ")
    assert cli_json("solve", study, cwd=tmp_path)["value"] == "-Infinity"
    assert cli_json("check", study, cwd=tmp_path)["solve"]["value"] == "-Infinity"


def test_the_run_file_the_export_and_the_report_keep_infinite_outputs(tmp_path):
    def both(level, x, y):
        return np.where(np.abs(x) > 1, x * np.inf, x)

    study = study_of(both, {"type": "quantile", "probability": 0.5}, {"type": "mc", "abs_tol": 0.02})
    assert numbers(run(study, tmp_path / "run.h5")) == numbers(run(study, tmp_path / "run.h5"))
    record = read_record(tmp_path / "run.h5")
    rows = csv.DictReader(io.StringIO(export.files(record, None)["samples.csv"].decode()))
    outputs = np.array([float(row["output"]) for row in rows])
    assert [np.isneginf(outputs).mean(), np.isposinf(outputs).mean()] == pytest.approx([0.159] * 2, abs=0.03)
    drawn = figures.distribution(record)
    x, share = drawn.figure.axes[1].lines[0].get_data()
    assert share == pytest.approx(stats.norm.cdf(x), abs=0.04)
    assert f"{np.isinf(outputs).sum()} are infinite" in drawn.caption


def test_an_older_run_file_has_its_failed_solves_solved_again(tmp_path):
    """Such a file is made by a model that fails at first, where it later gives an infinity."""

    def function(level, x, y):
        return np.where(x > 2.5, np.inf if (tmp_path / "later").exists() else np.nan, x)

    path = tmp_path / "run.h5"
    study = study_of(function, below(-2.0), {"type": "mc", "rel_tol": 0.1}, failures={"policy": "count"})
    before = run(study, path)
    (tmp_path / "later").touch()
    assert run(study, path).failed_samples == before.failed_samples > 0
    record = read_record(path)
    del record.artifacts["output"]["keeps_infinities"]
    record.solves = SolveTable()  # since such a file kept no solves
    RunFile(path).write(record)
    assert numbers(run(study, path)) == numbers(run(study)) != numbers(before)


def test_the_convergence_test_says_that_it_leaves_infinite_outputs_out():
    study = Study(**levelled(endless, below(0.0)))

    def method(estimation, runner):
        return hpcmlmc.Result(details=convergence_test(estimation.problem, runner, 2, 1024))

    (warning,) = [
        w for w in execute(study, Pool(Inline()), RunSegment(), method).result.details["warnings"] if "infinite" in w
    ]
    assert int(warning.split()[0]) == pytest.approx(3 * 1024 * stats.norm.sf(1), rel=0.15)


def test_a_quantile_of_outputs_that_are_all_infinite_is_refused():
    with pytest.raises(RuntimeError, match="infinite"):
        run(study_of(lambda level, x, y: x + np.inf, {"type": "quantile", "probability": 0.1}))
