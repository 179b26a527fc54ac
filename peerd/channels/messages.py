"""Everything that channels say between hosts: messages, which a lost link may lose, and internal tuples,
which the space moves exactly once.

An `attempt` is a number that its asker chose for one try at one op. A `client` is a number on its own host.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

from peerd.channels import end_op
from peerd.channels.end_op import Place
from peerd.channels.naming import read_end, read_id, type_of
from peerd.data.checks import Check, count, error_text, flag, list_of, one_of, optional, record, unchecked
from peerd.data.names import read_host_id, read_name
from peerd.data.slicing import spend
from peerd.data.values import Checked, Reader, Value, read_tuple
from peerd.data.weights import LongWeight, Weight
from peerd.errors import BadRequest
from peerd.peer_messages import MessageSet
from peerd.space.entry import Fields

MESSAGES = MessageSet("channel")
_add = MESSAGES.add

# Far more than can ever be counted, and far enough from the largest integer to count on from.
_MOST = 1 << 62
# The most text that an internal tuple has beside its value.
_CARRIER_CHARS = 64
# Checking what is said of one channel takes as long as checking so many plain values.
_REPORT_VALUES = 48


def number(value: Any) -> int:
    if count(value) > _MOST:
        raise BadRequest("a count is too large")
    return int(value)


def read_side(value: Any) -> int:
    if count(value) > 1:
        raise BadRequest("a channel has ends 0 and 1")
    return int(value)


_place = record(host=read_host_id, moves=number)


def read_place(value: Any) -> Place:
    return Place(*_place(value))


def read_written(value: Value, forms: bool) -> tuple[Value, int]:
    """A checked value and its weight. It must fit into the largest internal tuple that can carry it."""
    fields, weight = read_tuple(value if type(value) is Checked else largest_carrier(value), forms)
    return fields[-1], weight


def largest_carrier(value: Value) -> list[Value]:
    """The tuple as which a written value is checked. A long request holds it as `Checked`."""
    return ["." * _CARRIER_CHARS, 0, 0, 0, 0, value]


def without_carrier(weight: LongWeight) -> LongWeight:
    """The counts of a written value alone."""
    return weight.grown(bytes=-_CARRIER_CHARS, values=-len(largest_carrier(None)))


# Ops on an end: `requester` asks, and `responder` answers


def _nothing(value: Any) -> None:
    if value is not None:
        raise BadRequest("the op takes no argument")


# The check of the argument of each verb of `ask`.
ARGUMENTS: dict[str, Check] = {
    end_op.CONNECT: _nothing,
    end_op.DISCONNECT: _nothing,
    end_op.DESTROY: _nothing,
    end_op.WRITE: partial(read_written, forms=False),
    end_op.TAKE: optional(count),
    end_op.MOVE: read_host_id,
    end_op.ROOM: count,
}


def _read_done(value: Value) -> end_op.Done:
    reader = Reader()
    return end_op.Done(reader.read(value, 1, False), reader.weight)


# Do this op. With `keep` the client stays connected afterwards. With `once`, do not wait.
ASK = _add(
    "ask",
    attempt=count,
    client=count,
    end=read_end,
    verb=one_of(*ARGUMENTS),
    argument=unchecked,
    keep=flag,
    once=flag,
)
ASK.combine = lambda attempt, client, end, verb, argument, keep, once: [
    attempt, client, end, verb, ARGUMENTS[verb](argument), keep, once
]  # fmt: skip
# End the attempt: now with `abort`, and otherwise after one last try.
STOP = _add("stop", attempt=count, abort=flag)
# The three answers. A value from a FIFO comes as a `loan` instead.
DONE = _add("done", attempt=count, value=_read_done)
ELSEWHERE = _add("elsewhere", attempt=count, place=read_place)
FAILED = _add(
    "failed",
    attempt=count,
    code=one_of("timeout", "busy", "not_found", "full", "storage", "too_large", "unreachable"),
    message=error_text,
    in_doubt=flag,
)
# This end has arrived here with your client connected. Disconnect it if that client has gone.
IS_CONNECTED = _add("connected?", end=read_end, client=count)

# Where ends are

_moved_end = record(end=read_end, moves=number)


def _read_moved_end(value: Any) -> Any:
    spend(_REPORT_VALUES)
    return _moved_end(value)


# These ends are on the sender, each after that many moves.
HOLDING = _add("holding", ends=list_of(_read_moved_end))
DESTROYED = _add("destroyed", channel=read_id)


class Report(NamedTuple):
    """One host's view of one channel. Where it holds an end, `ends` has `[connected, count]`."""

    id: str
    name: str | None
    capacity: int | None
    places: list[Place]
    ends: list[list[Any] | None]
    values: int


_held_end = optional(record(connected=flag, count=count))
_both_places = record(first=read_place, second=read_place)
_report = record(
    id=read_id,
    name=optional(read_name),
    capacity=optional(count),
    places=_both_places,
    ends=record(first=_held_end, second=_held_end),
    values=count,
)


def read_report(value: Any) -> Report:
    spend(_REPORT_VALUES)
    return Report(*_report(value))


# Which channels do you have a record of, with this name or with any? `claimed`: I am about to use the name.
SURVEY = _add("survey", survey=count, name=optional(read_name))
REPORT = _add("report", survey=count, reports=list_of(read_report), claimed=flag)

# Internal tuples. Each has its kind, its channel's id, and then these fields.

VALUE, LOAN, BACK, RECEIPT, END, DESTROY = "value", "loan", "back", "receipt", "end", "destroy"

_FIELDS: dict[str, dict[str, Check]] = {
    # A FIFO's value on its way to the sink.
    VALUE: {"number": number, "value": unchecked},
    # The same on its way from the sink's host, the `lender`, to a taker's.
    LOAN: {"number": number, "value": unchecked, "lender": read_host_id, "attempt": count},
    # The two answers to a loan: the taker has gone, or it has the value.
    BACK: {"number": number, "value": unchecked},
    RECEIPT: {"lender": read_host_id},
    # An end that moves. `registry` describes its fields.
    END: {
        "side": read_side,
        "name": optional(read_name),
        "capacity": optional(count),
        "hosts": list_of(read_host_id),
        "places": _both_places,
        "count": number,
        "back": list_of(number),
        "connected": optional(record(host=read_host_id, client=count)),
    },
    DESTROY: {},
}
_kind = one_of(*_FIELDS)
_CHECKS = {kind: record(kind=_kind, channel=read_id, **fields) for kind, fields in _FIELDS.items()}


def check_internal(fields: Fields, weight: Weight) -> None:
    if fields[0] == VALUE and len(fields) == 4:
        # Nearly all internal tuples are values, so they are spared the walk over the table.
        read_id(fields[1])
        number(fields[2])
    else:
        _CHECKS[_kind(fields[0])](fields)
    if fields[0] not in (END, DESTROY) and type_of(fields[1]) != "fifo":
        raise BadRequest("only a FIFO transfers values")
    if fields[0] in (VALUE, LOAN, BACK):
        # This host may pass the value on in a larger tuple.
        if type(weight) is LongWeight:
            around = sum(len(field) for field in (*fields[:2], *fields[4:]) if type(field) is str)
            weight.grown(bytes=_CARRIER_CHARS - around, values=len(largest_carrier(None)) - len(fields))
        else:
            read_written(fields[3], False)
