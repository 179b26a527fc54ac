"""Every message of rendezvous between hosts. docs/rendezvous-protocol.md gives the reasons, and
tests/transcripts/ shows them in use. `records` has the fields of views, joins and changes.

A `call` is a pending call's number on its host, and a `place` that of an offer within its call. A `leaf` is
an agent's position in the tree. `seq` numbers the events of an agent group.
"""

from __future__ import annotations

from peerd.data.checks import count, flag, list_of, one_of, optional, record, unchecked
from peerd.data.names import read_name
from peerd.peer_messages import MessageSet
from peerd.sync.offers import read_advert, read_topic, read_values, unpack_events
from peerd.sync.records import (
    read_change,
    read_epoch,
    read_join,
    read_parents,
    read_parties,
    read_seq,
    read_side,
    read_tally,
)
from peerd.sync.tree import read_tree

MESSAGES = MessageSet("sync")
_add = MESSAGES.add
_leaves = list_of(count)

# Entering an epoch

# Coordinator to member: answer `gone` if you will never be in this epoch, which follows `parents`.
PROBE = _add("probe", epoch=read_epoch, parents=read_parents)
# Member to coordinator: I am in the epoch, but for my `absent` agents, whose half of a join failed.
HERE = _add("here", epoch=read_epoch, parents=read_parents, seq=read_seq, absent=_leaves)
# Either way: I am not in this epoch, and never will be.
GONE = _add("gone", epoch=read_epoch)
# Coordinator to member: every host is here, so send your calls.
OPEN = _add("open", epoch=read_epoch)

# Events

# Member to coordinator: a pending call. `seen` is the last commit that came. A `held` call's events count
# only after `release`.
OFFER = _add(
    "offer",
    epoch=read_epoch,
    seen=count,
    call=count,
    leaf=count,
    parties=count,
    held=flag,
    offers=unpack_events,
)
RELEASE = _add("release", epoch=read_epoch, call=count)
# Member to coordinator: end this call unless an event is possible now.
LAST = _add("last", epoch=read_epoch, call=count)
# Member to coordinator: end this call now.
WITHDRAW = _add("withdraw", epoch=read_epoch, call=count)
# Coordinator to member, and its answer: are you still there?
POLL = _add("poll", epoch=read_epoch, number=count)
POLLED = _add("polled", epoch=read_epoch, number=count, seen=count)
# Coordinator to member: an event. Every host has the commits up to `stable`. `parties` has a leaf, a call and
# a place for each party. `holes` are the values left out because the receiver offered them.
COMMIT = _add(
    "commit",
    epoch=read_epoch,
    seq=read_seq,
    stable=count,
    parties=read_parties,
    values=read_values,
    holes=list_of(record(position=count, call=count, place=count)),
)
# Coordinator to member: the call is over with no event. It was `stopped` as asked; the join `sid` is in
# `doubt`; the search was too `hard`; the coordinator is `crowded`; or the joined group would be `full`.
ENDED = _add(
    "ended",
    epoch=read_epoch,
    call=count,
    reason=one_of("stopped", "doubt", "hard", "crowded", "full"),
    sid=optional(read_name),
)

# Splits

# Member to coordinator: take this agent out, or split the group at the join `sid`.
LEAVE = _add("leave", epoch=read_epoch, leaf=count)
DISC = _add("disc", epoch=read_epoch, leaf=count, sid=read_name)
# Coordinator, or the leader of a recovery, to member: the epoch is over.
CHANGE = _add("change", epoch=read_epoch, change=read_change)

# Joins

# Advertiser's host to each host within its hops: an advert, with its number of `gates`, and its end.
ADVERT = _add(
    "advert",
    call=count,
    place=count,
    agent=read_name,
    topic=read_topic,
    gates=count,
    fields=unchecked,
    where=unchecked,
)
ADVERT.combine = lambda *fields: [*fields[:-2], *read_advert(*fields[-2:])]
UNADVERT = _add("unadvert", call=count, place=count)
# To the advertiser's host: I had no room for this advert, and now I have.
READVERT = _add("readvert", call=count, place=count)
# To the advertiser's host: the participant `side` suits the advert of `agent`, or no longer does.
BID = _add("bid", call=count, place=count, agent=read_name, side=read_side, values=read_values)
UNBID = _add("unbid", call=count, place=count)
# To the advertiser's host: my participant keeps losing adverts of this kind, so give it a turn.
ASK_TURN = _add("claim", topic=read_topic, gates=count, arity=count)
# To any host, and its answer, which follows every bid for the adverts sent so far.
PING = _add("ping", number=count)
PONG = _add("pong", number=count)
# Advertiser's host to the coordinator of the lower epoch: these two calls suit each other.
PAIR = _add("pair", join=read_join)
# That coordinator to the other: decide this join. It sends its group's tree, and waits.
PROPOSE = _add("propose", join=read_join, tree=read_tree, seq=read_seq, tally=read_tally)
# The two answers. The call was `missed`, its epoch is `closed`, or the joined group would be `full`.
JOINED = _add("joined", epoch=read_epoch, change=read_change)
REFUSED = _add("refused", epoch=read_epoch, sid=read_name, reason=one_of("missed", "closed", "full"))

# Recovery, between members that may have lost their coordinator

# What do you know of this epoch after the commit `seen`? The answer is any number of `saw`, then `tell`.
ASK = _add("ask", epoch=read_epoch, parents=read_parents, seen=count)
SAW = _add("saw", epoch=read_epoch, seq=read_seq, parties=read_parties, values=read_values)
# With `offered`, I lost the coordinator too, and these offers await its word. Without, I go on without you,
# and `change` ended the epoch, if I know it.
TELL = _add(
    "tell",
    epoch=read_epoch,
    offered=optional(list_of(record(leaf=count, gate=read_name))),
    change=optional(read_change),
)
# To the lowest id among those that lost the coordinator: you have all my commits, so lead.
FOLLOW = _add("follow", epoch=read_epoch, seen=count, absent=_leaves)

# The `groups` op

# Member to coordinator, and its answer: who is waiting for whom?
SURVEY = _add("survey", epoch=read_epoch, number=count)
WAITING = _add(
    "waiting",
    epoch=read_epoch,
    number=count,
    waiting=list_of(record(gate=read_name, ready=_leaves, missing=_leaves)),
)
