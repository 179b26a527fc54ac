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

# The daemon

# The loop's timers sleep through a suspend, so the clock is read at least this often.
CLOCK_CHECK_SECONDS = 0.5
# Timers fired in one turn of the loop, when a million tuples expire together.
CLOCK_SLICE_TIMERS = 256
# Rounds of `call_soon` in one turn of the loop.
CLOCK_SLICE_ROUNDS = 3
# At a clean stop: for the last messages to leave, and then for the disk.
STOP_GRACE_SECONDS = 0.05
STOP_SYNC_SECONDS = 5.0

# The space

# The most that tuples may take unless the settings say more, however large the machine.
SPACE_DEFAULT_BYTES = 1024 * MIB
# What a stored tuple costs beside its values: the entry and its places in the indexes.
TUPLE_OVERHEAD_BYTES = 320
# Candidates tried in one turn of the loop, so that a long search delays nobody. Large ones count for more.
SEARCH_SLICE_TUPLES = 256
# Long enough for a client to notice a lost reply, wait for a reboot and retry.
OUT_KEY_SECONDS = 600.0
# How long "try once" waits for a host that is up but does not answer.
ROUND_TRIP_SECONDS = 10.0
# How long a tuple is kept for the group's taker that has waited longest, while that comes to fetch it.
GROUP_HOLD_SECONDS = 1.0
# Stored by one `ack`, in one turn of the loop.
ACK_OUT_TUPLES = 4096
# One service's messages that wait for one congested stream. More than its windows and quotas ever queue.
PEER_QUEUE_MESSAGES = 256 * 1024
# Tuples for another host travel in batches of about this much.
BATCH_TUPLES = 512
BATCH_BYTES = 512 * KIB
# Sent to one host and not yet acknowledged: what a lost link can leave in doubt.
TRANSFER_WINDOW_TUPLES = 2048
TRANSFER_WINDOW_BYTES = 8 * MIB
# Between tries, while a receiver is full.
TRANSFER_RETRY_SECONDS = 1.0
# After this long with nothing to send, the receiver may forget its record of transfers.
TRANSFER_IDLE_SECONDS = 5.0
# Results that one lookup has not yet fetched from a host. Past it the lookup ends with `full`.
LOOKUP_BEHIND_BYTES = 32 * MIB
# One reply that lists tuples. The rest are counted.
LISTING_BYTES = 16 * MIB

# The socket

# Requests from one client in one turn of the loop.
CLIENT_SLICE_REQUESTS = 256
CLIENT_SLICE_SECONDS = 0.005
# Requests that are kept ready to run again, since workers repeat theirs, and the longest that is.
REPEAT_REQUESTS = 1024
REPEAT_REQUEST_BYTES = 512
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
