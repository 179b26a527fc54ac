"""What protocol logic is given in place of I/O: a clock, streams to other hosts, and clients' calls.

The daemon supplies real ones and the simulator virtual ones. Everything runs on one thread, and no
port calls back from inside a call made to it, unless it says so.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, Concatenate, Literal, NamedTuple, NoReturn, ParamSpec, Protocol, TypeVar

from peerd.errors import Cancelled, PeerdError, Timeout

# Sixteen hex digits of the hash of a host's key.
HostId = str

# A message between hosts: a list of values whose first item names its kind.
Message = list[Any]
Action = Callable[[], object]


class CheckedMessage(list[Any]):
    """A long message whose fields have been checked in slices."""


class Timer(Protocol):
    def cancel(self) -> None:
        """Does nothing once the timer has fired or was cancelled."""


class Clock(Protocol):
    def now(self) -> float:
        """Seconds from an arbitrary start. It counts suspend and ignores the date."""

    def date(self) -> float:
        """Seconds since 1970, by the system's date. It may be wrong, and may jump either way."""

    def call_later(self, seconds: float, action: Callable[[], object]) -> Timer:
        """Never fires early."""

    def call_soon(self, action: Callable[[], object]) -> None:
        """Runs after the current input is handled, in the order asked. Waiting input gets its turn
        every few rounds, so long work can go on in slices."""

    def handle(self, receive: Callable[[bytes], None], data: bytes) -> None:
        """For a driver: calls `receive`, and then what that asks for soon, without a turn in between."""

    def abort(self) -> NoReturn:
        """Stops the host as a crash would, because of the exception that is being handled.

        Nothing more is committed or sent, so a change that the exception cut short reaches nobody, and the
        next start recovers. An exception in an action given to the clock has the same effect.
        """


class _Clocked(Protocol):
    @property
    def clock(self) -> Clock: ...


_Self = TypeVar("_Self", bound=_Clocked)
_Given = ParamSpec("_Given")
_Result = TypeVar("_Result")


def entry_point(
    method: Callable[Concatenate[_Self, _Given], _Result],
) -> Callable[Concatenate[_Self, _Given], _Result]:
    """Marks a method by which a driver enters protocol logic. An exception that leaves it aborts the host."""

    @functools.wraps(method)
    def guarded(self: _Self, /, *args: _Given.args, **kwargs: _Given.kwargs) -> _Result:
        try:
            return method(self, *args, **kwargs)
        except Exception:
            self.clock.abort()

    return guarded


class Host(NamedTuple):
    id: HostId
    name: str
    group: str  # as `peerd.data.names.read_group` writes it: "/" or "campus/cs"
    hops: int
    protocol: int = 1  # the newest peer protocol that both it and this host speak


class Conditions(NamedTuple):
    """How the route to one host is doing."""

    round_trip: float
    lagging: bool  # that host may not have heard the latest messages, or its answers are held up


class Service(Protocol):
    """One protocol that runs over the streams."""

    def up(self, host: HostId) -> None: ...

    def down(self, host: HostId) -> None: ...

    @property
    def receive(self) -> Callable[[HostId, Message], None]:
        """Raises `PeerdError` for a malformed message, before changing anything. The stream is then reset."""

    def drained(self, host: HostId) -> None:
        """Some flow to `host` is no longer congested."""

    def changed(self, host: HostId) -> None:
        """The name, group or hops of a host that is up changed."""


class Directory(Protocol):
    """What the member list knows of hosts, also of those that are away. An `address` is a name or an id."""

    def namesakes(self, name: str) -> list[HostId]:
        """The hosts of this name that were seen together, and so are not one device with a new key."""

    def aliases(self, address: str) -> list[str]:
        """The names and ids of the hosts that it may mean."""

    def is_guest(self, address: str) -> bool: ...

    def doubt(self, address: str) -> str | None:
        """Why that host may never come, unless it is only away."""


class Streams(Protocol):
    """One stream to each reachable host, which carries several ordered flows.

    For each host, `up` and `down` alternate, and messages arrive only between them. What one end sends
    in one flow between an `up` and the next `down` arrives in order and without gaps or duplicates, across
    changes of route, except that a tail may be lost. If a tail is lost, or the receiver sees `down` after
    any of it arrived, then the sender gets `down` too, and nothing more of that period arrives. So state
    that one end built from the other's messages is dropped by both or by neither.
    Flows may overtake each other: one with little to send never waits for one with much.
    A host that restarts goes down and comes up.
    """

    @property
    def me(self) -> Host: ...

    @property
    def hosts(self) -> Mapping[HostId, Host]:
        """The other hosts that are up. It is current before any service hears of a change.

        Guests are not among them, so nothing is asked of a guest or handed to one.
        """

    @property
    def guests(self) -> Mapping[HostId, Host]:
        """The guests that are up. Only a service that `peerd.api.guests` names hears of them."""

    @property
    def directory(self) -> Directory: ...

    def register(self, name: str, service: Service) -> None: ...

    def send(self, host: HostId, service: str, message: Message, flow: str | None = None) -> None:
        """Queues the message, by default in the flow that has the service's name. Does nothing if the host
        is not up. One with many values is encoded later, in slices, so it must not change."""

    def hurry(self) -> None:
        """What was sent may leave now, ahead of the rest of the handler and of its commit."""

    def congested(self, host: HostId, flow: str) -> bool:
        """True while the flow's sender should wait for `drained`."""

    def window(self, host: HostId) -> int:
        """The bytes that the route to `host` carries in a round trip and a fraction of a second."""

    def conditions(self, host: HostId) -> Conditions: ...

    def patience(self, seconds: float) -> float:
        """A wait for other hosts that suits the default --link-timeout, made to suit the one in use."""

    def silence(self, host: HostId) -> float:
        """Seconds since anything arrived on the stream from `host`; infinity if nothing has."""

    def want_link(self, host: HostId) -> None:
        """Asks for a direct link to a host that is reached through relays, if one can be made."""


# Why a call must end: its timeout passed, the client sent `cancel`, or the client stopped sending.
Stop = Literal["timeout", "cancelled", "closed"]


def stop_error(reason: Stop, missing: str) -> PeerdError:
    """What a stopped call ends with, if it did not happen. `missing` says what it was waiting for."""
    if reason == "timeout":
        return Timeout(missing)
    return Cancelled("cancelled" if reason == "cancelled" else f"{missing}, and the client stopped sending")


def gets_last_try(call: Call, reason: Stop) -> bool:
    """Whether a stopped call still gets one try, or must stop now.

    `timeout: 0` asks for one try. So does a client that has sent its requests and closed its sending
    side, as `echo ... | socat` does. A cancel, or a timeout that has really passed, stops the call now.
    """
    return reason == "closed" or (reason == "timeout" and call.once)


class Client(Protocol):
    """One connection to the socket."""

    @property
    def closed(self) -> bool:
        """True once the connection is lost. It tells that from a `cancel`, since both stop calls alike."""

    def on_close(self, action: Callable[[], object]) -> None:
        """Runs `action` once the connection is over. Register once for each client, not for each call."""


class Call(Protocol):
    """One request. Its handler raises `PeerdError`, or ends it exactly once, now or later.

    A handler that returns with the call open sets `on_stop`. That is called at most once for each
    reason, and must see to it that the call ends: at once, or after a bounded exchange with another
    host. With `timeout: 0` it is called as soon as the handler returns. When a connection is lost,
    its open calls are stopped as "cancelled" before the `on_close` actions run.
    """

    on_stop: Callable[[Stop], None] | None

    @property
    def client(self) -> Client: ...

    @property
    def once(self) -> bool:
        """True for `timeout: 0`: try once, which may take a round trip."""

    @property
    def done(self) -> bool: ...

    @property
    def congested(self) -> bool:
        """True while a stream that can pause should wait, with `when_drained`."""

    def reply(
        self, fields: dict[str, Any], undo: Action | None = None, written: Action | None = None
    ) -> None:
        """Ends the call with success. Values in `fields` are in wire form (`write_value`).

        Exactly one of the two actions runs later: `written` once the whole reply has been written to the
        connection, or `undo` if the connection is lost first.
        """

    def fail(self, error: PeerdError) -> None:
        """Ends the call with an error."""

    def retract(self, error: PeerdError) -> None:
        """Turns a reply that is still waiting for the store's commit into an error."""

    def event(self, name: str, fields: dict[str, Any]) -> None:
        """Sends one message of a stream. A client too far behind has the call ended with `full`, and
        `on_stop("cancelled")` follows soon. Like `reply` and `fail`, it does nothing once the call is done.
        """

    def when_drained(self, action: Callable[[], object]) -> None:
        """Runs `action` once, when the call is no longer congested."""
