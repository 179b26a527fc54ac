"""The mail of channels. Each letter is a tuple: its kind, its channel's id, and the fields below."""

from __future__ import annotations

from typing import Any

from peerd.channels.end_op import Place
from peerd.channels.naming import read_id, type_of
from peerd.data import messages
from peerd.data.names import read_host_id, read_name
from peerd.data.values import Value, read_tuple
from peerd.errors import BadRequest
from peerd.space.entry import Fields

VALUE, LOAN, BACK, RECEIPT, END, DESTROY = "value", "loan", "back", "receipt", "end", "destroy"


# Far more than can ever be counted, and far enough from the largest integer to count on from.
_MOST = 1 << 62


def number(value: Any) -> int:
    if messages.count(value) > _MOST:
        raise BadRequest("a count is too large")
    return int(value)


def read_side(value: Any) -> int:
    if messages.count(value) > 1:
        raise BadRequest("a channel has ends 0 and 1")
    return int(value)


def read_place(value: Any) -> Place:
    return Place(*messages.record(read_host_id, number)(value))


def anything(value: Value) -> Value:
    return value


_FIELDS: dict[str, tuple[messages.Check, ...]] = {
    # Its number and the value, on the way to the sink.
    VALUE: (number, anything),
    # The same on the way to a taker, with the sink's host and the attempt that it answers.
    LOAN: (number, anything, read_host_id, messages.count),
    # The two answers to a loan: the value back, or word for the sink's host that it was taken.
    BACK: (number, anything),
    RECEIPT: (read_host_id,),
    # Side, name, capacity, hosts, the places of both ends, count, back, and the connected client.
    END: (
        read_side,
        messages.optional(read_name),
        messages.optional(messages.count),
        messages.list_of(read_host_id),
        messages.record(read_place, read_place),
        number,
        messages.list_of(number),
        messages.optional(messages.record(read_host_id, messages.count)),
    ),
    DESTROY: (),
}
_kind = messages.one_of(*_FIELDS)
_CHECKS = {kind: messages.record(_kind, read_id, *checks) for kind, checks in _FIELDS.items()}


def check(fields: Fields) -> None:
    if fields[0] == VALUE and len(fields) == 4:
        # Nearly all mail, so it is spared the walk over the table.
        read_id(fields[1])
        number(fields[2])
    else:
        _CHECKS[_kind(fields[0])](fields)
    if fields[0] not in (END, DESTROY) and type_of(fields[1]) != "fifo":
        raise BadRequest("only a FIFO has values in the mail")


def read_written(value: Value, forms: bool) -> tuple[Value, int]:
    """A checked value and its weight. It must fit into the largest letter that can carry it."""
    fields, weight = read_tuple(["." * 64, 0, 0, 0, 0, value], forms)
    return fields[-1], weight
