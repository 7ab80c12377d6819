"""Keys that are set from outside the study file, as by `--set`."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

from hpcmlmc._errors import StudyError
from hpcmlmc._schema import Config
from hpcmlmc.study import catalogue  # noqa: F401, since importing it defines every kind of table


def parse_setting(text: str) -> tuple[str, Any]:
    """Read KEY=VALUE, where the value is TOML, or else a bare string."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not all(key.split(".")):
        raise StudyError(f"--set needs KEY=VALUE, like method.rel_tol=0.01, not {text!r}.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key, value


def _kinds(base: type[Config] = Config) -> Iterator[type[Config]]:
    for kind in base.__subclasses__():
        yield kind
        yield from _kinds(kind)


def _alternatives(key: str) -> set[str]:
    return {other for kind in _kinds() for keys in kind.alternatives if key in keys for other in keys} - {key}


def _in_full(key: str, value: Any) -> Any:
    """Write out a table that is given as one value for all its keys."""
    for kind in _kinds():
        if key in kind.shorthands and isinstance(value, str):
            return dict.fromkeys(kind.shorthands[key], value)
    return value


def entry_of(name: str) -> tuple[str, int | None]:
    """Split a part of a dotted key, such as `any[1]`, into a list's name and a place in it, if it has one."""
    match = re.fullmatch(r"(.+)\[([0-9]{1,9})\]", name)
    return (match[1], int(match[2])) if match else (name, None)


def value_at(data: Mapping[str, Any], dotted: str) -> Any:
    """Return the value of a dotted key, or None if there is none."""
    value: Any = data
    for name, index in map(entry_of, dotted.split(".")):
        value = value.get(name) if isinstance(value, Mapping) else None
        if index is not None:
            value = value[index] if isinstance(value, list | tuple) and index < len(value) else None
    return value


def _opened(table: dict[str, Any], path: list[str], dotted: str) -> dict[str, Any]:
    """Replace the table at the end of a path by a copy, and return that copy."""
    (name, index), where = entry_of(path[-1]), ".".join(path)
    if index is None or path[-1] in table:
        holder: Any = table
        place: str | int = path[-1]
        inner = _in_full(path[-1], table.get(path[-1], {}))
    elif isinstance(table.get(name), list | tuple) and index < len(table[name]):
        holder = table[name] = list(table[name])
        place, inner = index, holder[index]
    else:
        raise StudyError(f"{dotted} cannot be set, since the study has no {where}. Entries are counted from 0.")
    if not isinstance(inner, Mapping):
        is_list = isinstance(inner, list) and inner and isinstance(inner[0], Mapping)
        hint = f" Name one of its entries, as in {where}[0]." if is_list else ""
        raise StudyError(f"{dotted} cannot be set, since {where} is not a table.{hint}")
    holder[place] = opened = dict(inner)
    return opened


def override(data: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy with dotted keys set. Setting one of two keys that exclude each other drops the other."""
    result = dict(data)
    for dotted, value in settings.items():
        *parents, key = dotted.split(".")
        table = result
        for depth in range(len(parents)):
            table = _opened(table, parents[: depth + 1], dotted)
        if parents[-1:] != ["inputs"]:  # whose keys are the user's own names
            for other in _alternatives(key):
                if ".".join([*parents, other]) not in settings:
                    table.pop(other, None)
        name, index = entry_of(key)
        if index is not None and key not in table and value_at(table, key) is not None:
            table[name] = [*table[name][:index], value, *table[name][index + 1 :]]
        else:
            table[key] = value
    return result
