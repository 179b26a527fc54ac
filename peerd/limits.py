"""Every bound, named subject first and unit last, with its reason."""

from __future__ import annotations

KIB = 1024
MIB = 1024 * KIB

# Values

# A photo or a firmware chunk fits, and a small device can still hold several copies. Text and bytes count.
TUPLE_BYTES = 16 * MIB
# A value costs about 64 bytes of memory however short its encoding, so bytes alone bound nothing.
TUPLE_VALUES = 1024 * 1024
# Lists and maps inside each other, the tuple included. Far below Python's recursion limit.
VALUE_DEPTH_LEVELS = 64
# Wildcards, lists and maps in one pattern: each is compiled, and walked once for each candidate.
PATTERN_PARTS = 16384
# A reply up to this size is encoded at once, and a longer one in runs of this size. A 64 KiB payload fits.
VALUE_SHORT_BYTES = 72 * KIB
# A message between hosts is encoded, decoded and checked in slices if it has more values than this, or is
# longer. One of up to VALUE_FEW_BYTES is not even counted.
VALUE_MANY_VALUES = 16384
VALUE_MANY_BYTES = 2 * MIB
VALUE_FEW_BYTES = 24 * KIB
# Of a long request, decoded in one step. Each byte may be a value, and a value takes over a microsecond.
VALUE_WINDOW_BYTES = 4 * KIB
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
# The heap serves blocks up to this size, and keeps this much that is free, for the next bulk transfer.
HEAP_BLOCK_BYTES = 4 * MIB
HEAP_SPARE_BYTES = 16 * MIB
# Resident memory is looked at this often, and freed memory is given back once this much may have gathered.
HEAP_LOOK_SECONDS = 1.0
HEAP_TRIM_BYTES = 4 * MIB
# More than an idle daemon takes. One that starts with tuples cannot measure that.
HEAP_IDLE_BYTES = 48 * MIB
# For what no account covers: libraries that load late, the store's cache, the heap's spare.
HEAP_UNCOUNTED_BYTES = 24 * MIB
# However much memory is unexplained, tuples keep this much of `--max-bytes`, and a quarter of it.
HEAP_LEAST_SPACE_BYTES = 8 * MIB
# After a call in doubt is logged, others like it are only counted for this long.
LOG_DOUBT_SECONDS = 5.0
# At a clean stop: for the last messages to leave, and then for the disk.
STOP_GRACE_SECONDS = 0.05
STOP_SYNC_SECONDS = 5.0

# The memory budget

# What each account may use beside `--max-bytes`, so that it goes on working while tuples fill that.
RESERVE_KEYS_BYTES = 512 * KIB
RESERVE_WAITERS_BYTES = 4 * MIB
RESERVE_LEASES_BYTES = 4 * MIB
RESERVE_LOOKUPS_BYTES = 2 * MIB
RESERVE_SHARED_BYTES = MIB
RESERVE_RENDEZVOUS_BYTES = 2 * MIB
RESERVE_CHANNELS_BYTES = MIB
RESERVE_FILES_BYTES = MIB
RESERVE_CLIENTS_BYTES = 8 * MIB
RESERVE_LINKS_BYTES = 4 * MIB

# The space

# The most that tuples may take unless the settings say more, however large the machine.
SPACE_DEFAULT_BYTES = 1024 * MIB
# What a stored tuple costs beside its weight: the entry, its id, and its place in the index.
TUPLE_OVERHEAD_BYTES = 192
# More for one with traits of its own, for one with a timer, and for one that is on its way to another host.
TUPLE_TRAITS_BYTES = 192
TUPLE_TIMER_BYTES = 512
TUPLE_TRANSFER_BYTES = 512
# What a lease costs: its record, its token, its timer, and the traits of its tuple.
LEASE_BYTES = 1024
# What the key of an `out` costs beside its text.
OUT_KEY_BYTES = 320
# What a request that waits costs beside its values: its call, its timer, and its place in an index.
WAITER_OVERHEAD_BYTES = 1536
# Candidates tried in one turn of the loop, so that a long search delays nobody. Large ones count for more.
SEARCH_SLICE_TUPLES = 256
# Long enough for a client to notice a lost reply, wait for a reboot and retry.
OUT_KEY_SECONDS = 600.0
# How long "try once" waits for a host that is up but does not answer.
ROUND_TRIP_SECONDS = 10.0
# How long a tuple is kept for the group's taker that has waited longest, while that comes to fetch it.
GROUP_HOLD_SECONDS = 1.0
# What another host's waiting request costs beside its pattern.
REMOTE_WAITER_BYTES = 2 * KIB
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
# Between tries, while a receiver is full. The pause doubles up to the most, and a tuple that must be sent
# whole for each try adds a second for each so many bytes.
TRANSFER_RETRY_SECONDS = 1.0
TRANSFER_RETRY_MOST_SECONDS = 4.0
TRANSFER_RETRY_SECOND_BYTES = 64 * KIB
# `status` warns of a tuple that got no further in so many tries, or in so long.
TRANSFER_STUCK_TRIES = 3
TRANSFER_STUCK_SECONDS = 15.0
# Large tuples in the lane of remote takes that smaller ones may pass.
TRANSFER_PASSED_TUPLES = 64
# A value that is longer than so many of the route's windows is large: it takes over a second.
UPLOAD_WINDOWS = 4
# Large values that are sent to one host at a time, and that may be arriving from it or await their message.
HOST_UPLOADS = 4
HOST_ARRIVALS = 64
# Hashed in one turn of the loop.
UPLOAD_SLICE_BYTES = MIB
# The starts of large values whose upload ended early are kept this long, for it to go on.
UPLOAD_KEEP_SECONDS = 600.0
UPLOAD_KEEP_BYTES = 2 * TUPLE_BYTES + 2 * MIB
UPLOAD_KEEP_VALUES = 256
# Leases from other hosts that this one can say that it got, after a lost link.
REMEMBERED_LEASES = 4096
# A renewal stores an end that is later than the real one by half the lease's age, up to this, so that a long
# job seldom writes to the disk. After a restart the lease lasts that much longer.
LEASE_STORED_AHEAD_SECONDS = 300.0
# After this long with nothing to send, the receiver may forget its record of transfers.
TRANSFER_IDLE_SECONDS = 5.0
# Results that one lookup has not yet fetched from a host. Past it the lookup ends with `full`.
LOOKUP_BEHIND_BYTES = 32 * MIB
# One reply that lists tuples. The rest are counted.
LISTING_BYTES = 16 * MIB
# What a lookup remembers of tuples that went. A take that is undone puts its tuple back as it was.
LOOKUP_GONE_NOTES = 1024
# What it remembers of tuples that a host of release 0.1 no longer reports, which may only be leased.
LOOKUP_UNSEEN_NOTES = 4096
# In one reply to `lookups`, which is written in one turn of the loop. The rest are counted.
LISTING_LOOKUPS = 1024

# Shared tuples. Their other bounds are in space/shared/bounds.py.

# What a replica's value costs beside a tuple: its write, its name and rank, and their places in two tables.
SHARED_VALUE_BYTES = 640

# The socket

# Requests from one client in one turn of the loop.
CLIENT_SLICE_REQUESTS = 256
CLIENT_SLICE_SECONDS = 0.005
# Open requests of a client that has gone, ended in one turn of the loop.
CLIENT_SLICE_STOPS = 1024
# Requests that are kept ready to run again, since workers repeat theirs, and the longest that is.
REPEAT_REQUESTS = 1024
REPEAT_REQUEST_BYTES = 512
# The longest length whose first byte is 0x01. It holds the largest tuple in base64.
FRAME_BYTES = 32 * MIB - 1
# The largest tuple, and the request around it.
FRAME_VALUES = TUPLE_VALUES + 4096
# Every level of a value may be wrapped in `$literal`, and the request adds a few of its own.
FRAME_DEPTH_LEVELS = 2 * VALUE_DEPTH_LEVELS + 16
# A longer frame is decoded in slices, unless it has few values and is no longer than a millisecond's work.
FRAME_SHORT_BYTES = 16 * KIB
FRAME_FEW_VALUES = 256
FRAME_QUICK_CBOR_BYTES = 2 * MIB
FRAME_QUICK_JSON_BYTES = 256 * KIB
# What decoding a request may take even on a full host: the largest tuple in base64.
FRAME_DECODED_BYTES = 24 * MIB
# Requests that have decoded to more than this go on one at a time.
FRAME_PARALLEL_BYTES = MIB
# One read from a client, and one while the clients' account has no room.
CLIENT_READ_BYTES = 256 * KIB
CLIENT_TIGHT_READ_BYTES = 4 * KIB
# Each client may hold this much of requests, and of replies, however little room there is.
CLIENT_OWN_BYTES = FRAME_SHORT_BYTES
# What a request or a reply that is held costs beside its bytes.
CLIENT_MESSAGE_BYTES = 512
# This far past the account's reserve, replies that would add to it become `full`.
CLIENT_OVERDRAFT_BYTES = 16 * MIB
# A client that holds memory has stalled once it moves less than this in the times below.
CLIENT_PROGRESS_BYTES = 32 * KIB
# While others lack room, its half-sent request is then refused. That loses nothing, so it can be soon.
CLIENT_SENDING_STALL_SECONDS = 2.0
# One that does not read its replies is disconnected.
CLIENT_READING_STALL_SECONDS = 30.0
# Unsent replies at which streams pause and no further request is read.
CLIENT_BACKLOG_BYTES = 4 * MIB
# Unsent replies at which a stream that cannot pause ends with `full`.
CLIENT_BEHIND_BYTES = 48 * MIB
# How long a connection may stay open between two requests.
HTTP_IDLE_SECONDS = 75.0
# A page's file is read whole.
PAGE_FILE_BYTES = 16 * MIB
# Runs of `peerctl web` at one time.
WEB_LOANS = 16
# A client on TCP that has acknowledged nothing for this long is gone, like a phone that left the network.
WEB_SILENCE_SECONDS = 30
# While the store holds this much that is unwritten, a client whose requests wait for it is not read.
CLIENT_UNWRITTEN_BYTES = 8 * MIB
# A long request waits, if with it the store would hold more than this.
CLIENT_UNWRITTEN_LONG_BYTES = 16 * MIB
# After so many commits it goes on all the same, or steady writers could keep it out for ever.
CLIENT_AWAITED_COMMITS = 32

# The mesh

LINK_POLL_SECONDS = 1.0
# How long a link may be silent unless --link-timeout says otherwise, and the least and most that it may say.
LINK_SILENCE_SECONDS = 3.0
LINK_SILENCE_LEAST_SECONDS = 1.0
LINK_SILENCE_MOST_SECONDS = 3600.0
# One message between hosts: the largest request, and what the protocols add to it.
PEER_MESSAGE_BYTES = FRAME_BYTES + MIB
PEER_MESSAGE_VALUES = 2 * FRAME_VALUES
# The text of an error that another host reports.
PEER_ERROR_CHARS = 1024
# What a connection may use before it has proved that it is a member.
HANDSHAKE_SECONDS = 5.0
HANDSHAKE_BYTES = 16 * KIB
HANDSHAKE_CONNECTIONS = 64
# Discovered hosts of each kind: those known to be members, and those that only say so.
KNOWN_HOSTS = 512
# Hosts and addresses of each that are saved for the next start.
REMEMBERED_HOSTS = 64
REMEMBERED_ADDRESSES = 4
# Discovered hosts dialled at once, and in each second: a crowded LAN must not cause a storm of handshakes.
DIAL_BURST_HOSTS = 8
DIAL_RATE_HOSTS = 32
# Dials under way, each with a descriptor. `--peer` addresses are dialled even past it.
DIAL_OPEN_ADDRESSES = 256
# Linux lets one socket join a multicast group on 20 interfaces, so more get another responder.
RESPONDER_INTERFACES = 16
# Each costs two sockets.
DISCOVERY_INTERFACES = 64
# Hosts remembered as heard: members, and again as many others.
DISCOVERY_HOSTS = 1024
# Addresses of one host that are passed on to be dialled.
DISCOVERY_ADDRESSES = 8
# Stream bytes in one frame: a 64 KiB payload fits whole, and other streams soon get their turn.
SEGMENT_BYTES = 65 * KIB
# Any frame: a segment, or the record of a host with every link it may have.
LINK_FRAME_BYTES = 128 * KIB
# Addresses kept for one host. A host with containers and VPNs has dozens.
HOST_ADDRESSES = 64
# A URL with its credentials, which may be a long token.
URL_CHARS = 4096
# Making keys takes a second or two on the slowest board; only a broken installation takes this long.
KEY_MAKING_SECONDS = 60.0
# Frames are gathered into one write until it is this long.
LINK_WRITE_BYTES = 128 * KIB
# Relayed frames waiting for one link. Past it they are dropped, and their senders repeat them.
RELAY_QUEUE_BYTES = 2 * MIB
# Addresses in one announcement: with the other records, they fit one packet.
DISCOVERY_RECORD_ADDRESSES = 32
# A host that wrote no poll for this much longer than its links' timeout was asleep, and has no links left.
MESH_ASLEEP_SECONDS = 7.0
# Tunnels of every kind. The cap does not count `--peer` links, so it bounds nothing alone.
MESH_TUNNELS = 1024
# One missed poll. It is enough to end a link when its host has plainly started again.
LINK_DOUBT_SECONDS = 1.5
# Time for waiting input to be read before silence is believed.
LINK_READ_SECONDS = 0.05
# Addresses that this host tells the mesh it has.
OWN_ADDRESSES = 8
# Hosts of another version that are named, and for how long after their last hello.
VERSION_NOTICE_HOSTS = 16
VERSION_NOTICE_SECONDS = 90.0
# Refusals kept for `peerctl doctor`: the latest for each address, and as many again with a wrong key.
REFUSAL_RECORDS = 32
# Longer than the pause between two dials, so a warning stays for as long as its fault does.
REFUSAL_RECENT_SECONDS = 120.0
# In each such period, a line is logged once, and only so many lines are.
LOG_QUIET_SECONDS = 600.0
LOG_QUIET_LINES = 16
# Peers whose addresses are dialled at the next start.
SAVED_HOSTS = 64
# Far more than the addresses of a large mesh.
REMEMBERED_BYTES = MIB
# Records held: many times the hosts that one mesh can serve.
MESH_RECORDS = 4096
# An unreachable record is kept this long, since the record that connects it may be on its way.
RECORD_KEEP_SECONDS = 30.0
# Longer than dead links are held, so a host that still runs twice did not merely restart.
CLONE_PROOF_SECONDS = 4.0
# Bytes sent and not yet acknowledged. It is halved at a gap, and grows back.
STREAM_WINDOW_BYTES = MIB
# A flow with more than this waiting is bulk. It takes 30 ms at 1 Mbit/s.
FLOW_SMALL_BYTES = 4 * KIB
# Several times as many as the services use. Each may hold the start of a message.
STREAM_FLOWS = 32
# Unsent bytes in one flow at which its sender is asked to wait. On a slow route that comes sooner.
STREAM_CONGESTED_BYTES = 256 * KIB
# Unsent bytes in one flow at which the stream is reset: two of the largest messages, and some small ones.
STREAM_BACKLOG_BYTES = 2 * PEER_MESSAGE_BYTES + 8 * MIB
# A stream outlives its route by this long, which is enough to redial, and keeps `down` within 4 s.
STREAM_GRACE_SECONDS = 0.3
# A token with pages of comments fits, and a device or a disk image named by mistake is not read whole.
KEY_FILE_BYTES = 64 * KIB
# Unacknowledged bytes of one carrier. 32 links' worth is a quarter of what a server holds for a client.
NATS_WINDOW_LEAST_BYTES = 32 * KIB
NATS_WINDOW_MOST_BYTES = 512 * KIB
# For each step of connecting to one server.
NATS_CONNECT_SECONDS = 4
# For the goodbyes to leave.
NATS_CLOSE_SECONDS = 0.5
# Between the two threads, each way. The windows of 32 links fit; only a stranger's flood does not.
NATS_QUEUE_BYTES = 24 * MIB
# What a queued message costs beside its payload.
NATS_MESSAGE_OVERHEAD_BYTES = 256
# Messages handled in one turn of the daemon's loop. Each may start a handshake.
NATS_SLICE_MESSAGES = 32
# Other servers of the cluster that are tried when the named one is gone.
NATS_CLUSTER_SERVERS = 8
# Announcements are repeated, since one may be lost: at every tick while this host has no carrier there.
NATS_TICK_SECONDS = 2.0
NATS_ANNOUNCE_SECONDS = 14.0
NATS_HEARD_SECONDS = 3 * NATS_ANNOUNCE_SECONDS + NATS_TICK_SECONDS
NATS_HEARD_HOSTS = 1024
# Addresses tried for one name, or interfaces for one link-local address.
DIAL_ENDPOINTS = 16
# Each lookup holds a thread for as long as a dead name server takes.
RESOLVER_THREADS = 32
# Looking up a name and connecting. It allows for two lost packets.
DIAL_CONNECT_SECONDS = 4.0
# What the kernel may hold unsent, and so what can stand ahead of a poll: a quarter second at 1 Mbit/s.
TCP_UNSENT_BYTES = 32 * KIB
# One read. More would keep other links and clients waiting.
TCP_READ_BYTES = 256 * KIB
# Connections accepted in one turn of the loop: few enough that a flood cannot push out a handshake
# before its bytes were read.
ACCEPT_BATCH_CONNECTIONS = 8
# From the TCP connection to the open WebSocket: up to four round trips, and a proxy's own dial.
WEBSOCKET_UPGRADE_SECONDS = 8.0
# To a host on protocol 1 all services share one flow. Each sends this much when that drains, even if another
# has filled it again, so that none is starved.
SEND_QUEUE_SHARE_BYTES = 256 * KIB
# What a stream delivers in one turn of the loop: about 200 small messages, or two long ones.
STREAM_TURN_BYTES = 16 * KIB
# Deltas kept for each record. A neighbour that is further behind gets the whole record.
RECORD_DELTAS = 4
# A frame of deltas is closed at this size, which leaves room for those of one more record.
FLOOD_FRAME_BYTES = 32 * KIB
# A link with more unconfirmed bytes carries bulk, which copies would only slow down.
DETOUR_BYTES = 32 * KIB
# On a link whose echoes take longer than a tick, all the bulk that is on its way may be as little as this.
DETOUR_SLOW_LINK_BYTES = 2 * KIB
# Hosts whose last copy is remembered. Forgetting one only lets a copy through twice.
DETOUR_SOURCE_HOSTS = 256

# Members

# Hosts on the member list: twice as many as one mesh serves well. Past it the longest away is forgotten.
LISTED_HOSTS = 512
# Hosts that one mesh can ever expel. Every revocation names them all.
EXPELLED_HOSTS = 1024
# One that peerd makes has about 300.
CERTIFICATE_BYTES = 512
# A certificate and a sealed secret for each listed host, and the ids of all that were expelled.
REVOCATION_BYTES = 384 * KIB
# Earlier changes of the token that are kept for hosts that were away. Any admin that such a host knew can
# also bring it straight to the latest.
EARLIER_REVOCATIONS = 8
# With those, and the ones that admins made at the same time.
HELD_REVOCATIONS = 24
# Revocations and certificates that wait to be checked: from members, and again as many from anyone else.
WAITING_CHECKS = 16
# Tokens that a host knows to be replaced, so that no key file takes it back to one.
FORMER_TOKENS = 32
# Long enough to walk to the other device and type it.
PAIRING_CODE_SECONDS = 600.0
PAIRING_CODES = 8
# Plain exchanges that others have open with this host, and what each may send before it has proved anything.
EXCHANGE_CONNECTIONS = 16
EXCHANGE_STRANGER_BYTES = 2 * KIB
# Once it has. A small board takes seconds to start the process that does the cryptography.
EXCHANGE_SECONDS = 60.0
# A guest only asks, and its longest message is a revocation or a pattern.
GUEST_MESSAGE_BYTES = 512 * KIB
# The starts of its messages that a host keeps, with the two windows of segments that may wait behind them.
GUEST_UNREAD_BYTES = 4 * MIB
# The answers that wait for it in one flow. Later ones go into its stream, where they are counted.
GUEST_QUEUE_MESSAGES = 4096
# Every host keeps it. This is room for some 400 links.
GUEST_RECORD_BYTES = 8 * KIB
# To one guest. Its addresses are dialled side by side, but it must not take the places of members.
GUEST_TUNNELS = 16

# Rendezvous

# A host silent for longer is polled before an event counts its agents.
EVENT_FRESH_SECONDS = 0.05
SYNC_OFFERS = 256
AGENT_GATES = 256
# Pending adverts of one host. Every host in range keeps a copy.
HOST_ADVERTS = 4096
# An advert or bid up to this weight never waits for room: their number bounds them well enough.
JOIN_SMALL_BYTES = 4 * KIB
# Larger bids that stand at one host. Each holds a copy of the values there, so the next waits.
HOST_BIDS_BYTES = 4 * MIB
# Adverts tried against participants in one slice: a few milliseconds. Guards and large values count for more.
MATCH_SLICE_STEPS = 512
# How long a single try may wait for other hosts: as long as the mesh waits for a silent one.
SYNC_TRY_SECONDS = LINK_SILENCE_SECONDS
# Names of agents and gates in one tree. A change carries the tree and a join's values in one message.
TREE_CHARS = 2 * MIB
# Joins that wait at one coordinator. One more is turned down, and its hosts ask again.
JOIN_QUEUE_JOINS = 1024
# Questions that wait for one epoch to end. An honest host has a few, each about a group that follows it.
EPOCH_QUESTIONS = 16384
# Nodes and leaves written in one slice: a few milliseconds.
NOTICE_SLICE_ITEMS = 2048
# Changes and replies that wait for one agent. Past it the oldest goes out at once.
NOTICE_QUEUE_ENTRIES = 256
# The search for an event keeps a bit for each field of an offer.
OFFER_FIELDS = 1024
# What an offer costs beside its values: its own records, and its place at the coordinator.
OFFER_OVERHEAD_BYTES = 1024
# What a compiled guard takes for each character of its text.
GUARD_CHAR_BYTES = 64
# The guards of one call, which are compiled in one turn of the loop.
SYNC_GUARD_CHARS = 32 * KIB
# How long, and in how much memory, an ended epoch is kept for hosts that missed its end. They ask as soon
# as they miss the coordinator. One that asks too late goes on apart, with its calls in doubt.
EPOCH_HISTORY_SECONDS = 10 * LINK_SILENCE_SECONDS
EPOCH_HISTORY_BYTES = 64 * MIB
# Commits that hosts keep for each other. At a quarter of either bound the slowest host is polled, and at
# the bound events wait for it.
EVENT_LOG_COMMITS = 1024
EVENT_LOG_BYTES = 32 * MIB
# Agreeing on values is NP-hard when many agents each output a part. A few seconds of work, in slices.
EVENT_SEARCH_STEPS = 2 * 1024 * 1024
# One slice of a group's work, after which other input has its turn.
EVENT_SLICE_ROUNDS = 32
EVENT_SLICE_SECONDS = 0.002
# How long `groups` waits for coordinators before it answers without them.
SURVEY_SECONDS = 1.0
# Calls of `groups` that wait at once. Each holds the answers so far.
SURVEY_CALLS = 256
# Agents listed in one group's `waiting`, so that it fits a message.
SURVEY_AGENTS = 64 * 1024

# Channels

# Values with one taker whose receipts have not come. A value is in doubt for as long as its receipt is.
CHANNEL_LOANS = 256
# A full host still lets in this many of the values that a sink needs next, if later ones are there.
CHANNEL_GAP_VALUES = 64
CHANNEL_GAP_BYTES = 2 * TUPLE_BYTES
# What an internal tuple with no value in it counts against the quota.
CHANNEL_NOTE_BYTES = 512
# Takers whose last value is remembered. One that is forgotten waits for its receipt before the next.
CHANNEL_TAKERS = 1024
# The longest pause of a host that gave way. Each pauses at random, so one soon goes first.
CHANNEL_CLAIM_SECONDS = 0.2
# Made on one host. Each has a record, which the host tells others of.
HOST_CHANNELS = 4096
# Places remembered for moved ends of other hosts' channels. Without one, the channel's maker is asked.
CHANNEL_PLACES = 65536
# How long the order waits for a host that is away. One that comes back later still has its part.
CHANNEL_DESTROY_SECONDS = 90 * 86400.0
# How long a single try waits for what is already under way, such as a move or a receipt.
CHANNEL_TRY_SECONDS = 3.0

# The checker

# A minute or so of searching a small net, so that a model with no end does not look like a hang.
CHECK_SEARCH_STATES = 5_000_000
# Of the machine's memory. A table that grows is held twice for a moment, and others need some too.
CHECK_MEMORY_SHARE = 0.5
# Each slot is a place, and doubles the states.
MODEL_FIFO_SLOTS = 1000
# Tokens of all colours. Each has a name, and a bit in every marking.
MODEL_COLOUR_TOKENS = 200_000
# After merging, where synchronisations multiply.
MODEL_MERGED_TRANSITIONS = 100_000
# Each is a level of recursion while a binding is found.
MODEL_TRANSITION_VARIABLES = 200
# Brackets and operators inside each other. Far below Python's recursion limit.
MODEL_DEPTH_LEVELS = 100
# Values that one input event may take. Each is an edge from every state that offers it.
CHECK_INPUT_VALUES = 65536
# Agents in one state, moved processes included.
CHECK_AGENTS = 1024
# Parsed, a file takes about twenty times its size.
MODEL_FILE_BYTES = 64 * MIB
# Past these nobody can read the picture, and it takes long to lay out.
SVG_GRAPH_STATES = 500
SVG_GRAPH_EDGES = 2000

# Clients

# Long enough to type the next command, and short enough that a forgotten agent frees its partners.
AGENT_LINGER_SECONDS = 300
# How long an interrupted command waits to learn whether its request happened. Above a link's silence.
CANCEL_WAIT_SECONDS = 5.0
# How long a frozen `peerctl in` can hide a tuple. One that only waits for its reader renews the lease.
OUTPUT_LEASE_SECONDS = 60.0
# A loop that keeps up, or nearly, never touches the disk.
CLIENT_STREAM_MEMORY_BYTES = 4 * MIB
# Several times what a daemon holds by default. A stream that is further behind ends with `full`.
CLIENT_STREAM_FILE_BYTES = 1024 * MIB
# How long an interrupted call or `close` waits for a daemon that does not answer.
CLIENT_SETTLE_SECONDS = 5.0
# The messages of one event, unless the first alone is larger.
PIPE_BATCH_BYTES = 256 * KIB
# Unread messages at which a receiver makes its senders wait.
PIPE_UNREAD_BYTES = 4 * MIB
# After this long, a sender that has enough receivers goes on without one that never merged.
PIPE_MERGE_SECONDS = 10.0
# The senders whose place a receiver remembers, to notice what it missed.
PIPE_REMEMBERED_SENDERS = 1024
# Events of interrupted calls that one client keeps. Past it the oldest is logged and forgotten.
CLIENT_UNCLAIMED_EVENTS = 256

# LOTOS/M

# Lines that no offer has taken yet. Past it the run ends, since it would otherwise hold all its input.
RUN_WAITING_LINES = 4096
# For a guest to notice that it is to stop.
EVICT_WAIT_SECONDS = 10.0
# What one guest may use during one stay, unless the settings say otherwise.
GUEST_STEPS = 1_000_000
GUEST_BYTES = 64 * MIB
GUEST_SECONDS = 24 * 3600
# Above the longest wait for a cancelled `sync` to end. The lease is tethered, so a crash ends it sooner.
CHOICE_LEASE_SECONDS = 600.0
# Parsing takes about a second for this much.
SPECIFICATION_CHARS = 256 * KIB
# Actions in a row, brackets and operators inside each other. Three Python frames each fit its stack.
SPECIFICATION_DEPTH_LEVELS = 250
# Running at once. Later arrivals wait in the space.
HOST_GUESTS = 16
# Of processor time, for one stay. A single step may be slow, so steps alone bound nothing.
GUEST_CPU_SECONDS = 600
# Processes that are kept ready to run. Past it the oldest is read again when it is next called.
LIBRARY_PROCESSES = 64
# Splits that an agent has yet to hear of. Past it `pdisc?s` misses the oldest, and the runner says so.
AGENT_UNHEARD_SPLITS = 256
# Synchronised choices multiply. Far more than one `sync` call could carry.
STATE_STEPS = 16384

# The store

# Unwritten changes beyond this are charged to the budget. It is more than the largest tuple.
STORE_BACKLOG_BYTES = 20 * MIB
# A longer gap between two boots is more likely a wrong date than a device left in a drawer.
STORE_DOWNTIME_SECONDS = 180 * 86400
# The date has jumped once it is this far from where the uptime says it should be.
STORE_DATE_JUMP_SECONDS = 2.0
# SQLite's log is cut back to this after a checkpoint.
STORE_LOG_BYTES = 4 * MIB
# The log always owns this much, so that deletes can go round in it while another program fills the disk.
STORE_LOG_OWNED_BYTES = MIB
# A dying card must not fill up with copies. Past this many, the newest is replaced.
STORE_DAMAGED_COPIES = 9
# Given up when the disk fills: enough to apply what the journal holds, so that deletes go on.
STORE_RESERVE_BYTES = 8 * MIB
# Taken back at once, before another program can, for the few pages that later changes of state add.
STORE_LAST_RESERVE_BYTES = MIB
# Room beyond the reserve at which writing resumes, so that it does not stop again at once.
STORE_RESUME_ROOM_BYTES = 2 * MIB
# A sync starts this much later, which leaves the disk the rest of the second.
STORE_SYNC_SECONDS = 0.7
# A heavier long tuple is encoded off the loop.
STORE_LOOP_BATCH_BYTES = 512 * KIB


class Quotas:
    """The bounds that settings can raise. The defaults suit a Raspberry Pi with 512 MB."""

    # In a slot, so that `vars` gives the bounds alone.
    __slots__ = ("__dict__", "budget")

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
        self.bytes = bytes  # the memory that the budget's accounts share
        self.waiters = waiters  # requests that wait, from all clients and hosts
        self.lookups = lookups  # asked here, and again as many answered here
        self.agents = agents  # on this host, and again as many in one agent group
        self.connections = connections  # clients on the socket
        self.links = links  # direct links; other hosts are reached through relays
        self.budget: object = None  # kept here by `Budget.of`
