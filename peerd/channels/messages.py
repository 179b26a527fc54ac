"""The internal tuples of channels. Each has its kind, its channel's id, and the fields below."""

from __future__ import annotations

from typing import Any

from peerd.channels.end_op import Place
from peerd.channels.naming import read_id, type_of
from peerd.data import checks
from peerd.data.names import read_host_id, read_name
from peerd.data.values import Value, read_tuple
from peerd.errors import BadRequest
from peerd.space.entry import Fields

VALUE, LOAN, BACK, RECEIPT, END, DESTROY = "value", "loan", "back", "receipt", "end", "destroy"


# Far more than can ever be counted, and far enough from the largest integer to count on from.
_MOST = 1 << 62


def number(value: Any) -> int:
    if checks.count(value) > _MOST:
        raise BadRequest("a count is too large")
    return int(value)


def read_side(value: Any) -> int:
    if checks.count(value) > 1:
        raise BadRequest("a channel has ends 0 and 1")
    return int(value)


def read_place(value: Any) -> Place:
    return Place(*checks.record(read_host_id, number)(value))


def anything(value: Value) -> Value:
    return value


_FIELDS: dict[str, tuple[checks.Check, ...]] = {
    # Its number and the value, on the way to the sink.
    VALUE: (number, anything),
    # The same on the way to a taker, with the sink's host and the attempt that it answers.
    LOAN: (number, anything, read_host_id, checks.count),
    # The two answers to a loan: the value back, or word for the sink's host that it was taken.
    BACK: (number, anything),
    RECEIPT: (read_host_id,),
    # Side, name, capacity, hosts, the places of both ends, count, back, and the connected client.
    END: (
        read_side,
        checks.optional(read_name),
        checks.optional(checks.count),
        checks.list_of(read_host_id),
        checks.record(read_place, read_place),
        number,
        checks.list_of(number),
        checks.optional(checks.record(read_host_id, checks.count)),
    ),
    DESTROY: (),
}
_kind = checks.one_of(*_FIELDS)
_CHECKS = {kind: checks.record(_kind, read_id, *fields) for kind, fields in _FIELDS.items()}


def check(fields: Fields) -> None:
    if fields[0] == VALUE and len(fields) == 4:
        # Nearly all internal tuples are values, so they are spared the walk over the table.
        read_id(fields[1])
        number(fields[2])
    else:
        _CHECKS[_kind(fields[0])](fields)
    if fields[0] not in (END, DESTROY) and type_of(fields[1]) != "fifo":
        raise BadRequest("only a FIFO transfers values")


def read_written(value: Value, forms: bool) -> tuple[Value, int]:
    """A checked value and its weight. It must fit into the largest internal tuple that can carry it."""
    fields, weight = read_tuple(["." * 64, 0, 0, 0, 0, value], forms)
    return fields[-1], weight
