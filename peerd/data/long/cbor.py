"""Long values in CBOR. cbor2 does every short item; only the heads of long ones are handled here."""

from __future__ import annotations

import codecs
import io
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from peerd import limits
from peerd.data import cbor
from peerd.data.long.runs import TEXT_STEP, LongItem, Piece, Steps, Unwritten, runs
from peerd.data.long.source import Source, Tally, check_depth
from peerd.data.slicing import is_sliced, run_paced
from peerd.data.values import Refused, Value, brief, write_value
from peerd.errors import BadRequest

_BYTES, _TEXT, _LIST, _MAP, _TAG = 2, 3, 4, 5, 6
_BREAK = b"\xff"
_STEP_BYTES = 256 * limits.KIB

# What counts for `decode_paced`, if the function that runs in slices has set it.
paced_tally: ContextVar[Tally | None] = ContextVar("paced_tally", default=None)


def decode(chunks: Iterator[bytes], tally: Tally) -> Steps[Value]:
    """As `cbor.decode`."""
    source = Source(chunks, b"")
    item = yield from _item(source, tally, 0)
    if source.peek(1):
        raise BadRequest("malformed CBOR: bytes follow the first item")
    return item


def decode_paced(data: bytes) -> Value:
    """As `cbor.decode`. Under `in_slices` it pauses."""
    if len(data) <= limits.VALUE_FEW_BYTES or not is_sliced():
        return cbor.decode(data)
    return run_paced(decode(iter([data]), paced_tally.get() or Tally()))


def encode_paced(value: Value) -> bytes:
    """As `cbor.encode`. Under `in_slices` it pauses."""
    return run_paced(encode(value)) if is_sliced() else cbor.encode(value)


def encode(value: Value) -> Steps[bytes]:
    """As `cbor.encode`."""
    data = io.BytesIO()  # it grows in place, where joining pieces would hold the bytes twice
    for piece in pieces(value):
        for start in range(0, len(piece) or 1, _STEP_BYTES):
            data.write(piece[start : start + _STEP_BYTES])
            yield
    return data.getvalue()


def _cut_short() -> BadRequest:
    return BadRequest("malformed CBOR: the frame ends inside an item")


def _read_head(source: Source[bytes]) -> tuple[int, int | None, bytes]:
    """The major type, its argument or None for an open length, and the head itself."""
    data = source.peek(9)
    if not data:
        raise _cut_short()
    major, argument = data[0] >> 5, data[0] & 31
    width = 1 << (argument - 24) if 24 <= argument <= 27 else 0
    if len(data) <= width:
        raise _cut_short()
    source.skip(1 + width)
    if argument == 31 and _BYTES <= major <= _MAP:
        return major, None, data[:1]
    if argument > 27:
        raise BadRequest(f"malformed CBOR: no item starts with the byte {data[0]:#x}")
    return major, int.from_bytes(data[1 : 1 + width]) if width else argument, data[: 1 + width]


def _closes(source: Source[bytes]) -> bool:
    found = source.peek(1) == _BREAK
    source.skip(found)
    return found


def _item(source: Source[bytes], tally: Tally, depth: int) -> Steps[Value]:
    check_depth(depth)
    major, length, head = _read_head(source)
    if major in (_LIST, _MAP):
        return (yield from _container(source, tally, depth, major == _MAP, length))
    if major in (_BYTES, _TEXT):
        return (yield from _string(source, tally, major, length))
    if major == _TAG:
        yield from _item(source, tally, depth + 1)
        return Refused(f"CBOR tag {length} is not allowed; send plain values")
    return cbor.decode(head)


def _container(
    source: Source[bytes], tally: Tally, depth: int, is_map: bool, length: int | None
) -> Steps[Value]:
    container: Any = {} if is_map else []
    tally.enter(container)
    width = 2 if is_map else 1
    while len(container) != length and not (length is None and _closes(source)):
        most = limits.VALUE_WINDOW_BYTES if length is None else (length - len(container)) * width
        run = _short_items(source, most, width)
        tally.add(run)
        yield
        if not run:
            tally.add([None] * width)
            for _ in range(width):
                run.append((yield from _item(source, tally, depth + 1)))
        if not is_map:
            container += run
            continue
        for key, item in zip(run[::2], run[1::2], strict=True):
            if type(key) is not str:
                # The check of the value refuses it, once the request's id is known.
                key = Refused(brief(key))
            if key in container:
                raise BadRequest(f"malformed CBOR: the key {brief(key)} appears twice in one map")
            container[key] = item
    tally.leave()
    return container


def _short_items(source: Source[bytes], most: int, width: int) -> list[Value]:
    """The sound items, or pairs of them, that lie whole in the next window."""
    stream = io.BytesIO(source.peek(limits.VALUE_WINDOW_BYTES))
    read, items, ends = cbor.decoder(stream).decode, [], [0]
    try:
        for _ in range(min(most, limits.VALUE_WINDOW_BYTES)):
            items.append(read())
            ends.append(stream.tell())
    except cbor.FAULTS:
        pass
    del items[len(items) - len(items) % width :]
    source.skip(ends[len(items)])
    return items


def _string(source: Source[bytes], tally: Tally, major: int, length: int | None) -> Steps[Value]:
    parts: list[str] = []
    data = io.BytesIO()  # it grows in place, where joining parts would hold the bytes twice
    text = codecs.getincrementaldecoder("utf-8")()
    open_length = length is None
    while length or (open_length and not _closes(source)):
        if not length:
            kind, length, _ = _read_head(source)
            if kind != major or length is None:
                raise BadRequest("malformed CBOR: a string of open length holds something else")
            tally.add([None])
        if length:
            part = source.take(min(length, _STEP_BYTES))
            if not part:
                raise _cut_short()
            length -= len(part)
            try:
                if major == _TEXT:
                    parts.append(text.decode(part, not length))
                else:
                    data.write(part)
            except UnicodeDecodeError:
                raise BadRequest("malformed CBOR: text is not UTF-8") from None
        yield
    if major == _TEXT:
        return (yield from tally.join(parts))
    tally.memory += data.tell()
    return data.getvalue()


def _head(major: int, argument: int) -> bytes:
    number = cbor.encode(argument)
    return bytes([number[0] | major << 5]) + number[1:]


def pieces(value: Value, protect: bool = False) -> Iterator[Piece]:
    """`cbor.encode`, of `write_value` if `protect` is set. Long bytes are not copied."""
    kind = type(value)
    if kind is Unwritten:
        yield from pieces(value.value, True)
    elif kind is bytes:
        yield _head(_BYTES, len(value))
        yield memoryview(value)
    elif kind is str:
        starts = range(0, len(value), TEXT_STEP)
        length = len(value)
        for start in () if value.isascii() else starts:
            part = value[start : start + TEXT_STEP]
            length += len(part.encode()) - len(part)
            yield b""
        yield _head(_TEXT, length)
        for start in starts:
            yield value[start : start + TEXT_STEP].encode()
    elif kind is dict and protect and ("$any" in value or "$literal" in value):
        yield _head(_MAP, 1) + cbor.encode("$literal")
        yield from pieces(value)
    elif kind is list or kind is dict:
        yield _head(_MAP if kind is dict else _LIST, len(value))
        for run in runs(value):
            if type(run) is LongItem:
                if kind is dict:
                    yield from pieces(run.place)
                yield from pieces(run.item, protect)
            else:
                yield cbor.encode(write_value(run) if protect else run)[len(_head(_LIST, len(run))) :]
    else:
        yield cbor.encode(value)
