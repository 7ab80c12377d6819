"""`hpcmlmc check` shows how a study was understood, and tries one solve."""

from argparse import Namespace
from typing import Any

from hpcmlmc._format import number
from hpcmlmc._toml import to_toml
from hpcmlmc.cli.output import prints_to_stderr, show
from hpcmlmc.cli.solve import as_json, describe, output_lines
from hpcmlmc.cli.starting import read_study
from hpcmlmc.methods.quantities import Probability
from hpcmlmc.report.account import account_text
from hpcmlmc.report.summary import listing, warnings
from hpcmlmc.runtime.installation import installation
from hpcmlmc.study.checking import fitted_inputs, inspected, scale_warning
from hpcmlmc.study.design.space import DesignSpace
from hpcmlmc.study.resolved import ResolvedStudy
from hpcmlmc.study.solving import solve

_UNIT_LOAD = "If the file has a unit load, give the real load as the threshold. Otherwise check the units."


def main(args: Namespace) -> int:
    """Print the study with its defaults, one solve, and the libraries that were found."""
    study = read_study(args)
    with prints_to_stderr():
        if study.config.design:
            DesignSpace(study)  # which checks the variables and the objective
        found = installation()
        solved = solve(study)
        structure, doubts = inspected(study)
    inputs = study.model.dimension(solved["level"])
    fitted, (thresholds, cautions) = fitted_inputs(study), _thresholds(study, solved, _UNIT_LOAD if structure else "")
    cautions += doubts
    lines = [
        ("Random inputs", f"{inputs:,}"),
        *((f"  {name}", _from_data(fit)) for name, fit in fitted.items()),
        ("Output at their means", describe(solved)),
        *((f"  {name}", value) for name, value in output_lines(solved)),
        *thresholds,
        *((f"Method {each.name}".strip(), each.choice.explanation) for each in study.estimations if each.choice),
        *found.items(),
    ]
    heading = "# The study as it was understood, with its defaults."
    verdict = f"{args.study} is valid.\n{listing(lines)}\n{warnings(cautions)}"
    text = "\n\n".join([f"{heading}\n{to_toml(study.to_dict())}", *account_text(structure), verdict])
    data = {"study": study.to_dict(), "random_inputs": inputs, "solve": as_json(solved)}
    data |= {"fitted_inputs": fitted, "warnings": cautions} | ({"structure": structure} if structure else {})
    show(data | {name.lower(): value for name, value in found.items()}, text.rstrip(), args.json)
    return 0


def _thresholds(study: ResolvedStudy, solved: dict[str, Any], advice: str) -> tuple[list[tuple[str, str]], list[str]]:
    """Return a line for each condition of failure, and a warning for each threshold far from its nominal output."""
    lines, cautions = [], []
    for estimation in study.estimations:
        quantity = estimation.problem.quantity
        if not isinstance(quantity, Probability):
            continue
        for condition, output in zip(quantity.conditions, estimation.problem.target.outputs, strict=True):
            name, unit = estimation.name_and_unit(condition.output)
            nominal = solved.get("outputs", {}).get(output, solved["value"])
            at_means = f"{nominal:,.6g} {unit}".rstrip()
            label = f"Condition of {estimation.name or 'failure'}"
            lines.append((label, f"{condition.describe(name, unit)}, against {at_means} at the inputs' means"))
            cautions.append(scale_warning(nominal, condition.margin(None).threshold, name, unit, advice))
    return lines, [caution for caution in dict.fromkeys(cautions) if caution]


def _from_data(fit: dict[str, Any]) -> str:
    parameters = "".join(f", {key} {number(value)}" for key, value in fit["parameters"].items())
    unit = f" in {fit['unit']}" if fit["unit"] else ""
    left_out = f", leaving out {len(fit['lines_left_out'])} of the file's lines" if fit["lines_left_out"] else ""
    return f"{fit['dist']}{parameters}: from {fit['count']:,} values{unit}{left_out}"
