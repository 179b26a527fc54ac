"""Reading and writing the JSON files, with errors that say where the fault is."""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from typing import Any, TypeVar

from peerd import BadRequest
from peerd.plugin import read_text
from peerd_offload.bounds import FIGURE_MOST

T = TypeVar("T")

_KINDS: dict[type, str] = {dict: "an object", list: "a list", str: "text"}


def load(path: str, parse: Callable[[Any], T]) -> T:
    text = read_text(path)
    try:
        return parse(json.loads(text, object_pairs_hook=_without_repeats))
    except BadRequest as error:
        raise BadRequest(f"{path}: {error.message}") from None
    except (ValueError, RecursionError) as error:
        raise BadRequest(f"{path} is not JSON: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = {}
    for key, value in pairs:
        if key in found:
            raise BadRequest(f"{key!r} is given twice in one object; keep one")
        found[key] = value
    return found


def save(path: str, text: str) -> None:
    try:
        with open(path, "w", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise BadRequest(f"cannot write {path}: {error.strerror}") from None


def save_json(path: str, document: object) -> None:
    save(path, json.dumps(document, indent=2) + "\n")


def check_writable(path: str) -> None:
    """Finds a mistyped path before the work, and leaves an existing file as it is."""
    target = path if os.path.exists(path) else os.path.dirname(path) or "."
    if os.path.isdir(path) or not os.access(target, os.W_OK):
        raise BadRequest(f"cannot write {path}: name a file in a folder that you can write to")


def expect(value: Any, kind: type, what: str) -> Any:
    if not isinstance(value, kind):
        raise BadRequest(f"{what} must be {_KINDS[kind]}, not {_brief(value)}")
    return value


def fields(value: Any, what: str, required: str, optional: str = "") -> dict[str, Any]:
    """An object with these keys alone, since a misspelt one would silently count as zero."""
    found: dict[str, Any] = expect(value, dict, what)
    known = [*required.split(), *optional.split()]
    for key in required.split():
        if key not in found:
            raise BadRequest(f'{what} has no "{key}"')
    for key in found:
        if key not in known:
            raise BadRequest(f"{what} has the unknown key {key!r}; the keys are {', '.join(known)}")
    return found


def texts(value: Any, what: str) -> list[str]:
    return [expect(item, str, f"each item of {what}") for item in expect(value, list, what)]


def figure(value: Any, what: str) -> float:
    if type(value) not in (int, float) or not 0 <= value <= FIGURE_MOST:
        raise BadRequest(f"{what} must be a number from 0 to {FIGURE_MOST:g}, not {_brief(value)}")
    return tidy(value)


def tidy(number: float) -> float:
    """Whole numbers as integers, whose sums are exact."""
    return int(number) if number == int(number) else number


def _brief(value: object) -> str:
    text = json.dumps(value)
    return text if len(text) <= 40 else text[:37] + "..."
