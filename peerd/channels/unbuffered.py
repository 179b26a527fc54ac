"""The channels with no buffer. Where two ops must happen together, they are the two sides of a join.

Each op is a new agent. The second end advertises the channel's id, and the first participates with its
value, so neither needs to know where the other is. Rendezvous makes the two happen or neither.
"""

from __future__ import annotations

from functools import partial
from typing import Any

from peerd.channels.end_op import Done, EndOp, InnerCall
from peerd.channels.messages import without_carrier
from peerd.channels.naming import SOURCE
from peerd.channels.registry import End
from peerd.data.long.runs import SHORT, Unwritten
from peerd.data.values import Checked, Value, read_value
from peerd.data.weights import LongWeight, Weight
from peerd.errors import Cancelled, Disconnected, PeerdError, Timeout, Unreachable
from peerd.ports import Clock
from peerd.sync.offers import read_lone_join
from peerd.sync.service import Rendezvous

# Any host of the mesh.
_HOPS = 1_000_000
# The types that pass a value from one end to the other.
_CARRYING = ("sync", "lossy")


class Unbuffered:
    """Carries out writes and takes on every type of channel but the FIFO."""

    def __init__(self, rendezvous: Rendezvous, clock: Clock) -> None:
        self._rendezvous = rendezvous
        self._clock = clock

    def step(self, end: End, op: EndOp) -> None:
        if end.ref.type in ("async_drain", "async_spout"):
            # Nothing depends on the other end, and no caller could tell which of two ops came first.
            op.finish(Done())
            return
        if op.inner is None:
            op.inner = self._offer(end, op)
        call = op.inner
        call.follow(op)
        may_lose = end.ref.type == "lossy" and end.ref.side == SOURCE
        if may_lose:
            call.stop("closed")
        if call.result is not None:
            call.close()
            op.inner = None
            self._conclude(end, op, call.result, may_lose)

    def _offer(self, end: End, op: EndOp) -> InnerCall:
        # The answer comes from inside the rendezvous, which must not be entered again from there.
        call = InnerCall(partial(self._clock.call_soon, op.on_change))
        ask, carries = op.ask, end.ref.type in _CARRYING
        if end.ref.side == 0:
            join, fields = "participate", [_output(*ask.argument)] if carries else []
        else:
            join, fields = "advertise", [{"$any": True}] if carries else []
        agent, topic = f"peerd.channel.{ask.who[0]}.{ask.id:x}", f"peerd.channel.{end.channel.id}"
        try:
            terms = {"gates": [], "topic": topic, "fields": fields, "hops": _HOPS}
            self._rendezvous.join(call, agent, read_lone_join(join, terms))
        except PeerdError as error:
            call.fail(error)
        return call

    def _conclude(self, end: End, op: EndOp, result: dict[str, Any] | PeerdError, may_lose: bool) -> None:
        if not isinstance(result, PeerdError):
            op.finish(_taken(result["values"]) if result["values"] and end.ref.side else Done())
        elif not isinstance(result, Timeout | Cancelled | Disconnected):
            raise result
        elif may_lose:
            op.finish(Done())
        elif result.in_doubt:
            raise Unreachable("the other end's host went out of reach just as the two met", in_doubt=True)
        elif op.once:
            raise Timeout("nobody was at the other end in time")
        else:
            self._clock.call_soon(op.on_change)


def _output(value: Value, weight: Weight) -> Value:
    """The value as an offer's field. A long one is not checked again."""
    return Checked([value], without_carrier(weight)) if type(weight) is LongWeight else {"$literal": value}


def _taken(values: Value) -> Done:
    """The value of a join, from the form in which a client would get it."""
    if type(values) is Unwritten:
        return Done(values.value[0], SHORT + 1)
    return Done(read_value(values[0]))
