"""One flow of a service's messages to other hosts. While it is congested they wait here unencoded, in order.

A hundred messages may share one large value, and encoding them all would overflow the stream. What still
waits when a host goes down is a lost tail, as `Streams` allows.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Hashable

from peerd import limits
from peerd.data import cbor
from peerd.data.long.runs import has_many_values
from peerd.ports import Action, HostId, Message, Streams


class SendQueue:
    """The service passes on its `drained` and `down`."""

    def __init__(self, streams: Streams, service: str, flow: str | None = None) -> None:
        self._flow = flow or service
        self._streams = streams
        self._service = service
        # Only the hosts for which something waits.
        self.waiting: dict[HostId, OrderedDict[Hashable, tuple[Message, Action | None]]] = {}

    def send(
        self, host: HostId, message: Message, if_unsent: Action | None = None, key: Hashable = None
    ) -> None:
        """The message must not change afterwards. It takes the place of one that waits with the same key."""
        if host not in self.waiting and not self._streams.congested(host, self._flow):
            self._streams.send(host, self._service, message, self._flow)
            return
        waiting = self.waiting.setdefault(host, OrderedDict())
        waiting[object() if key is None else key] = message, if_unsent
        if len(waiting) > (
            limits.PEER_QUEUE_MESSAGES if host in self._streams.hosts else limits.GUEST_QUEUE_MESSAGES
        ):
            self._send_oldest(host)

    def discard(self, host: HostId, key: Hashable) -> None:
        """Takes back the message with this key, if it still waits, and runs its `if_unsent`."""
        if key in self.waiting.get(host, ()):
            _, if_unsent = self.waiting[host].pop(key)
            if not self.waiting[host]:
                del self.waiting[host]
            if if_unsent is not None:
                if_unsent()

    def congested(self, host: HostId) -> bool:
        return host in self.waiting or self._streams.congested(host, self._flow)

    def drained(self, host: HostId) -> None:
        if host not in self.waiting:
            return
        is_shared = (self._streams.hosts.get(host) or self._streams.guests[host]).protocol == 1
        share = (
            limits.SEND_QUEUE_SHARE_BYTES if is_shared and self._streams.congested(host, self._flow) else 0
        )
        while host in self.waiting and share > 0:
            message = self._send_oldest(host)
            # Measuring a long one would hold the loop.
            share -= share if has_many_values(message) else len(cbor.encode(message))
        while host in self.waiting and not self._streams.congested(host, self._flow):
            self._send_oldest(host)

    def down(self, host: HostId) -> list[Action]:
        """Returns what to run for the messages that were never sent."""
        return [action for _, action in self.waiting.pop(host, {}).values() if action is not None]

    def _send_oldest(self, host: HostId) -> Message:
        _, (message, _) = self.waiting[host].popitem(last=False)
        if not self.waiting[host]:
            del self.waiting[host]
        self._streams.send(host, self._service, message, self._flow)
        return message
