"""This module sorts a model's standard normals into independent inputs, under the names that a user knows."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from hpcmlmc._schema import BadKey, suggestion
from hpcmlmc._types import IntArray

Groups = dict[str, IntArray]
"""The columns of the normals behind each input, by its name. Every column belongs to exactly one input."""

Entries = Mapping[str, Mapping[str, IntArray]]
"""For each random input, the columns of each of its entries by label. An input that is no list is its only entry."""

_RANGE = re.compile(r"(.+)\[(\d{0,9}):(\d{0,9})\]")
_ENTRY = re.compile(r"(.+)\[(\d+):?\]")
_NAMES_SHOWN = 4  # of correlated inputs, in the name of their set. A judgement: more would not fit beside a bar


def unnamed_entries(coarsest: int, dimension: int, finest: int) -> Entries:
    """Name the `dimension` normals of a model that has `coarsest` of them on level 0 and `finest` on its last level.

    Those that finer levels add are one input, so that every level has the same names.
    """
    columns = {f"normal[{i}]": np.array([i]) for i in range(coarsest)}
    if finest > coarsest:
        columns[f"normal[{coarsest}:]"] = np.arange(coarsest, dimension)
    return {"normal": columns} if columns else {}


def grouped(
    entries: Entries,
    correlated: Sequence[tuple[str, str]] = (),
    groups: Mapping[str, Sequence[str]] | None = None,
    separate: Sequence[str] = (),
) -> Groups:
    """Sort the entries into independent inputs, in the model's order. Raise `BadKey` against "groups" or "separate".

    Each of `groups` lists inputs, entries such as "t[0]", or ranges such as "t[2:5]". What is left of a list is one
    input, unless `separate` names it or it is the model's only input. Inputs that hold a `correlated` pair are joined.
    """
    for name in (name for name in separate if len(entries.get(name, ())) < 2):
        lists = [known for known, own in entries.items() if len(own) > 1]
        hint = suggestion(name, lists) if lists else "This model has none."
        raise BadKey("separate", f"has {name!r:.80}, which is no list of random numbers. {hint}")
    chosen = _group_of_each(entries, groups or {})
    _check_correlations(correlated, chosen)
    sets: dict[str, list[str]] = {}
    for name, own in entries.items():
        whole = name if chosen.keys().isdisjoint(own) else f"rest of {name}"
        for label in own:
            title = chosen.get(label) or (label if name in separate or len(entries) == 1 else whole)
            if label not in chosen and title in (groups or {}):
                raise BadKey(f"groups.{title}", "has the name of an input that is not in it. Choose another name.")
            sets.setdefault(title, []).append(label)
    columns = {label: found for own in entries.values() for label, found in own.items()}
    return {
        title: np.sort(np.concatenate([columns[label] for label in labels]))
        for title, labels in _joined(sets, correlated).items()
    }


def _group_of_each(entries: Entries, groups: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """Return the name of the user's group for each entry that is in one."""
    chosen: dict[str, str] = {}
    for title, members in groups.items():
        if not title.strip() or not members:
            raise BadKey(f"groups.{title}", "must have a name, and list at least one input.")
        for member in members:
            if not (labels := _labels(entries, member)):
                known = [*entries, *(label for own in entries.values() for label in own if "[" in member)]
                hint = suggestion(member, known) if known else "This model has none."
                raise BadKey(f"groups.{title}", f"has {member!r:.80}, which is no random input. {hint}")
            for label in labels:
                if (other := chosen.setdefault(label, title)) != title:
                    raise BadKey(f"groups.{title}", f"has {label}, which is in {other} too. Groups must not overlap.")
    return chosen


def _labels(entries: Entries, member: str) -> list[str]:
    """Return the entries that one item of a group stands for."""
    if member in entries:
        return list(entries[member])
    if span := _RANGE.fullmatch(member):
        start, stop = int(span[2] or 0), int(span[3]) if span[3] else np.inf
        numbered = (match for label in entries.get(span[1], ()) if (match := _ENTRY.fullmatch(label)))
        return [match[0] for match in numbered if start <= int(match[2]) < stop]
    return [member] if any(member in own for own in entries.values()) else []


def _check_correlations(correlated: Sequence[tuple[str, str]], chosen: Mapping[str, str]) -> None:
    for pair in correlated:
        if chosen.get(pair[0]) != chosen.get(pair[1]):
            inside, outside = pair if pair[0] in chosen else pair[::-1]
            raise BadKey(
                f"groups.{chosen[inside]}",
                f"has {inside} but not {outside}, which the copula correlates with it. Put them in one group.",
            )


def _joined(sets: Mapping[str, list[str]], correlated: Sequence[tuple[str, str]]) -> dict[str, list[str]]:
    """Join the sets of entries that correlations link, under a name made of theirs."""
    title_of = {label: title for title, labels in sets.items() for label in labels}
    leader = {title: title for title in sets}
    for pair in correlated:
        first, second = (leader[title_of[label]] for label in pair)
        if first != second:
            leader = {title: first if own == second else own for title, own in leader.items()}
    linked: dict[str, list[str]] = {}
    for title in sets:
        linked.setdefault(leader[title], []).append(title)
    return {_joint_name(titles): [label for title in titles for label in sets[title]] for titles in linked.values()}


def _joint_name(titles: Sequence[str]) -> str:
    if len(titles) > _NAMES_SHOWN:
        return f"{titles[0]} + {len(titles) - 1} correlated"
    return " + ".join(titles)
