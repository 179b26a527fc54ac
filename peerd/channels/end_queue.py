"""Serves the ends that this host holds, each to one client at a time, in the order in which they came.

A client is connected for one op, or from `connect` until it disconnects, goes, or is out of reach.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from peerd.channels.end_op import DESTROY, DISCONNECT, ROOM, Done, Outcome, Visit, Who
from peerd.channels.naming import no_such_channel
from peerd.channels.registry import Channel, End, Registry
from peerd.errors import Busy, PeerdError, Timeout
from peerd.ports import HostId

# Finishes the visit if it can, or if it must. Otherwise it is called again after any change.
Step = Callable[[End, Visit], None]

_OCCUPIED = "another client is connected to the end"


class Desk:
    step: Step
    destroy: Callable[[Channel, Visit], None]

    def __init__(self, registry: Registry) -> None:
        self._registry = registry

    def submit(self, visit: Visit) -> None:
        ask = visit.ask
        channel = self._registry.channels.get(ask.ref.channel)
        if channel is None:
            visit.finish(no_such_channel())
        elif ask.verb == DESTROY:
            self.destroy(channel, visit)
        elif (end := channel.ends[ask.ref.side]) is None:
            visit.finish(channel.places[ask.ref.side])
        elif ask.verb == DISCONNECT:
            self.release(end, ask.who)
            visit.finish(Done())
        else:
            (end.watchers if ask.verb == ROOM else end.waiting).append(visit)
            visit.on_change = partial(self.serve, end)
            self.serve(end)
            visit.watch()

    def release(self, end: End, who: Who) -> None:
        if end.connected == who:
            end.connected = None
            self.serve(end)

    def down(self, host: HostId) -> None:
        for end in self._registry.held():
            if end.connected is not None and end.connected[0] == host:
                self.release(end, end.connected)

    def dismiss(self, end: End, outcome: Outcome) -> None:
        """Ends every visit of an end that is here no longer."""
        visits = [*filter(None, [end.current]), *end.waiting, *end.watchers]
        end.current, end.waiting, end.watchers = None, [], []
        for visit in visits:
            if visit.inner is not None:
                visit.inner.close()
            visit.finish(outcome)

    def serve(self, end: End) -> None:
        """Does all that can be done. An answer may lead back here, which only asks for another round."""
        end.changed = True
        if end.serving:
            return
        end.serving = True
        try:
            while end.changed and end.held:
                end.changed = False
                self._take_turns(end)
                if end.waiting:
                    self._turn_away(end)
                if end.watchers:
                    for visit in list(end.watchers):
                        self._step(end, visit)
                    end.watchers = [visit for visit in end.watchers if not visit.done]
        finally:
            end.serving = False

    def _take_turns(self, end: End) -> None:
        while (visit := end.current or self._admit(end)) is not None:
            self._step(end, visit)
            if not (visit.done or end.leaving):
                return
            end.current = None

    def _step(self, end: End, visit: Visit) -> None:
        try:
            self.step(end, visit)
        except PeerdError as error:
            visit.finish(error)

    def _admit(self, end: End) -> Visit | None:
        for place, visit in enumerate(() if end.leaving else end.waiting):
            if end.connected in (None, visit.ask.who) and not visit.aborted:
                end.current = end.waiting.pop(place)
                if visit.ask.keep:
                    end.connected = visit.ask.who
                return visit
        return None

    def _turn_away(self, end: End) -> None:
        over = [visit for visit in end.waiting if visit.aborted or (visit.once and not end.leaving)]
        end.waiting = [visit for visit in end.waiting if visit not in over]
        for visit in over:
            if end.leaving:
                visit.finish(Timeout("the end is on its way to another host"))
            elif visit.aborted:
                visit.finish(Timeout(_OCCUPIED))
            else:
                visit.finish(Busy(f"{_OCCUPIED}; give a timeout to wait until it is free"))
