"""Every bound, named subject first and unit last, with its reason."""

from __future__ import annotations

KIB = 1024
MIB = 1024 * KIB

# Values

# A photo or a firmware chunk fits, and a small device can still hold several copies. Measured as CBOR.
TUPLE_BYTES = 16 * MIB
# A value costs about 64 bytes of memory however short its encoding, so bytes alone bound nothing.
TUPLE_VALUES = 1024 * 1024
# Lists and maps inside each other, the tuple included. Far below Python's recursion limit.
VALUE_DEPTH_LEVELS = 64
# Wildcards, lists and maps in one pattern: each is compiled, and walked once for each candidate.
PATTERN_PARTS = 16384
# Hosts, groups, agents, gates, topics and keys.
NAME_CHARS = 255
# Longer than any device lives, and small enough for exact arithmetic on deadlines.
DURATION_SECONDS = 100 * 365 * 86400

# Guards

# A guard has no loops, so its length bounds its steps.
GUARD_CHARS = 4096
GUARD_DEPTH_LEVELS = 48
# Values (or 256 bytes of text) that one evaluation may touch: a long guard cannot multiply a large tuple.
GUARD_WORK_STEPS = 256 * 1024

# The socket

# The longest length whose first byte is 0x01. It holds the largest tuple in base64.
FRAME_BYTES = 32 * MIB - 1
# The largest tuple, and the request around it.
FRAME_VALUES = TUPLE_VALUES + 4096
# Every level of a value may be wrapped in `$literal`, and the request adds a few of its own.
FRAME_DEPTH_LEVELS = 2 * VALUE_DEPTH_LEVELS + 16
# Unsent replies at which streams pause and no further request is read.
CLIENT_BACKLOG_BYTES = 4 * MIB
# Unsent replies at which a stream that cannot pause ends with `full`.
CLIENT_BEHIND_BYTES = 48 * MIB

# The mesh

LINK_POLL_SECONDS = 1.0
LINK_SILENCE_SECONDS = 3.0
# One message between hosts: the largest request, and what the protocols add to it.
PEER_MESSAGE_BYTES = FRAME_BYTES + MIB
PEER_MESSAGE_VALUES = 2 * FRAME_VALUES
# What a connection may use before it has proved that it is a member.
HANDSHAKE_SECONDS = 5.0
HANDSHAKE_BYTES = 16 * KIB
HANDSHAKE_CONNECTIONS = 64

# Rendezvous

# A host silent for longer is polled before an event counts its agents.
EVENT_FRESH_SECONDS = 0.05
SYNC_OFFERS = 256
AGENT_GATES = 256


class Quotas:
    """The bounds that settings can raise. The defaults suit a Raspberry Pi with 512 MB."""

    def __init__(
        self,
        *,
        tuples: int = 256 * 1024,
        bytes: int = 128 * MIB,
        waiters: int = 16384,
        lookups: int = 16384,
        agents: int = 1024,
        connections: int = 512,
        links: int = 32,
    ) -> None:
        self.tuples = tuples  # in the space and the outbox together
        self.bytes = bytes  # estimated memory of those tuples
        self.waiters = waiters  # requests that wait, from all clients and hosts
        self.lookups = lookups  # asked here, and again as many answered here
        self.agents = agents  # on this host, and again as many in one agent group
        self.connections = connections  # clients on the socket
        self.links = links  # direct links; other hosts are reached through relays
