"""Reading a solver's answer."""

import json
import re
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import model_validator

from hpcmlmc._errors import SolveError
from hpcmlmc._schema import BadKey, Table

# Fortran writes D for E, and drops the letter when the exponent has three digits.
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[eEdDqQ]([-+]?\d+)|([-+]\d{3}))?", re.ASCII)
_CUT_SHORT = re.compile(r"[eEdD][-+]?\d|[.,]?\d")


def to_number(text: str) -> float:
    if not (match := _NUMBER.fullmatch(text.strip())):
        raise SolveError(f"its output has {text.strip()!r:.80} where a number should be.")
    return float(f"{match[1]}e{match[2] or match[3] or 0}")


class Output(Table):
    """Where the value is. With neither `pattern` nor `json_key`, it is the last line."""

    file: str | None = None
    """A file in the sample's folder. By default, the last command's standard output."""
    pattern: str | None = None
    """A regular expression, whose first group is the number."""
    match: Literal["only", "first", "last"] = "only"
    """Which match to take. With "only", matches that differ are an error."""
    json_key: str | None = None
    """A key of a JSON document, with dots between its parts, like "modes.0.load"."""

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if self.pattern is not None and self.json_key is not None:
            raise BadKey("json_key", "cannot be given together with pattern.")
        if self.file is not None and not is_inside(self.file):
            raise BadKey("file", "must be a path within the sample's folder, or samples would read each other's.")
        try:
            re.compile(self.pattern or "")
        except (re.error, OverflowError, RecursionError) as error:
            raise BadKey("pattern", f"is not a regular expression: {error}.") from None
        return self

    def read(self, folder: Path, stdout: Path) -> float:
        try:
            text = (folder / self.file if self.file else stdout).read_text(encoding="utf-8-sig", errors="replace")
        except OSError as error:
            raise SolveError(f"its output {self.file} cannot be read: {error.strerror}.") from None
        if self.pattern is not None:
            return self._by_pattern(self.pattern, text)
        if self.json_key is not None:
            return _by_key(self.json_key, text)
        return to_number(text.rstrip().rpartition("\n")[2])

    def _by_pattern(self, pattern: str, text: str) -> float:
        matches = list(re.finditer(pattern, text, re.MULTILINE))
        if not matches:
            raise SolveError(f"nothing in {self.file or 'its standard output'} matches the pattern {pattern}")
        values = set()
        for match in {"only": matches, "first": matches[:1], "last": matches[-1:]}[self.match]:
            group = min(match.re.groups, 1)
            start, end = match.span(group)
            values.add(to_number(match[group] or ""))
            if _CUT_SHORT.match(text, end) or (
                re.search(r"(?<![\w-])-$|\d$", text[max(start - 2, 0) : start]) and match[group][0].isdigit()
            ):
                seen = text[max(start - 8, 0) : end + 8].strip()
                raise SolveError(f"the pattern takes {match[group]!r} from {seen!r}, which is only part of the number.")
        if len(values) > 1:
            raise SolveError(
                f'the pattern matches {len(values)} different values. Set output.match to "first" or "last".'
            )
        return values.pop()


def _by_key(key: str, text: str) -> float:
    value: Any
    for candidate in (text, text.rstrip().rpartition("\n")[2]):  # the whole, or the last line after a log
        try:
            value = json.loads(candidate)
            break
        except ValueError:
            continue
    else:
        raise SolveError("its output is not JSON.")
    try:
        for part in [key] if isinstance(value, dict) and key in value else key.split("."):
            value = value[int(part)] if isinstance(value, list) else value[part]
    except (LookupError, TypeError, ValueError):
        raise SolveError(f"its output has no key {key}.") from None
    return to_number(str(value))


def is_inside(name: str) -> bool:
    path = Path(name)
    return bool(path.parts) and not path.is_absolute() and ".." not in path.parts and "\0" not in name
