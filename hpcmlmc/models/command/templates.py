"""Placeholders like {{load}} and {{load:12.5E}}, in input decks and arguments."""

import re
from collections.abc import Mapping
from typing import Any

from hpcmlmc._schema import suggestion

_PLACEHOLDER = re.compile(r"\{\{\s*([^\W\d][\w.-]*)\s*(?::([^{}]{0,12}))?\}\}")


def names(template: str) -> set[str]:
    return {match[1] for match in _PLACEHOLDER.finditer(template)}


def fill(template: str, values: Mapping[str, Any]) -> str:
    """Without a format, a number is written with all its digits."""

    def text(match: re.Match[str]) -> str:
        if match[1] not in values:
            raise ValueError(f"has the placeholder {match[0]}, which is not known. {suggestion(match[1], values)}")
        try:
            if re.search(r"\d{4}", match[2] or ""):
                raise ValueError("it is too wide")
            return format(values[match[1]], (match[2] or "").strip())
        except ValueError as error:
            raise ValueError(f"has the placeholder {match[0]}, whose format does not work: {error}.") from None

    return _PLACEHOLDER.sub(text, template)
