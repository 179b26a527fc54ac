"""Serves the ends that this host holds, each to one client at a time, in the order in which they came.

A client is connected for one op, or from `connect` until it disconnects, goes, or is out of reach.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from peerd.channels.end_op import DESTROY, DISCONNECT, ROOM, Done, EndOp, Outcome, Who
from peerd.channels.naming import no_such_channel
from peerd.channels.registry import Channel, End, Registry
from peerd.errors import Busy, PeerdError, Timeout
from peerd.ports import HostId
from peerd.work import SEND_STEPS, Steps, Work

# Finishes the op if it can, or if it must. Otherwise it is called again after any change.
Step = Callable[[End, EndOp], None]

# Waiting ops that one end carries out before other input has its turn.
END_SLICE_OPS = 64

_OCCUPIED = "another client is connected to the end"


class EndQueues:
    """Queues the ops on each end that is here. `service` sets `step` and `destroy`, which carry them out."""

    step: Step
    destroy: Callable[[Channel, EndOp], None]

    def __init__(self, registry: Registry, work: Work) -> None:
        self._registry = registry
        self._work = work

    def submit(self, op: EndOp) -> None:
        ask = op.ask
        channel = self._registry.channels.get(ask.ref.channel)
        if channel is None:
            op.finish(no_such_channel())
        elif ask.verb == DESTROY:
            self.destroy(channel, op)
        elif (end := channel.ends[ask.ref.side]) is None:
            op.finish(channel.places[ask.ref.side])
        elif ask.verb == DISCONNECT:
            self.release(end, ask.who)
            op.finish(Done())
        else:
            is_behind = bool(end.waiting) and ask.verb != ROOM and end.connected != ask.who
            (end.watchers if ask.verb == ROOM else end.waiting).append(op)
            op.on_change = partial(self.serve, end)
            if op.once or end.serving or not is_behind:
                self.serve(end)
            op.watch()

    def release(self, end: End, who: Who) -> None:
        if end.connected == who:
            end.connected = None
            self.serve(end)

    def down(self, host: HostId) -> None:
        for end in self._registry.held():
            if end.connected is not None and end.connected[0] == host:
                self.release(end, end.connected)

    def dismiss(self, end: End, outcome: Outcome) -> None:
        """Ends every op of an end that is here no longer."""
        ops = [*filter(None, [end.current]), *end.waiting, *end.watchers]
        end.current, end.waiting, end.watchers = None, [], []
        for op in ops:
            if op.inner is not None:
                op.inner.close()
        self._work.for_each(ops, lambda op: op.finish(outcome))

    def serve(self, end: End) -> None:
        """Runs every op on the end that can run. A call from inside one only asks for another round."""
        end.changed = True
        if end.serving:
            return
        end.serving = True
        try:
            left = END_SLICE_OPS
            while end.changed and end.held and (left := self._take_turns(end, left)):
                if end.waiting:
                    self._refuse_waiting(end)
                if end.watchers:
                    for op in list(end.watchers):
                        self._step(end, op)
                    end.watchers = [op for op in end.watchers if not op.done]
        finally:
            end.serving = not left
        if not left:
            self._work.start_later(self._serve_on(end))

    def _serve_on(self, end: End) -> Steps:
        end.serving = False
        self.serve(end)
        self._work.spend(SEND_STEPS * END_SLICE_OPS)
        yield from ()

    def _take_turns(self, end: End, left: int) -> int:
        """Ends at most `left` ops. Returns how many more it might have."""
        end.changed = False
        while left and (op := end.current or self._admit(end)) is not None:
            self._step(end, op)
            if not (op.done or end.leaving):
                break
            end.current = None
            left -= 1
        return left

    def _step(self, end: End, op: EndOp) -> None:
        try:
            self.step(end, op)
        except PeerdError as error:
            op.finish(error)

    def _admit(self, end: End) -> EndOp | None:
        """Makes the first waiting op that may use the end its current one."""
        for place, op in enumerate(() if end.leaving else end.waiting):
            if end.connected in (None, op.ask.who) and not op.aborted:
                end.current = end.waiting.pop(place)
                if op.ask.keep:
                    end.connected = op.ask.who
                return op
        return None

    def _refuse_waiting(self, end: End) -> None:
        """Ends the queued ops that may wait no longer."""
        staying: list[EndOp] = []
        over: list[EndOp] = []
        for op in end.waiting:
            (over if op.aborted or (op.once and not end.leaving) else staying).append(op)
        if over:
            end.waiting = staying
            self._work.for_each(over, partial(_refuse, end.leaving))


def _refuse(is_leaving: bool, op: EndOp) -> None:
    if is_leaving:
        op.finish(Timeout("the end is on its way to another host"))
    elif op.aborted:
        op.finish(Timeout(_OCCUPIED))
    else:
        op.finish(Busy(f"{_OCCUPIED}; give a timeout to wait until it is free"))
