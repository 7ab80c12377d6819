"""What a surrogate starts and restarts from. The model counts its calls, and the truths are its closed forms."""

import csv

import numpy as np
import pytest
from scipy.special import ndtr

import hpcmlmc
from hpcmlmc import Study
from hpcmlmc.methods.surrogate.kriging import Kriging
from tests import counting
from tests.counting import calls_of
from tests.harness import Inline, below, cli, cli_json, numbers, run, write_study

RESERVE = {"type": "probability"} | counting.low_reserve(3.0)
TRUTH = ndtr(-3)
EXACT = {"max_level": 0, "error_ratio": None}


def limit(level, x, y):
    found = counting.two_outputs(30, x, y)
    return found | {"reserve": found["reserve"] + 0.2 * np.sin(2 * y) * np.sin(x - 3)}


def study(quantity=RESERVE, **method):
    return counting.study({"type": "surrogate"} | method, function=limit, model=EXACT, quantity=quantity)


class Interrupted(Inline):
    def __init__(self, calls):
        super().__init__()
        self.calls = calls

    def submit(self, function, /, *args):
        if len(counting.CALLS) >= self.calls:
            raise RuntimeError("The workers are gone.")
        return super().submit(function, *args)


def test_a_restart_repeats_no_solve_even_if_its_fits_round_differently(tmp_path, monkeypatch):
    def interrupted():
        with pytest.raises(RuntimeError, match="workers are gone"):
            hpcmlmc.run(study(), tmp_path / "run.h5", Interrupted(30))

    _, before = calls_of(interrupted)
    fitted = Kriging.fitted
    monkeypatch.setattr(Kriging, "fitted", lambda x, values, *rest: fitted(x, values * (1 + 1e-6 * x[:, 0]), *rest))
    result, after = calls_of(lambda: run(study(), tmp_path / "run.h5"))
    assert result.converged
    assert len(before) >= 30
    assert len(before) + len(after) == len({*before, *after}) == result.levels[0].solves
    again, calls = calls_of(lambda: run(study(), tmp_path / "run.h5"))
    assert (numbers(again), calls) == (numbers(result), [])


def test_a_larger_budget_pays_only_for_the_difference(tmp_path):
    first, before = calls_of(lambda: run(study(rel_tol=1e-3, max_solves=50), tmp_path / "run.h5"))
    second, after = calls_of(lambda: run(study(rel_tol=1e-3, max_solves=90), tmp_path / "run.h5"))
    assert not first.converged
    assert second.kept_solves_used == len(before)
    assert len(before) < len(before) + len(after) <= 90
    assert second.rmse < first.rmse


def test_it_starts_from_the_solves_of_another_method_and_quantity(tmp_path):
    mean = {"type": "mean", "output": "strain"}
    run(study(mean, type="mc", max_samples=400), tmp_path / "run.h5")
    result, calls = calls_of(lambda: run(study(), tmp_path / "run.h5"))
    assert result.kept_solves_used == 256
    assert result.converged
    assert result.interval[0] < TRUTH < result.interval[1]
    assert len(calls) < len(calls_of(lambda: run(study()))[1])


def test_the_quantities_of_a_study_share_their_solves():
    tables = counting.study({"type": "surrogate", "max_solves": 200}, function=limit, model=EXACT)
    result, calls = calls_of(
        lambda: run(tables | {"quantities": {"failure": RESERVE, "mean": {"type": "mean", "output": "reserve"}}})
    )
    assert result.converged
    assert result.results["mean"].kept_solves_used == result.results["failure"].levels[0].solves
    assert len(calls) == result.levels[0].solves


def write_runs(path, rows=60, change=lambda columns: columns):
    x, y = 2 * np.random.default_rng(0).standard_normal((2, rows))
    columns = change({"run": np.arange(rows), "x": x, "y": y} | limit(0, x, y))
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(
            [columns, *zip(*([f"{value:.6g}" for value in each] for each in columns.values()), strict=True)]
        )
    return str(path)


def test_it_starts_from_a_file_of_earlier_runs(tmp_path):
    keys = study(start_from=write_runs(tmp_path / "runs.csv"))
    result, calls = calls_of(lambda: run(keys))
    assert (result.converged, result.earlier_runs_used) == (True, 60)
    assert result.interval[0] < TRUTH < result.interval[1]
    assert len(calls) == result.levels[0].solves < len(calls_of(lambda: run(study()))[1])


def test_a_file_from_another_model_is_refused_after_a_few_solves(tmp_path):
    path = write_runs(tmp_path / "runs.csv", change=lambda columns: columns | {"reserve": 1.05 * columns["reserve"]})
    counting.CALLS.clear()
    with pytest.raises(ValueError, match=r"line \d+ of \S+runs.csv has reserve = \S+, and the model gives"):
        run(study(start_from=path))
    assert len(counting.CALLS) <= 5


@pytest.mark.parametrize(
    ("change", "model", "message"),
    [
        (lambda columns: {key: columns[key] for key in ("x", "reserve")}, EXACT, "no column of numbers called 'y'"),
        (lambda columns: columns | {"x": 1000 * columns["x"]}, EXACT, "Are the units the same"),
        (lambda columns: columns, {}, 'needs a column "level"'),
        (lambda columns: columns | {"level": 9 + 0 * columns["x"]}, {}, "no whole row on the levels"),
    ],
)
def test_an_unfit_file_is_refused_before_any_solve(tmp_path, change, model, message):
    method = {"type": "surrogate", "start_from": write_runs(tmp_path / "runs.csv", change=change)}
    with pytest.raises(ValueError, match=f"method.start_from cannot be used: .*{message}"):
        Study(**counting.study(method, model=model, quantity=RESERVE))


def test_runs_on_a_fine_level_alone_are_used(tmp_path):
    def on_level_2(columns):
        return columns | counting.two_outputs(2, columns["x"], columns["y"]) | {"level": 2 + 0 * columns["x"]}

    method = {"type": "surrogate", "start_from": write_runs(tmp_path / "runs.csv", 30, on_level_2)}
    result = run(counting.study(method, quantity=RESERVE))
    assert result.converged
    assert result.interval[0] < TRUTH < result.interval[1]
    assert result.levels[2].samples >= 30 > result.levels[2].solves


def test_the_command_gives_one_answer_on_any_ranks_and_its_export_starts_another_run(tmp_path):
    source = "def f(level, x, y):\n    return 3 - x + 0.2 * np.sin(2 * y) * np.sin(x - 3)\n"
    path = write_study(tmp_path, source, quantity=below(0.0), method={"type": "surrogate", "batch": 6})
    result = cli_json("run", path, cwd=tmp_path, ranks=3)
    assert numbers(result) == numbers(run(path))
    assert result["levels"][0]["solves"] % 6 == 0
    assert {"surrogate-checks", "surrogate-history"} <= set(hpcmlmc.load(tmp_path / "study.h5").figures())
    cli("export", "study.h5", "--figures", "none", cwd=tmp_path)
    (solves,) = tmp_path.rglob("solves.csv")
    again = run(Study.from_file(path, {"method.start_from": str(solves), "seed": 2}))
    assert again.earlier_runs_used == result["levels"][0]["solves"]


def test_plan_forecasts_a_slow_solver_without_running_it(tmp_path):
    source = "def f(level, x, y):\n    return 3 - x\n"
    path = write_study(tmp_path, source, quantity=below(0.0), method={"type": "surrogate"}, seconds_per_solve=600.0)
    (level,) = cli_json("plan", path, "--ranks", 9, cwd=tmp_path)["levels"]
    assert level["solves"] == pytest.approx(run(path).levels[0].solves, rel=0.5)
    assert level["seconds"] == 600
