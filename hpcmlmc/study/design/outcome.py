"""What a design's run file shows: the run at the design, with the design itself, its trials and what to beware of."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcmlmc import _format as fmt
from hpcmlmc.runtime.result import worst_state
from hpcmlmc.runtime.storage.record import Record
from hpcmlmc.study.description import description_of
from hpcmlmc.study.design.search import DesignSearch
from hpcmlmc.study.design.space import Design, DesignSpace
from hpcmlmc.study.design.trials import Trial, as_a_bound


def verdict(trial: Trial, name: str) -> str:
    """Say in a few words what a trial shows of one requirement."""
    result, target = trial.results[name], trial.expectations[name].requirement.target
    if name in trial.broken_off:
        return f"broken off: far {'above' if result.estimate > target else 'below'} the target"
    if trial.meets(name):
        return "meets the target" if result.converged else "within the target, but not converged"
    if math.isnan(trial.limit(name)):
        return "has no error estimate"
    return "above the target" if result.interval[0] > target else "too near the target to tell"


def design_details(space: DesignSpace, design: Design, trials: Sequence[Trial], shown: Trial | None) -> dict[str, Any]:
    """Return the details that describe a design, and the trials that have finished."""
    variables = [
        {"variable": key, "value": span.text(value), "low": span.text(span.low), "high": span.text(span.high)}
        for (key, span), value in zip(space.config.variables.items(), design, strict=True)
    ]
    rows = [
        {"trial": trial.number, **({"quantity": name} if name else {}), "objective": space.objective(trial.design)}
        | {"probability": 0.0 if expected.moved else trial.results[name].estimate, "upper_limit": trial.limit(name)}
        | {"target": expected.requirement.target, "outcome": verdict(trial, name), "design": space.named(trial.design)}
        for trial in trials
        for name, expected in trial.expectations.items()
    ]
    return {
        "design": space.named(design),
        "meets_target": bool(shown and shown.confirms),
        "design_targets": {each.name: each.target for each in space.requirements},
        "design_goal": space.describe_objective(),
        "objective": space.objective(design),
        "design_variables": variables,
        "design_trials": rows,
    } | ({"design_trial": shown.number, "design_seed": shown.seed} if shown else {})


def at_design(space: DesignSpace, design: Design, stage: Record, trial: Trial | None, out: Path | None) -> Record:
    """Return a stage's record as that of the study at a design. A bound from a likelier event is shown as a bound."""
    study = space.study_at(design) or space.study
    record = replace(stage, study=study.to_dict() | {"design": space.study.to_dict()["design"]})
    results = dict(record.result.details.get("results", {"": record.result}))
    if "" in results and study.config.quantities:  # the search, which runs under the first quantity's name
        results = {each.name: replace(each.question.labels, state=stage.result.state) for each in study.estimations}
        record.result = replace(record.result, quantity=", ".join(results))
    for estimation in study.estimations if trial else ():
        assert trial
        if (expected := trial.expectations.get(name := estimation.name)) and expected.moved:
            results[name] = as_a_bound(results[name], estimation)
            record.quantities, record.artifacts = dict(record.quantities), dict(record.artifacts)
            for key in () if name else set(record.artifacts) - {"model"}:
                del record.artifacts[key]
            record.set_report(name, [], {"output": estimation.question.output})
    record.artifacts = (
        record.artifacts | description_of(study, out) | {"origin": description_of(space.study, out)["origin"]}
    )
    if "" in results:
        return replace(record, result=results[""])
    own = tuple(f"{name}: {warning}" for name, result in results.items() for warning in result.warnings)
    others = (warning for warning in record.result.warnings if warning not in own)
    state = worst_state([record.result.state, *(result.state for result in results.values())])
    result = replace(record.result, state=state, warnings=(*own, *others), details={"results": results})
    return replace(record, result=result)


def _is_out_of_reach(search: DesignSearch, trial: Trial) -> bool:
    """Say whether the search has found no safe design, and a trial has shown that its safest is unsafe."""
    needs = trial.expectations.items()
    return bool(search.shortfall) and any(trial.results[n].interval[0] > each.requirement.target for n, each in needs)


def ending(search: DesignSearch, shown: Trial | None, is_cut_short: bool) -> str:
    """Name the way in which a design has ended, given the trial that it shows."""
    if shown and shown.confirms:
        return "cut short" if is_cut_short else "confirmed"
    return "out of reach" if shown and not is_cut_short and _is_out_of_reach(search, shown) else "unconfirmed"


def why_unconfirmed(search: DesignSearch, trial: Trial, trials: int) -> str:
    """Explain why a design that has ended has no confirmation, given its nearest trial."""
    if trial.passes:
        return "This design is within the target by a run that ended short of its tolerance, which confirms nothing."
    missed = {name: each.requirement.target for name, each in trial.expectations.items() if not trial.meets(name)}
    name = max(missed, key=lambda name: trial.results[name].interval[0] > missed[name])  # a sure miss comes first
    result, target = trial.results[name], trial.expectations[name].requirement.target
    what = name or "the probability"
    if math.isnan(trial.limit(name)):
        return f"No design is confirmed, since the method gave {what} no interval."
    size = fmt.number(result.estimate, result.rmse)
    if not result.estimate:
        size = f"known only to be below {fmt.error(result.interval[1])}"
    found = f"{what} is {size}, against a target of {target:g}"
    if not search.shortfall:
        return f"No design was confirmed in {trials} trial{'s' * (trials > 1)}. This is the nearest, where {found}."
    if result.interval[0] > target:
        return f"No design in the ranges meets the target. This is the nearest that was found, where {found}."
    return (
        f"No design in the ranges is confirmed to meet the target. This is the nearest that was found, where {found}. "
        "A tighter tolerance could settle it."
    )


def cautions(search: DesignSearch, design: Design, confirmed: Trial | None) -> list[str]:
    """Return the warnings about the variables and the ranges."""
    space, notes = search.space, []
    for key in search.idle_variables():
        notes.append(f"{key} changed no margin against failure in any solve, so the target has no part in its value.")
    if unsolved := list(search.margins.unsolved):
        notes.append(
            f"The search met a failed solve or an invalid study at {len(unsolved):,} of its designs, and took each "
            f"as unsafe. A better design may lie among them. The first: {space.describe(unsolved[0])}."
        )
    if confirmed and min(map(space.cost, space.neighbours(design))) >= space.cost(design):
        notes.append("The target does not limit this design, which has the best objective that the ranges allow.")
    return notes
