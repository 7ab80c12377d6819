"""A study's structure and inputs in words and tables, for a reader who has not seen the study file."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from hpcmlmc._toml import toml_value
from hpcmlmc.report.answer import with_unit
from hpcmlmc.report.tables import TextTable
from hpcmlmc.runtime.storage.record import Record

_MOST_ROWS = 200  # a judgement: the study at the end of the page has them all

_STRUCTURES = {
    "panel": "A flat laminated panel of {length} by {width}, with {plies} plies, in a linear buckling analysis.",
    "laminate": "A laminate of {plies} plies under {load}. It fails when its first ply does, by the {criterion} "
    "criterion. Its strength ratio is the multiple of the load at which that happens.",
    "structure": "The structure in {file}, in a linear analysis. Its buckling factor is the multiple of the load "
    "at which it buckles.",
    "cylinder": "A cylinder with a radius of {radius} and a length of {length}, compressed until it buckles.",
    "roof": "A cylindrical roof with a radius of {radius} and a length of {length}, loaded until it buckles.",
    "folded-plate": "Two plates that are hinged along a ridge, which is loaded until they buckle.",
    "cosserat": "A piece of a ply with wavy fibres, in compression along them.",
    "peridynamic-beam": "A concrete beam with a depth of {depth}, bent until it cracks.",
    "python": "The model is the Python function {function}.",
    "separable": "The model is the Python function {function}, with the limit state {limit_state}.",
    "class": "The model is the Python class {factory}.",
    "command": "The model is an outside program. The study at the end of this report has its command.",
    "umbridge": "The model is served by an outside program, through UM-Bridge.",
}
_USERS_OWN = ("python", "separable", "class", "command", "umbridge")

_MEANINGS = {
    "ply_angle_error": "error in a ply's angle",
    "angle_error": "error in the angle of all plies",
    "ply_thickness_error": "error in a ply's thickness",
    "thickness_factor": "factor on the thickness",
    "ply_thickness_factor": "factor on a ply's thickness",
    "size_factor": "factor on a beam's section",
    "load_factor": "factor on the load",
    "length_factor": "span over length",
    "imperfection": "error in the shape",
    "misalignment": "angle of the fibres",
    "E": "Young's modulus",
    "E1": "modulus along the fibres",
    "E2": "modulus across the fibres",
    "G12": "shear modulus",
    "nu": "Poisson's ratio",
    "nu12": "Poisson's ratio",
    "nu23": "Poisson's ratio across the fibres",
    "XT": "tensile strength along the fibres",
    "XC": "compressive strength along the fibres",
    "YT": "tensile strength across the fibres",
    "YC": "compressive strength across the fibres",
    "S12": "shear strength",
}
_MEANINGS |= {name.capitalize(): _MEANINGS[name] for name in ("XT", "XC", "YT", "YC")}

_IN_OWN_UNIT = ("std", "low", "high", "scale", "location", "mode", "median", "truncate_low", "truncate_high")
_PARAMETERS = {"std": "standard deviation", "low": "from", "high": "up to"}
_SHOWN_ELSEWHERE = ("dist", "correlation", "size", "data", "column", "unit", "decimal")


def _is_random(value: Any) -> bool:
    return isinstance(value, Mapping) and "dist" in value


def _entries(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield a table's values by dotted key, with a distribution as one value."""
    for key, value in table.items():
        if isinstance(value, Mapping) and not _is_random(value):
            yield from _entries(value, f"{prefix}{key}.")
        elif isinstance(value, list) and any(map(_is_random, value)):
            yield from ((f"{prefix}{key}[{i}]", item) for i, item in enumerate(value))
        else:
            yield f"{prefix}{key}", value


def _plain(value: Any) -> str:
    if isinstance(value, list) and not any(isinstance(item, list | Mapping) for item in value):
        return ", ".join(map(_plain, value))
    if isinstance(value, float):
        return f"{value:,.6g}" if abs(value) < 1e5 else f"{value:,.10g}"
    return value if isinstance(value, str) else toml_value(value)


def is_users_own(record: Record) -> bool:
    """Tell whether the model is a user's solver, whose names mean what the user likes."""
    return record.study["model"].get("type") in _USERS_OWN


def meaning(record: Record, name: str) -> str:
    """Say what an input of a built-in model is, unless its name does."""
    parts = re.fullmatch(r"(?:(section|material)s\.(.+)\.|(fibre|matrix)\.|.*\.)?(\w+)(?:\[(\d+)\])?", name)
    if is_users_own(record) or not parts or parts[4] not in _MEANINGS:
        return ""
    words = _MEANINGS[parts[4]]
    if parts[5]:
        words = re.sub(r"a ply's (\w+)", rf"the \1 of ply {int(parts[5]) + 1}", words)
    owner = f"{parts[1]} {parts[2]}" if parts[1] else parts[3]
    return f"{owner}: {words.replace(' the fibres', ' it') if owner == 'fibre' else words}" if owner else words


def structure(record: Record) -> str:
    """Describe the model in a sentence or two."""
    model, words = record.study["model"], {}
    for key, value in model.items():
        is_length = key in ("length", "width", "radius", "depth")
        words[key] = f"{_plain(value.get('mean', 'some') if _is_random(value) else value)}{' mm' * is_length}"
    words |= {"plies": str(len(model.get("layup", ()))), "criterion": words.get("criterion", "").title()}
    units, loads = record.artifacts.get("inputs", {}).get("units", {}), model.get("load") or {}
    sizes = {key: load.get("mean", "a random value") if _is_random(load) else load for key, load in loads.items()}
    named = (f"{key} = {with_unit(_plain(size), units.get(f'load.{key}', ''))}" for key, size in sizes.items() if size)
    words["load"] = " and ".join(named) or "its load"
    try:
        return _STRUCTURES.get(model.get("type"), "").format_map(words)
    except KeyError:  # as in a run file from another version
        return ""


def _distribution(row: Mapping[str, Any]) -> str:
    law, unit = row["distribution"], row["unit"]
    is_cut = any(key in law for key in ("low", "high", "truncate_low", "truncate_high"))
    parts = [law["dist"]]
    for key, value in law.items():
        if key == "cv":
            parts.append(f"standard deviation {100 * value:.4g}%")
        elif key == "mean" and is_cut:
            parts.append(f"about {with_unit(_plain(value), unit)}")
        elif key not in (*_SHOWN_ELSEWHERE, "mean"):
            own = with_unit(_plain(value), unit if key in (*_IN_OWN_UNIT, "values") else "")
            parts.append(f"{_PARAMETERS.get(key, key)} {own}")
    if "data" in law:
        count = f"{row['tests']:,}" if row.get("tests") else "the"
        parts.append(f"fitted to {count} tests in {law['data']}")
    text = ", ".join(parts)
    if field := law.get("correlation"):
        length = _plain(field.get("length", "")).replace(", ", " by ")
        text += f"; varies from place to place, with a correlation length of {length} ({field.get('kernel')})"
    if (draws := row.get("draws") or law.get("size") or 1) > 1:
        text += f"; {draws:,} {'separate' if row.get('is_correlated') else 'independent'} draws"
    return text + ("; correlated, by the copula below" if row.get("is_correlated") else "")


def random_inputs(record: Record) -> list[dict[str, Any]]:
    """List the random inputs. An older run file has only its study to go by, which gives no units."""
    if "inputs" in record.artifacts:
        return list(record.artifacts["inputs"]["random"])
    return [
        {"input": key.removeprefix("inputs."), "unit": "", "mean": value.get("mean"), "distribution": value}
        for key, value in _entries(record.study["model"])
        if _is_random(value)
    ]


def random_table(record: Record) -> TextTable | None:
    """Make the table of the random inputs, with their units and distributions."""
    if not (found := random_inputs(record)):
        return None
    rows = [
        [
            row["input"],
            "" if row["mean"] is None else _plain(float(f"{row['mean']:.6g}")),
            row["unit"].replace("degree", "degrees") or "-",
            _distribution(row),
        ]
        for row in found[:_MOST_ROWS]
    ]
    notes = [f"The study has {len(found) - len(rows):,} more."] * (len(found) > len(rows))
    if "inputs" not in record.artifacts:
        notes.append("This run file does not hold the units. Those of a built-in model are N, mm, MPa and degrees.")
    elif record.study["model"].get("type") in (*_USERS_OWN, "structure") and not all(row["unit"] for row in found):
        notes.append("A value with no unit is a pure number, or is in the units of the model's own files.")
    header = ["Input", "Mean", "Unit", "Distribution"]
    return TextTable("Inputs that scatter", header, rows, " ".join(notes), is_numeric=False)


def fixed_values(record: Record) -> list[tuple[str, str]]:
    """List the model's other keys, with their units."""
    units = record.artifacts.get("inputs", {}).get("units", {})
    return [
        (key.removeprefix("inputs."), with_unit(_plain(value), units.get(key.partition("[")[0], "")))
        for key, value in _entries(record.study["model"])
        if not _is_random(value) and key != "type"
    ][:_MOST_ROWS]
