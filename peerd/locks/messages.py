"""What a requester and a grantor say to each other."""

from __future__ import annotations

from peerd.data.checks import count, one_of
from peerd.data.names import read_name
from peerd.locks.among import read_among, read_listed
from peerd.peer_messages import MessageSet

MESSAGES = MessageSet("lock")
# The first peer protocol that has them.
PROTOCOL = 2
# The ticket of a request that holds its lock. It goes before all who wait.
HOLDER_TICKET = 0

# To a grantor

# Asks for the highest ticket that the grantor has seen.
DRAW = MESSAGES.add("draw", request=count)
# Joins the lock's queue. For a request that is in it, this only changes the ticket.
ASK = MESSAGES.add("ask", request=count, name=read_name, among=read_listed, ticket=count)
# Turns a vote into a grant.
STORE = MESSAGES.add("store", request=count, fence=count)
# Gives a vote or a grant back, and stays in the queue.
YIELD = MESSAGES.add("yield", request=count)
RELEASE = MESSAGES.add("release", request=count)
# For all the requests of the sender at once.
RENEW = MESSAGES.add("renew")

# To a requester

DRAWN = MESSAGES.add("drawn", request=count, ticket=count)
# Someone else goes first.
QUEUED = MESSAGES.add("queued", request=count)
# It is this request's turn. The fence is the highest that the grantor knows.
VOTE = MESSAGES.add("vote", request=count, fence=count)
# An earlier ticket has turned up.
RECALL = MESSAGES.add("recall", request=count)
# The grant and its fence would survive a power cut.
GRANTED = MESSAGES.add("granted", request=count, fence=count)
# After either of these two the request is not in the queue. `differs` gives the list that the grantor has for
# the lock, and what it knows of that list's callers.
REFUSED = MESSAGES.add("refused", request=count, reason=one_of("full", "storage"))
DIFFERS = MESSAGES.add("differs", request=count, among=read_among, use=one_of("held", "wanted", "unknown"))
RENEWED = MESSAGES.add("renewed")
# The requester was silent for too long, and must ask again for all that it still wants.
EXPIRED = MESSAGES.add("expired")
