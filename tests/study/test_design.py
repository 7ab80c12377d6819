"""Designs against closed forms and published problems, and what a design does when it cannot be had."""

import math

import numpy as np
import pytest
from scipy import stats

import hpcmlmc
from hpcmlmc.report.export import files
from hpcmlmc.report.summary import summary
from hpcmlmc.runtime.result import Result
from hpcmlmc.runtime.storage.loading import read_record
from hpcmlmc.study.design.calibration import upper_limit
from hpcmlmc.study.design.space import DesignSpace
from hpcmlmc.study.resolved import ResolvedStudy
from tests import designs
from tests.designs import PROBLEMS, key, normal
from tests.harness import CONFIGS, Inline, long, numbers, run
from tests.report.test_labels import unlabelled

AREA = key("area")
TIE = designs.tie()
BY_FORM = TIE.with_keys(type="form")
CALLS = []  # a list in a closure would be copied along with the function


def slow(value):
    return long(value)


def design(study, out=None, workers=1):
    return hpcmlmc.design(study, out, Inline(workers))


def changed(study, table, **keys):
    return study | {table: study[table] | keys}


def with_range(low, high, study=BY_FORM):
    return changed(study, "design", variables={AREA: [low, high]})


def counted_tie(level, area, strength, load):
    CALLS.extend(zip([level] * len(area), area.tolist(), strength.tolist(), load.tolist(), strict=True))
    return area * strength / load * (1 + 0.12 * 4.0**-level)


def is_near_the_optimum(problem, result):
    """Its objective lies between the true optimum's at the target, and at a third of the target."""
    best, cautious = (problem.objective(*problem.optimum(share)) for share in (1, 1 / 3))
    return 0 <= (result.objective - best) / (cautious - best) <= 1


@pytest.mark.parametrize("name", [slow(name) if name in ("scatter", "tie on levels") else name for name in PROBLEMS])
def test_the_design_is_safe_and_near_the_true_optimum(name):
    problem = PROBLEMS[name]
    result = design(problem.with_keys(type="form"))
    assert result.converged
    assert result.meets_target
    assert problem.ratios(result.design).max() <= 1
    assert is_near_the_optimum(problem, result)
    assert unlabelled(result.details) == []


def test_the_short_column_has_its_published_optimum():
    """Dakota's manual gives b = 8.68 and h = 25 by FORM, and quadrature gives b = 8.65."""
    problem = PROBLEMS["short column"]
    assert problem.optimum() == pytest.approx([8.68, 25.0], rel=5e-3)
    found = design(problem.with_keys(type="form", rel_tol=0.02)).design
    assert list(found.values()) == pytest.approx([8.68, 25.0], rel=5e-3)


@pytest.mark.parametrize("method", ["mc", "mlmc", "subset", "surrogate", *map(slow, ["mlmc-sr", "importance"])])
def test_every_method_confirms_a_design_on_levels(method):
    """Level 0 alone would give an area that is 11% too small, and fails 5 times too often."""
    problem = designs.tie(0.01, max_level=5, error_ratio=4.0)
    result = design(problem.with_keys(type=method, rel_tol=0.2))
    assert result.converged
    assert 0.25 < problem.ratios(result.design)[0] <= 1
    assert result.interval[1] <= 0.01


def test_a_study_that_names_no_method_is_designed_by_the_one_chosen():
    result = design({table: keys for table, keys in slow_study().items() if table != "method"})
    assert (result.converged, result.method) == (True, "surrogate")
    assert 0.4 < TIE.probabilities(result.design[AREA]) / 1e-3 <= 1


@pytest.mark.validate
def test_separable_monte_carlo_confirms_a_design():
    problem = designs.tie(1e-3)
    inputs = dict(problem.study["model"]["inputs"])
    model = {"type": "separable", "cheap_inputs": {"strength": inputs.pop("strength")}, "inputs": inputs}
    model |= {
        "function": lambda level, area, load: load / area,
        "limit_state": lambda response, strength: strength / response,
    }
    result = design(problem.with_keys(type="separable", rel_tol=0.2) | {"model": model})
    assert result.converged
    assert 0.25 < problem.ratios(result.design)[0] <= 1


def test_the_result_is_that_of_an_independent_run_at_the_design():
    result = design(BY_FORM)
    study = changed(BY_FORM, "model", inputs=BY_FORM["model"]["inputs"] | {"area": result.design[AREA]})
    assert result.design_seed != BY_FORM["seed"]
    assert numbers(result) == numbers(run(study | {"seed": result.design_seed}))


def test_trying_again_cannot_confirm_an_unsafe_design_once_in_twenty():
    """Six runs with normal errors, each at a probability just above the target. Their own intervals would allow 14%."""

    def chance(trial):
        reach = upper_limit(Result(0.1, 0.01, 0.0, (0.1 - 0.0196, 0.1 + 0.0196)), trial) - 0.1
        return stats.norm.sf(reach / 0.01)

    assert sum(map(chance, range(1, 7))) < 0.05 < 6 * chance(1)


def test_a_target_for_each_quantity_and_a_quantity_with_none():
    problem = designs.youn_choi()
    study = changed(problem.with_keys(type="form"), "design", target={"g1": 1e-5, "g2": 1e-2})
    result = design(study)
    truth = problem.probabilities(*result.design.values())
    assert 0.4 < truth[0] / 1e-5 <= 1
    assert 0.4 < truth[1] / 1e-2 <= 1
    assert {row["quantity"] for row in result.design_trials} == {"g1", "g2"}
    assert result.results["g3"].estimate == pytest.approx(truth[2], rel=0.5)


def test_a_way_to_fail_that_no_axis_shows_is_found_from_a_trials_failures():
    """The second member fails only if 16 errors add up, and so it is never the weaker along one axis."""

    def weaker(level, a, b, x, errors):
        return np.minimum((a - x) / 20, b - np.maximum(errors.sum(axis=1) / 4, 2.0))

    inputs = {"a": 6.0, "b": 6.0, "x": normal(0.0, 1.0), "errors": normal(0.0, 1.0) | {"size": 16}}
    variables = {key("a"): [2.5, 8], key("b"): [2.5, 8]}
    goal = {"target": 1e-4, "variables": variables, "minimise": dict.fromkeys(variables, 1)}
    result = design(designs.study_of(weaker, inputs, goal, method="subset"))
    assert result.design_trials[0]["probability"] > 1e-3
    assert result.meets_target
    assert stats.norm.sf(list(result.design.values())).sum() <= 1e-4
    assert result.objective < 2 * stats.norm.isf(1e-4 / 2 / 3)


@pytest.mark.parametrize(("high", "words"), [(70, "No design in the ranges meets"), (90.7, "A tighter tolerance")])
def test_with_no_design_in_the_ranges_the_nearest_is_given_after_one_trial(high, words):
    result = design(with_range(10, high))
    assert (result.state, result.meets_target, result.design) == ("short", False, {AREA: high})
    assert result.estimate == pytest.approx(TIE.probabilities(high), rel=0.2)
    assert words in result.warnings[0]
    assert len(result.design_trials) == 1
    headline = summary(result, None).splitlines()[1]
    assert ("No design in the ranges meets" if high == 70 else "NOT confirmed") in headline
    assert result.rmse <= result.tolerance
    assert "short of its tolerance" not in summary(result, None)


@pytest.mark.parametrize("method", ["form", "subset", "mc"])
def test_a_probability_too_small_to_estimate_is_bounded(method):
    result = design(with_range(300, 400, designs.tie(1e-3).with_keys(type=method)))
    assert (result.converged, result.design, result.estimate) == (True, {AREA: 300}, 0)
    assert TIE.probabilities(300) < result.interval[1] < 1e-3
    assert result.quantity == "P(output < 1)"
    assert "The target does not limit this design" in result.warnings[0]
    (nominal,) = result.nominal_values
    assert (nominal["threshold"], nominal["margin"]) == (1, pytest.approx(nominal["value"] - 1))
    assert result.drivers_from.startswith("not known: ")


def test_plain_sampling_breaks_off_a_trial_that_is_far_too_safe():
    """First order misses that four errors must all be near 0 as well, so its design fails 100 times too seldom."""

    def narrow(level, area, x, errors):
        return area - x + 2 * (errors**2).sum(axis=1)

    goal = {"target": 0.01, "variables": {AREA: [-3, 5]}, "minimise": AREA}
    inputs = {"area": 4.0, "x": normal(0.0, 1.0), "errors": normal(0.0, 1.0) | {"size": 4}}
    result = design(designs.study_of(narrow, inputs, goal, method="mc"))
    assert result.design_trials[0]["outcome"] == "broken off: far below the target"
    truth = stats.chi2(4).expect(lambda squares: stats.norm.sf(result.design[AREA] + 2 * squares))
    assert result.meets_target
    assert 0.3 < truth / 0.01 <= 1


def test_designs_on_which_the_model_fails_are_kept_off():
    def tie(level, area, strength, load):
        if (area < 100).any():
            raise ValueError("too thin to mesh")
        return area * strength / load

    result = design(changed(BY_FORM, "model", function=tie))
    assert result.meets_target
    assert 100 <= result.design[AREA] < 101
    assert "A better design may lie among them" in result.warnings[0]
    with pytest.raises(RuntimeError, match="could not be solved at any of the designs"):
        design(with_range(10, 90, changed(BY_FORM, "model", function=tie)))


def test_a_variable_that_changes_nothing_is_named():
    study = changed(BY_FORM, "model", function=lambda level, area, strength, load, paint: area * strength / load)
    study = changed(study, "model", inputs=study["model"]["inputs"] | {"paint": 1.0})
    result = design(changed(study, "design", variables={AREA: [10, 400], key("paint"): [0, 3]}))
    assert [warning.split()[0] for warning in result.warnings] == [key("paint")]
    with pytest.raises(ValueError, match="has no key that changes the margin"):
        design(changed(study, "design", variables={key("paint"): [0, 3]}, minimise=key("paint")))


def test_an_output_that_is_only_a_flag_is_refused():
    with pytest.raises(ValueError, match="quantity.below is for an output that takes only two values"):
        design(changed(TIE.study, "model", function=lambda level, area, strength, load: 2.0 * (area * strength > load)))


def test_a_range_with_units_suits_a_distribution_with_units():
    inputs = BY_FORM["model"]["inputs"] | {"area": 90.0, "load": {"dist": "normal", "mean": "10 kN", "std": "1 kN"}}
    goal = {"target": 1e-6, "maximise": key("load.mean")}
    study = changed(BY_FORM, "model", inputs=inputs)
    found = design(study | {"design": goal | {"variables": {key("load.mean"): ["2 kN", "0.04 MN"]}}}).design
    bare = changed(study, "model", inputs=inputs | {"load": normal(1e4, 1e3)})
    assert found == design(bare | {"design": goal | {"variables": {key("load.mean"): [2e3, 4e4]}}}).design


def test_an_entry_of_a_list_is_a_variable():
    class Tie:
        max_level, error_ratio = 0, None

        def __init__(self, areas):
            self.area = areas[1]

        def dimension(self, level):
            return 1

        def cost(self, level):
            return 1e-6

        def evaluate(self, level, normals):
            return self.area - normals[:, 0]

    entry = "model.arguments.areas[1]"
    study = changed(BY_FORM, "design", variables={entry: [0, 20]}, minimise=entry)
    result = design(study | {"model": {"type": "class", "factory": Tie, "arguments": {"areas": [1.0, 2.0]}}})
    assert 4e-7 < stats.norm.sf(result.design[entry] - 1) < 1e-6


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"variables": {AREA: [400, 10]}}, r"must have its lower end first: \[10, 400\]"),
        ({"variables": {AREA: [10, 10]}}, "has a range of no width"),
        ({"variables": {AREA: 10}}, "must be a range like"),
        ({"variables": {AREA: [10, math.inf]}}, "needs a finite number"),
        ({"variables": {AREA: ["1 mm", 4]}}, "has a unit at only one end"),
        ({"variables": {AREA: ["1 mm", "4 kN"]}}, "units of different kinds"),
        ({"variables": {"method.rel_tol": [0.1, 0.2]}}, "cannot be a variable"),
        ({"variables": {AREA: [1, 2], key("load"): [1, 2]}}, "is a table and no number. Did you mean .*load.mean"),
        ({"variables": {AREA: [1, 2], key("load.men"): [1, 2]}}, "cannot set .*men is not a known key. Did you mean"),
        ({"variables": {AREA: [1, 2], key("load.cv"): [-1, 2]}}, "cannot set model.inputs.load.cv to -1"),
        ({"variables": {AREA: [1, 2], "model.max_level": [1, 3]}}, "takes only whole numbers"),
        ({"variables": {AREA: [1, 2], "quantity.above": [1, 3]}}, "change what counts as failure.*quantity.below"),
        ({"minimise": key("aera")}, "is no variable. Did you mean model.inputs.area"),
        ({"minimise": "math:sqr"}, "design.minimise names sqr, which math does not define. Did you mean sqrt"),
        ({"minimise": {AREA: 0}}, "needs a weight that is not zero"),
        ({"minimise": "mass"}, 'only a model of the type "structure"'),
        ({"minimise": lambda a, b: a}, "must take one dict of the variables"),
        ({"minimise": lambda values: values["area"]}, "raised KeyError: 'area', at model.inputs.area = 50"),
        ({"maximise": AREA}, "maximise cannot be given together with minimise"),
        ({"target": 0.7}, "target must be a probability"),
        ({"target": {"a": 1e-3}}, "must be one number"),
    ],
)
def test_bad_keys(keys, message):
    with pytest.raises(ValueError, match=message):
        design(changed(BY_FORM, "design", **keys))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"design": None}, "design is missing"),
        ({"quantity": {"type": "mean"}, "method": {"type": "mc", "rel_tol": 0.1}}, "and the study has none"),
        ({"method": {"type": "form", "verify": False}}, "verify cannot be false"),
        ({"method": {"type": "subset", "abs_tol": 1e-5}}, "too coarse to confirm a target"),
    ],
)
def test_studies_that_cannot_be_designed(tables, message):
    with pytest.raises(ValueError, match=message):
        design(BY_FORM | tables)


@pytest.mark.parametrize("budget", [1, 5, 25, 70, 400, 3000])
def test_max_solves_holds_for_the_whole_design(budget):
    CALLS.clear()
    study = changed(TIE.with_keys(max_solves=budget), "model", function=counted_tie)
    result = design(study)
    assert len(CALLS) <= result.design_solves <= budget
    assert result.converged == result.meets_target == (budget == 3000)
    assert result.converged or f"budget of {budget:,} solves" in " ".join(result.warnings)


def test_a_trial_that_could_afford_no_failure_does_not_claim_a_small_probability():
    result = design(TIE.with_keys(type="importance", max_solves=20))
    assert (result.estimate, result.design_outcome) == (0, "unconfirmed")
    assert "the probability is known only to be below" in result.warnings[0]
    assert "A probability this small" not in summary(result, None)


def test_a_design_of_named_quantities_is_exported(tmp_path):
    study = {name: table for name, table in BY_FORM.items() if name != "quantity"}
    result = design(study | {"quantities": {"breaks": BY_FORM["quantity"]}}, tmp_path / "run.h5")
    exported = files(read_record(tmp_path / "run.h5"), None)
    assert f"{AREA},{result.design[AREA]:.13g}" in exported["design_variables.csv"].decode()
    assert "meets the target" in exported["design_trials.csv"].decode()


def stop_after(calls):
    return lambda stopper: "it was told to" if len(CALLS) >= calls else None


def slow_study():
    model = {"function": counted_tie, "max_level": 5, "error_ratio": 4.0, "seconds_per_solve": 0.01}
    return changed(designs.tie(1e-3).with_keys(type="form", rel_tol=0.2), "model", **model)


def test_a_design_that_is_stopped_again_and_again_ends_the_same_and_repeats_no_solve(tmp_path, monkeypatch):
    CALLS.clear()
    whole, calls = design(slow_study()), set(CALLS)
    monkeypatch.setattr("hpcmlmc.runtime.scheduler._TICK", 0.0)
    states, kept = [], set()
    for most in (3, 25, 70, len(calls) // 2, math.inf):
        CALLS.clear()  # which is part of the function's digest
        monkeypatch.setattr("hpcmlmc.runtime.stopping.Stopper.reason", stop_after(most - len(kept)))
        result = design(slow_study(), tmp_path / "run.h5", workers=3)
        assert kept.isdisjoint(CALLS)
        solves = hpcmlmc.load(tmp_path / "run.h5").solves()
        kept = set(zip(*(solves[name].tolist() for name in ("level", AREA, "strength", "load")), strict=True))
        states.append((result.state, result.meets_target))
        assert not result.estimate > 0 or result.design_solves >= sum(row.solves for row in result.levels)
        assert "at most 0.001, or 1 in 1,000" in summary(result, None)
        assert ("The search has not finished" in summary(result, None)) == (result.state == "stopped")
        assert hpcmlmc.load(tmp_path / "run.h5").design == result.design
    assert states == [("stopped", False)] * 4 + [("converged", True)]
    assert (numbers(result), result.design_trials) == (numbers(whole), whole.design_trials)
    assert kept == calls
    assert "area" not in solves


def test_a_threshold_as_the_variable_repeats_no_solve_of_the_search():
    CALLS.clear()
    study = changed(slow_study(), "method", max_solves=10**4)
    goal = {"target": 1e-3, "variables": {"quantity.below": [0.1, 2]}, "maximise": "quantity.below"}
    result = design(study | {"design": goal})
    searched = sum(address.startswith("search") for address in result.solves()["sample"])
    assert len(set(CALLS[:searched])) == searched < 25


def test_a_surrogate_starts_from_other_designs_only_where_their_solves_hold():
    assert design(designs.resonance().with_keys(type="surrogate")).kept_solves_used > 0
    assert "kept_solves_used" not in design(TIE.with_keys(type="surrogate")).details


def test_a_run_and_a_design_keep_to_their_own_files(tmp_path):
    plain = run(BY_FORM, tmp_path / "run.h5")
    assert plain.estimate == pytest.approx(TIE.probabilities(50), rel=0.2)
    design(BY_FORM, tmp_path / "design.h5")
    with pytest.raises(ValueError, match="holds no design"):
        design(BY_FORM, tmp_path / "run.h5")
    with pytest.raises(ValueError, match="holds a design"):
        run(BY_FORM, tmp_path / "design.h5")
    with pytest.raises(ValueError, match="seed was 1 and is now 2"):
        design(BY_FORM | {"seed": 2}, tmp_path / "design.h5")
    other = changed(BY_FORM, "design", target=1e-4)
    assert design(other, tmp_path / "design.h5").design == design(other).design


def test_the_mass_of_the_stiffened_panel(tmp_path):
    """Its skin is 600 × 300 mm less a hole of radius 30 mm, with 8 plies, and two blades have 12 plies."""
    space = DesignSpace(ResolvedStudy.read(CONFIGS / "stiffened-sizing.toml"))
    structure = space.study.config.model.file.structure
    ply, height = structure.shell_sections[0].layers[0].thickness, np.ptp(structure.mesh.points[:, 2])
    skin, blades = (600 * 300 - math.pi * 30**2) * 8 * ply, 2 * 600 * height * 12 * ply
    assert space.objective((1.2, 0.9)) == pytest.approx(1.2 * skin + 0.9 * blades, rel=1e-3)
    assert "volume" in space.describe_objective()

    (tmp_path / "dense.bdf").write_text((CONFIGS / "stiffened.bdf").read_text().replace("5130.\n", "5130.,1.6-9\n"))
    dense = DesignSpace(ResolvedStudy.read(CONFIGS / "stiffened-sizing.toml", {"model.file": tmp_path / "dense.bdf"}))
    assert dense.objective((1.2, 0.9)) == pytest.approx(1.6e-9 * space.objective((1.2, 0.9)))
    assert dense.describe_objective() == "minimise mass"


@pytest.mark.validate
@pytest.mark.parametrize("method", ["form", "subset", "importance"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_over_many_seeds(name, method):
    problem = PROBLEMS[name]
    results = [design(problem.with_keys(seed, type=method)) for seed in range(100 if method != "importance" else 20)]
    assert np.mean([result.meets_target and problem.ratios(result.design).max() <= 1 for result in results]) >= 0.95
    assert np.mean([is_near_the_optimum(problem, result) for result in results]) >= 0.9
