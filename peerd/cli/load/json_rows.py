"""Tuples from JSON lines."""

from __future__ import annotations

from collections.abc import Iterator

from peerd.cli import output
from peerd.cli.load.lines import Lines, at_line, is_fence
from peerd.data import jsontext
from peerd.data.values import Value, brief
from peerd.errors import BadRequest, PeerdError

_UNPACK = "`jq -c '.[]'` turns one JSON array into lines"


def json_rows(lines: Lines, *, prefixed: bool) -> Iterator[tuple[int, list[Value]]]:
    """Each line's number and fields. After a prefix, a value that is not a list is one field."""
    count, only_lists = 0, False
    for number, line in lines:
        text = line.strip()
        if not text or text.startswith(("#", "//")) or is_fence(text):
            continue
        try:
            fields = _fields(line, prefixed)
        except PeerdError as error:
            raise at_line(number, error) from None
        count += 1
        only_lists = count == 1 and len(fields) > 1 and all(type(field) in (list, dict) for field in fields)
        yield number, fields
    if only_lists:
        output.note(f"the only line is read as one tuple; if it is a list of tuples, {_UNPACK}")


def _fields(line: str, prefixed: bool) -> list[Value]:
    try:
        value = jsontext.decode(line)
    except BadRequest as error:
        raise BadRequest(error.message + _advice(line.strip())) from None
    if type(value) is list:
        return value
    if prefixed:
        return [value]
    if type(value) is dict and "tuple" in value:
        raise BadRequest("a map is not a tuple; to store the tuple inside it, pipe through `jq -c .tuple`")
    raise BadRequest(
        f"{brief(value)} is not a tuple, which is a list; "
        "to store each line as a field, put a name before it: peerctl out NAME --stdin"
    )


def _advice(text: str) -> str:
    if text in ("[", "{") or text.endswith(("],", "},")):
        return f"; each tuple must be alone on one line ({_UNPACK})"
    if text[0] not in "[{":
        return "; for a table add --format csv, and for a title --skip N"
    return ""
