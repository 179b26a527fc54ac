"""Long values in JSON. The standard library does every short item; only long ones are taken apart here."""

from __future__ import annotations

import binascii
import codecs
import json
import re
from collections.abc import Callable, Generator, Iterator
from typing import Any

from peerd import limits
from peerd.data import jsontext
from peerd.data.long.runs import TEXT_STEP, LongItem, Piece, Steps, Unwritten, convert, runs
from peerd.data.long.source import Source, Tally, check_depth
from peerd.data.values import Value, brief, write_value
from peerd.errors import BadRequest, TooLarge

_SPACE = " \t\r\n"
_COLON = re.compile(r"[ \t\r\n]*:[ \t\r\n]*").match
_SEPARATOR = re.compile(r"[ \t\r\n]*([,\]}])[ \t\r\n]*").match
# Multiples of 4 characters and of 3 bytes, at which base64 can be cut.
_STEP_CHARS = 128 * limits.KIB
_STEP_BYTES = 48 * limits.KIB
_STEP_VALUES = 4096


def decode(chunks: Iterator[bytes], tally: Tally) -> Steps[Value]:
    """As `jsontext.decode`, from UTF-8."""
    has_forms = False

    def texts() -> Iterator[str]:
        nonlocal has_forms
        decoder, position = codecs.getincrementaldecoder("utf-8-sig")(), 0
        try:
            for chunk in chunks:
                has_forms = has_forms or b"$" in chunk or b"\\" in chunk
                yield decoder.decode(chunk)
                position += len(chunk)
            decoder.decode(b"", True)
        except UnicodeDecodeError as error:
            raise BadRequest(f"malformed JSON: byte {position + error.start + 1} is not UTF-8") from None

    source = Source(texts(), "")
    try:
        item = yield from _item(source, tally, 0)
        if (yield from _next_mark(source)):
            raise _malformed(source, "Extra data")
        return (yield from _read_bytes(item)) if has_forms else item
    except RecursionError:
        raise TooLarge(f"lists and maps are nested more than {limits.VALUE_DEPTH_LEVELS} deep") from None


def _malformed(source: Source[str], what: str, offset: int = 0) -> BadRequest:
    return BadRequest(f"malformed JSON: {what.removesuffix(' at')} at column {source.position + offset + 1}")


def _next_mark(source: Source[str]) -> Steps[str]:
    """Passes white space, and shows the character after it."""
    while (mark := source.peek(1)) and mark in _SPACE:
        text = source.peek(limits.VALUE_WINDOW_BYTES)
        source.skip(len(text) - len(text.lstrip(_SPACE)))
        yield
    return mark


def _expect(source: Source[str], marks: str) -> Steps[str]:
    mark = yield from _next_mark(source)
    if not mark or mark not in marks:
        raise _malformed(source, f"Expecting {marks[0]!r}")
    source.skip(1)
    return mark


def _item(source: Source[str], tally: Tally, depth: int) -> Steps[Value]:
    check_depth(depth)
    mark = yield from _next_mark(source)
    if mark in ('"', "[", "{"):
        source.skip(1)
        return (yield from _text(source, tally) if mark == '"' else _container(source, tally, depth, mark))
    try:
        item, end = jsontext.DECODER.raw_decode(source.peek(_STEP_CHARS))
    except json.JSONDecodeError as error:
        raise _malformed(source, error.msg, error.pos) from None
    except ValueError:
        raise BadRequest("an integer does not fit in 64 signed bits; send it as text or as a float") from None
    source.skip(end)
    return item


def _container(source: Source[str], tally: Tally, depth: int, opener: str) -> Steps[Value]:
    is_map = opener == "{"
    container: Any = {} if is_map else []
    tally.enter(container)
    closer, mark = "}" if is_map else "]", ","
    if (yield from _next_mark(source)) == closer:
        mark = yield from _expect(source, closer)
    while mark == ",":
        yield from _next_mark(source)
        run, mark = _short_items(source, closer)
        tally.add(run)
        yield
        if not run:
            tally.add([None] * (1 + is_map))
            if is_map:
                yield from _expect(source, '"')
                run.append((yield from _text(source, tally)))
                yield from _expect(source, ":")
            run.append((yield from _item(source, tally, depth + 1)))
            mark = yield from _expect(source, "," + closer)
        if not is_map:
            container += run
            continue
        for key, item in zip(run[::2], run[1::2], strict=True):
            if key in container:
                raise BadRequest(f"malformed JSON: the key {brief(key)} appears twice in one object")
            container[key] = item
    tally.leave()
    return container


def _short_items(source: Source[str], closer: str) -> tuple[list[Value], str]:
    """The sound items, or keys and items, that lie whole in the next window, and the mark after them."""
    text, read = source.peek(limits.VALUE_WINDOW_BYTES), jsontext.DECODER.raw_decode
    items: list[Value] = []
    at, mark = 0, ","
    try:
        while mark == ",":
            item, end = read(text, at)
            found = [item]
            if closer == "}":
                if type(item) is not str or (colon := _COLON(text, end)) is None:
                    break
                item, end = read(text, colon.end())
                found.append(item)
            separator = _SEPARATOR(text, end)
            if separator is None or separator[1] not in (",", closer):
                break
            items += found
            at, mark = separator.end(), separator[1]
    except (ValueError, RecursionError):
        pass
    source.skip(at)
    return items, mark


def _text(source: Source[str], tally: Tally) -> Steps[str]:
    """The rest of a string whose opening quote has been passed."""
    parts: list[str] = []
    while True:
        window = source.peek(_STEP_CHARS)
        last = len(window) < _STEP_CHARS
        if not last and (slash := window.rfind("\\", -6)) >= 0:
            # An escape may be cut, unless that backslash is itself the end of one.
            slashes = slash + 1 - len(window[: slash + 1].rstrip("\\"))
            window = window[: slash + 1 - slashes % 2]
        try:
            part, end = jsontext.DECODER.raw_decode(f'"{window}' if last else f'"{window}"')
        except json.JSONDecodeError as error:
            raise _malformed(source, error.msg, error.pos - 1) from None
        if end <= len(window) + 1:
            source.skip(end - 1)
            parts.append(part)
            return (yield from tally.join(parts))
        if "\ud800" <= part[-1] <= "\udbff":
            # The first escape of a pair is read again with the second.
            part, window = part[:-1], window[:-6]
        parts.append(part)
        source.skip(len(window))
        yield


def _read_bytes(item: Value) -> Steps[Value]:
    if type(item) is dict and ("$literal" in item or "$bytes" in item):
        text = item.get("$bytes")
        if len(item) == 1 and type(text) is str:
            parts: list[bytes] = []
            for start in range(0, len(text), _STEP_CHARS):
                part = jsontext.read_bytes({"$bytes": text[start : start + _STEP_CHARS]})
                if type(part) is not bytes or (parts and len(parts[-1]) != _STEP_CHARS // 4 * 3):
                    return jsontext.read_bytes(item)
                parts.append(part)
                yield
            del text, item["$bytes"]
            return b"".join(parts)
        return jsontext.read_bytes(item)
    if type(item) is list or type(item) is dict:
        yield from convert(item, jsontext.read_bytes, lambda long: _read_bytes(long.item))
    return item


def pieces(wire: Value, protect: bool = False) -> Iterator[Piece]:
    """`jsontext.encode` in UTF-8, of `write_value` if `protect` is set."""
    kind = type(wire)
    if kind is Unwritten:
        yield from pieces(wire.value, True)
    elif kind is bytes:
        yield b'{"$bytes": "'
        for start in range(0, len(wire), _STEP_BYTES):
            yield binascii.b2a_base64(wire[start : start + _STEP_BYTES], newline=False)
        yield b'"}'
    elif kind is str:
        yield b'"'
        for start in range(0, len(wire), TEXT_STEP):
            yield jsontext.encode(wire[start : start + TEXT_STEP])[1:-1].encode()
        yield b'"'
    elif kind is list or (kind is dict and not ("$literal" in wire or "$bytes" in wire or "$any" in wire)):
        short = (lambda run: jsontext.encode(write_value(run))) if protect else jsontext.encode
        yield from _items(wire, short, lambda item: pieces(item, protect))
    elif kind is dict and (protect or "$literal" in wire):
        yield from _literal(wire if protect else wire["$literal"])
    else:
        yield jsontext.encode(wire).encode()


def _items(
    container: Value, short: Callable[[Value], str], long: Callable[[Value], Iterator[Piece]]
) -> Iterator[Piece]:
    """A list or map. `short` encodes a run of its items, and `long` one long item."""
    is_map = type(container) is dict
    yield b"{" if is_map else b"["
    for number, run in enumerate(runs(container)):
        if number:
            yield b", "
        if type(run) is LongItem:
            if is_map:
                yield from pieces(run.place)
                yield b": "
            yield from long(run.item)
        else:
            yield short(run)[1:-1].encode()
    yield b"}" if is_map else b"]"


def _literal(value: Value) -> Iterator[Piece]:
    """`{"$literal": value}`, which is written in another way if there are bytes anywhere in it."""
    if not (yield from _holds_bytes(value)):
        yield b'{"$literal": '
        yield from _plain(value)
        yield b"}"
    elif type(value) is bytes:
        yield from pieces(value)
    else:
        is_map = type(value) is dict
        yield b'{"$literal": ' if is_map else b""
        yield from _items(value, _parts, lambda item: _literal(item) if _is_container(item) else pieces(item))
        if is_map:
            yield b', "$bytes": true}'


def _parts(run: Value) -> str:
    parts = list(map(jsontext.literal_part, run.values() if type(run) is dict else run))
    return jsontext.ENCODER.encode(dict(zip(run, parts, strict=True)) if type(run) is dict else parts)


def _plain(value: Value) -> Iterator[Piece]:
    return _items(value, jsontext.ENCODER.encode, _plain) if _is_container(value) else pieces(value)


def _holds_bytes(value: Value) -> Generator[Piece, None, bool]:
    looked, unread = 0, [iter([value])]
    while unread:
        for item in unread[-1]:
            looked += 1
            if not looked % _STEP_VALUES:
                yield b""
            if type(item) is bytes:
                return True
            if _is_container(item):
                unread.append(iter(item.values() if type(item) is dict else item))
                break
        else:
            unread.pop()
    return False


def _is_container(value: Value) -> bool:
    return type(value) is list or type(value) is dict
