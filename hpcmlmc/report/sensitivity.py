"""Sobol indices in words: which inputs matter most, as far as their errors can tell."""

import math
from typing import Any

from hpcmlmc.runtime.result import Result
from hpcmlmc.stats.normal import Z95

_NAMED = 4  # inputs in a headline. A judgement


def ranked(result: Result) -> list[dict[str, Any]]:
    """Return the rows of the indices, from the largest total index down."""
    return sorted(result.details.get("indices", []), key=lambda row: -(row["total"] or 0.0))


def _error(row: dict[str, Any]) -> float:
    return row["total_error"] if row["total_error"] is not None and math.isfinite(row["total_error"]) else 0.0


def what_matters_most(result: Result) -> str:
    """Name the input with the largest total index, or all those that their errors cannot tell from it."""
    first, *others = ranked(result)
    tied = [
        row for row in others if first["total"] - (row["total"] or 0.0) <= Z95 * math.hypot(_error(first), _error(row))
    ]
    if not tied:
        reach = f" ± {Z95 * _error(first):.0%}" if round(Z95 * _error(first), 2) else ""
        return f"{first['input']} matters most: it has a part in {first['total']:.0%}{reach} of the variance"
    names = [row["input"] for row in (first, *tied)]
    if len(names) > _NAMED:
        names[_NAMED - 1 :] = [f"{len(names) - _NAMED + 1:,} more"]
    shares = " to ".join(dict.fromkeys(f"{max(row['total'] or 0.0, 0.0):.0%}" for row in (tied[-1], first)))
    return (
        f"{', '.join(names[:-1])} and {names[-1]} matter most, and are too close to rank: "
        f"each has a part in {shares} of the variance"
    )
