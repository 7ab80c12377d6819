"""Several quantities of one study, against closed forms and against runs of each alone."""

import json
import pickle

import numpy as np
import pytest
from scipy.stats import norm

import hpcmlmc
from hpcmlmc import Study
from hpcmlmc.report.export import files
from hpcmlmc.report.page import page
from hpcmlmc.runtime.storage.loading import read_record
from hpcmlmc.study.solving import solve
from tests import counting
from tests.counting import both, calls_of, either, high_strain, low_reserve, study
from tests.harness import long, run
from tests.runtime.test_kept_solves import answer

QUANTITIES = {
    "reserve": {"type": "mean", "output": "reserve", "abs_tol": 0.01},
    "any": {"type": "probability", "any": [low_reserve(1.5), high_strain(1.7)]},
    "all": {"type": "probability", "all": [low_reserve(0.5), high_strain(0.7)], "rel_tol": 0.2},
}
TRUTHS = {"reserve": 2.0, "any": either(1.5, 1.7), "all": both(0.5, 0.7)}


@pytest.mark.parametrize("method", [long("mc"), "mlmc", "mlmc-sr", long("importance"), "subset", "form"])
def test_each_quantity_gets_the_answer_that_it_would_alone_from_solves_that_are_made_once(method):
    shares = method.startswith("m")
    quantities = {name: each for name, each in QUANTITIES.items() if shares or name != "reserve"}
    options = {"type": method, "rel_tol": 0.15}
    result, made = calls_of(lambda: run(study(options, quantities=quantities)))
    assert result.converged
    needed = set()
    for name, quantity in quantities.items():
        alone, calls = calls_of(lambda: run(study(options, quantity=quantity)))  # noqa: B023
        unnamed = {"typical_failure_from": None}  # since a sample's address may hold its quantity's name
        assert answer(result.results[name]) | unnamed == answer(alone) | unnamed
        assert alone.rmse <= alone.tolerance == quantity.get("abs_tol", quantity.get("rel_tol", 0.15) * alone.estimate)
        assert alone.estimate == pytest.approx(TRUTHS[name], abs=3 * alone.rmse)
        needed |= set(calls)
    assert set(made) == needed
    assert not shares or len(made) == len(needed)


def test_the_quick_solves_that_are_not_kept_are_still_shared():
    quantities = {name: {"type": "mean", "output": name, "rel_tol": 0.001} for name in ("reserve", "strain")}
    tables = study({"type": "mc", "level": 0}, model={"seconds_per_solve": 1e-6}, quantities=quantities)
    result, made = calls_of(lambda: run(tables))
    most = max(each.levels[0].solves for each in result.results.values())
    assert len(made) == result.levels[0].solves == most > 2 * len(result.solves()["x"])


def test_an_added_quantity_repeats_no_solve(tmp_path):
    options = {"type": "mlmc", "rel_tol": 0.15}
    _, made = calls_of(lambda: run(study(options, quantity=QUANTITIES["reserve"]), tmp_path / "run.h5"))
    result, added = calls_of(lambda: run(study(options, quantities=QUANTITIES), tmp_path / "run.h5"))
    assert added
    assert not set(added) & set(made)
    assert hpcmlmc.load(tmp_path / "run.h5").to_dict() == result.to_dict()


@pytest.mark.parametrize("budget", [300, 1000])
def test_one_budget_serves_all_the_quantities(budget):
    tables = study({"type": "mlmc", "rel_tol": 0.02, "max_solves": budget}, quantities=QUANTITIES)
    result, made = calls_of(lambda: run(tables))
    assert 0.8 * budget < len(made) == sum(row.solves for row in result.levels) <= budget
    for name, each in result.results.items():
        assert each.estimate == pytest.approx(TRUTHS[name], abs=3 * each.rmse)
    assert result.state == result.results["any"].state == "short"
    assert sum(row.solves for row in result.results["any"].levels) > budget / 2


def test_the_json_the_exports_and_the_report_have_each_quantity(tmp_path):
    tables = study({"type": "mlmc", "rel_tol": 0.2}, quantities=QUANTITIES, title="Rib 7 <b>")
    result = run(tables, tmp_path / "run.h5")
    data, record = json.loads(json.dumps(result.to_dict(), allow_nan=False)), read_record(tmp_path / "run.h5")
    assert data["estimate"] is None
    assert data["results"]["any"]["quantity"] == "P(reserve < 1.25 or strain > 0.0047)"
    exported = files(record, None)
    assert {"solves.csv", "any-levels.csv", "reserve-history.csv"} <= set(exported)
    assert [line.split(",")[0] for line in exported["summary.csv"].decode().splitlines()][:2] == ["name", "reserve"]
    for text in (page({"run": record}), result._repr_html_()):
        assert "Rib 7 &lt;b&gt;" in text
        assert "that the reserve is below 1.75 and the strain is above 0.0037?" in text
    assert str(result).startswith("Rib 7 <b>\n\nWhat is the mean reserve?\nreserve: mean reserve = ")
    assert {"any-error-budget", "workers"} <= set(figures := result.figures())
    assert figures["workers"]._repr_png_().startswith(b"\x89PNG")  # by which a notebook shows it without pyplot
    assert pickle.loads(pickle.dumps(result)).solves().keys() == result.solves().keys()
    assert Study(**Study(**tables).to_dict() | {"model": tables["model"]}).to_dict() == Study(**tables).to_dict()


def test_a_failed_sample_of_one_quantitys_own_stream_can_be_solved_alone(tmp_path):
    def fragile(level, x, y):
        outputs = counting.two_outputs(level, x, y)
        return outputs | {"strain": np.where(y > 4.5, np.nan, outputs["strain"])}

    quantities = {"a": {"type": "probability", **low_reserve(3)}, "b": {"type": "probability", **high_strain(4.5)}}
    tables = study({"type": "importance", "rel_tol": 0.2}, function=fragile, quantities=quantities)
    with pytest.raises(RuntimeError, match=r"--sample b/") as caught:
        run(tables, tmp_path / "run.h5")
    assert hpcmlmc.load(tmp_path / "run.h5").results["a"].estimate == pytest.approx(norm.cdf(-3), rel=0.5)
    address = str(caught.value).partition("--sample ")[2].split()[0]
    with pytest.raises(RuntimeError, match=r"y = [4-9]\."):
        solve(tables, address=address, run=tmp_path / "run.h5")


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({}, "quantity is missing"),
        ({"quantities": {}}, "quantities must have from 1"),
        ({"quantities": {"type": "mean"}}, "needs a name for each"),
        ({"quantities": {"a/b": {"type": "mean"}}}, "has the name 'a/b'"),
        ({"quantities": QUANTITIES, "quantity": {"type": "mean"}}, "cannot be given together with quantity"),
        ({"quantities": {"a": {"type": "mean", "rel_tol": 0.1, "abs_tol": 1.0}}}, "quantities.a.abs_tol cannot"),
        ({"quantity": {"type": "probability", "any": []}}, "quantity.any"),
        ({"quantity": {"type": "probability", "any": [{"output": "a"}]}}, r"quantity.any\[0\].below is missing"),
        (
            {"quantity": {"type": "probability", "all": [{"below": "1 parsnip"}]}},
            r"quantity.all\[0\].below has the unit",
        ),
        ({"quantity": {"type": "probability", "below": 1.0, "any": [low_reserve(1)]}}, "quantity.any cannot be given"),
        ({"quantities": QUANTITIES, "failures": {"policy": "count"}}, "probability, which reserve is not"),
        ({"quantities": QUANTITIES, "method": {"type": "mlmc"}}, "method.rel_tol is missing"),
        ({"quantities": QUANTITIES, "method": {"type": "subset", "rel_tol": 0.1}}, "That is for quantities.reserve"),
    ],
)
def test_a_bad_set_of_quantities_is_refused_by_key(tables, message):
    with pytest.raises(ValueError, match=message):
        Study(**study({"type": "mlmc", "rel_tol": 0.1}) | tables)
