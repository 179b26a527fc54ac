"""Work together with nearby devices: a tuple space, group lookup and rendezvous.

    with peerd.connect() as space:
        space.out("temp", "kitchen", 21.5)
        _, room, degrees = space.take("temp", str, float)

The names in `__all__` are the whole public API.
"""

__all__ = [
    "ANY",
    "REST",
    "Agent",
    "AmbiguousHost",
    "AsyncAgent",
    "AsyncClient",
    "AsyncEnd",
    "AsyncFile",
    "AsyncLease",
    "AsyncLock",
    "AsyncLookup",
    "AsyncPipeline",
    "AsyncRoom",
    "AsyncStream",
    "BadRequest",
    "Busy",
    "Cancelled",
    "Change",
    "Channel",
    "Client",
    "Denied",
    "Disconnected",
    "End",
    "Event",
    "Full",
    "JobFailed",
    "JobFuture",
    "Join",
    "Lease",
    "LeaseExpired",
    "Lock",
    "Lookup",
    "Match",
    "Member",
    "NoDaemon",
    "NotFound",
    "Notice",
    "Offer",
    "Outbox",
    "OutboxEntry",
    "Peer",
    "PeerEvent",
    "PeerdError",
    "Pipeline",
    "Room",
    "Status",
    "StorageError",
    "Stored",
    "Stream",
    "Timeout",
    "TooLarge",
    "Unreachable",
    "Worker",
    "connect",
    "connect_async",
    "named",
]

# The daemon and every peerctl command import this package, so each name is loaded on first use.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.client.agents import Offer
    from peerd.client.asynchronous import (
        AsyncAgent,
        AsyncClient,
        AsyncEnd,
        AsyncLease,
        AsyncLookup,
        AsyncPipeline,
        AsyncRoom,
        AsyncStream,
        connect_async,
    )
    from peerd.client.blocking import Agent, Client, End, Lease, Lookup, Pipeline, Room, Stream, connect
    from peerd.client.channels import Channel
    from peerd.client.files import AsyncFile
    from peerd.client.jobs.forms import JobFailed
    from peerd.client.jobs.futures import JobFuture
    from peerd.client.jobs.worker import Worker
    from peerd.client.locks import AsyncLock, Lock
    from peerd.client.results import (
        Change,
        Event,
        Join,
        Match,
        Member,
        Notice,
        Outbox,
        OutboxEntry,
        Peer,
        PeerEvent,
        Status,
        Stored,
    )
    from peerd.client.wire import ANY, REST, named
    from peerd.errors import (
        AmbiguousHost,
        BadRequest,
        Busy,
        Cancelled,
        Denied,
        Disconnected,
        Full,
        LeaseExpired,
        NoDaemon,
        NotFound,
        PeerdError,
        StorageError,
        Timeout,
        TooLarge,
        Unreachable,
    )
else:
    # Cheapest first: a name is looked for in each in turn.
    _MODULES = (
        "errors",
        "client.results",
        "client.wire",
        "client.agents",
        "client.channels",
        "client.locks",
        "client.files",
        "client.blocking",
        "client.asynchronous",
        "client.jobs.forms",
        "client.jobs.futures",
        "client.jobs.worker",
    )

    def __getattr__(name: str) -> object:
        for path in _MODULES if name in __all__ else ():
            found = vars(__import__(f"peerd.{path}", fromlist=[name]))
            if name in found:
                return globals().setdefault(name, found[name])
        raise AttributeError(f"module 'peerd' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
