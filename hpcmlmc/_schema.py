"""What every table of a study file has in common: strict keys, and errors that name the key."""

import difflib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, model_validator

Real = Annotated[float, Field(strict=True)]
Positive = Annotated[float, Field(strict=True, gt=0)]
Count = Annotated[int, Field(strict=True)]
Flag = Annotated[bool, Field(strict=True)]


class BadKey(ValueError):
    """Raised by a table's validator against one of its keys. The message goes on from the key's name."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


def suggestion(word: str, known: Iterable[str]) -> str:
    by_lower = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower, n=1)
    return f"Did you mean {by_lower[nearest[0]]}?" if nearest else f"Choose from: {', '.join(by_lower.values())}."


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, Mapping) else ():
            if key not in cls.model_fields:
                raise BadKey(str(key), f"is not a known key. {suggestion(str(key), cls.model_fields)}")
        return data

    def _one_of(self, *keys: str) -> None:
        given = [key for key in keys if getattr(self, key) is not None]
        if not given:
            raise BadKey(keys[0], f"is missing. Give one of {' and '.join(keys)}.")
        if len(given) > 1:
            raise BadKey(given[1], f"cannot be given together with {given[0]}.")


T = TypeVar("T", bound=Table)


def choose(data: Any, tag: str, kinds: Iterable[type[T]], info: ValidationInfo) -> T:
    """Validate a table as the one of `kinds` that its key `tag` names."""
    by_name = {kind.model_fields[tag].default: kind for kind in kinds}
    for kind in by_name.values():
        if isinstance(data, kind):
            return data
    if not isinstance(data, Mapping):
        raise ValueError(f"must be a table with the key {tag}, not {data!r}.")
    if tag not in data:
        raise BadKey(tag, f"is missing. Choose from: {', '.join(by_name)}.")
    name = str(data[tag]).strip().lower().replace("_", "-").replace(" ", "-")
    if name not in by_name:
        raise BadKey(tag, f"cannot be {data[tag]!r}. {suggestion(name, by_name)}")
    return by_name[name].model_validate({**data, tag: name}, context=info.context)


def folder(info: ValidationInfo) -> Path:
    """Where a study's relative paths start."""
    return Path((info.context or {}).get("folder", ".")).resolve()


def explain(error: ValidationError) -> str:
    """The first problem, as a sentence that starts with its key."""
    first = error.errors()[0]
    path, cause = list(first["loc"]), first.get("ctx", {}).get("error")
    if isinstance(cause, BadKey):
        path.append(cause.key)
    if cause is not None:
        message = str(cause)
    elif first["type"] == "missing":
        message = "is missing."
    elif first["type"] in ("model_type", "dict_type"):
        message = f"must be a table, not {first['input']!r:.80}."
    elif first["msg"].startswith("Input should"):
        message = f"must{first['msg'].removeprefix('Input should')}, not {first['input']!r:.80}."
    else:
        message = f"is not valid: {first['msg']}."
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
    return f"{key or 'the study'} {message}"
