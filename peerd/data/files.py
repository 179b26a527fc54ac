"""File references: ordinary maps such as `{"peerd.file": SHA256_HEX, "size": BYTES, "name": TEXT}`.

A file's key is its hash and its size, as one text. A reference with a wrong size so names a file that no
host has, and cannot spoil the right one.
"""

from __future__ import annotations

import re

from peerd.data.values import INT_MAX, Value, brief
from peerd.errors import BadRequest

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Collection, Iterator

TAG = "peerd.file"

_HEX = "0123456789abcdef"
_KEY = r"[0-9a-f]{64}-(0|[1-9][0-9]{0,18})"
_CONTAINERS = frozenset((list, dict, tuple))
# Looked at between two pauses of `search`.
_SEARCH_VALUES = 2048
# Of a name on disk, in UTF-8. File systems allow 255, and a number or a draft's ending may be added.
_NAME_BYTES = 200
_ENDING_CHARS = 16


def is_digest(value: Value) -> bool:
    return type(value) is str and len(value) == 64 and not value.strip(_HEX)


def is_reference(value: Value) -> bool:
    if type(value) is not dict or not is_digest(value.get(TAG)):
        return False
    size = value.get("size")
    # JavaScript and Lua cannot tell 2 from 2.0.
    return (type(size) is int or (type(size) is float and size.is_integer())) and 0 <= size <= INT_MAX


def key_of(reference: Value) -> str:
    if not is_reference(reference):
        raise BadRequest(
            f'a file reference is a map such as {{"{TAG}": SHA256_HEX, "size": BYTES, "name": TEXT}}, '
            f"as `file.put` gives it, not {brief(reference)}{' like this' * (type(reference) is dict)}"
        )
    return f"{reference[TAG]}-{int(reference['size'])}"


def is_key(value: Value) -> bool:
    return type(value) is str and re.fullmatch(_KEY, value) is not None and size_of(value) <= INT_MAX


def digest_of(key: str) -> str:
    return key[:64]


def size_of(key: str) -> int:
    return int(key[65:])


def reference_to(key: str) -> dict[str, Value]:
    return {TAG: digest_of(key), "size": size_of(key)}


def read_digest(value: Value) -> str:
    if not is_digest(value):
        raise BadRequest(f"a SHA-256 hash is 64 hex digits in lower case, not {brief(value)}")
    return str(value)


def references(value: Value) -> list[dict[str, Value]]:
    """Those in a value, at any depth, in order."""
    found: list[dict[str, Value]] = []
    collect(value if isinstance(value, (list, tuple)) else [value], found)
    return found


def collect(items: Collection[Value], found: list[dict[str, Value]]) -> None:
    if len(items) > 8 and _CONTAINERS.isdisjoint(map(type, items)):
        return
    for item in items:
        kind = type(item)
        if kind is dict:
            if TAG in item and is_reference(item):
                found.append(item)
            collect(item.values(), found)
        elif kind is list or kind is tuple:
            collect(item, found)


def search(items: list[Value]) -> Iterator[dict[str, Value] | None]:
    """As `collect`, for a long value. It also yields None after each fraction of a millisecond."""
    stack, seen = [iter(items)], 0
    while stack:
        for item in stack[-1]:
            if (seen := seen + 1) % _SEARCH_VALUES == 0:
                yield None
            kind = type(item)
            if kind is list or kind is dict:
                if kind is dict and TAG in item and is_reference(item):
                    yield item
                stack.append(iter(item if kind is list else item.values()))
                break
        else:
            stack.pop()


def safe_name(reference: dict[str, Value]) -> str:
    """A reference's name as one part of a path, which is not hidden and does not look like a flag."""
    name = reference.get("name")
    last = re.split(r"[/\\]", name[-4 * _NAME_BYTES :].rstrip("/\\"))[-1] if type(name) is str else ""
    plain = "".join(char if char.isprintable() else "_" for char in last).strip()
    if not plain.strip("."):
        return str(reference[TAG][:16])
    stem, ending = split_name("_" + plain if plain[0] in ".-~" else plain)
    return stem.encode()[: _NAME_BYTES - len(ending.encode())].decode(errors="ignore") + ending


def split_name(name: str) -> tuple[str, str]:
    """The stem and the ending, by which programs tell a file's type."""
    dot = name.rfind(".")
    return (name[:dot], name[dot:]) if dot > 0 and len(name) - dot <= _ENDING_CHARS else (name, "")


def amount(size: float) -> str:
    for unit, power in (("TiB", 40), ("GiB", 30), ("MiB", 20), ("KiB", 10)):
        if size >= 1 << power:
            return f"{size / (1 << power):.1f} {unit}"
    return f"{size:.0f} B"
