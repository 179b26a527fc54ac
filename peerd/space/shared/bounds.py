"""The bounds of shared tuples. Each is named subject first and unit last, with its reason."""

from peerd.limits import KIB

# What a removal costs, and a writer, and each span of a writer's writes that has been seen.
SHARED_REMOVAL_BYTES = 768
SHARED_WRITER_BYTES = 1280
SHARED_SPAN_BYTES = 80
# Removals that are kept as writes, and for how long. So long they travel cheaply, and beat older writes that
# they had not seen. What they removed stays away after that too.
SHARED_GROUP_REMOVALS = 1024
SHARED_REMOVAL_SECONDS = 86400.0
# Writers with no tuple left. Each `keep` may have half, and whatever the other leaves. A host that was away
# while more than that lost their last tuple can bring one of those tuples back.
SHARED_GROUP_PAST_WRITERS = 4096
# Spans of replaced values in memory that a group keeps on disk, beyond those in the writers' records.
SHARED_GROUP_REPLACED_SPANS = 8192
# Gaps come from large values and full hosts. Past this, a write is held but not noted as seen.
SHARED_WRITER_SPANS = 128
# A rank grows by a date when a clock is behind one that it has seen. After so many it counts up instead.
SHARED_RANK_DATES = 4
# One message, which is merged in one turn of the loop.
SHARED_BATCH_WRITES = 128
SHARED_BATCH_WRITERS = 256
# A longer encoding is fetched apart, so that it holds up no other write. It takes 65 ms at 1 Mbit/s.
SHARED_SMALL_BYTES = 8 * KIB
# Digests in one comparison. Only the writers of those that differ are listed.
SHARED_WRITER_BUCKETS = 256
# An audit asks about so many spans at once, and cuts each into so many parts unless it has so few values.
SHARED_AUDIT_SPANS = 64
SHARED_AUDIT_PARTS = 8
SHARED_AUDIT_VALUES = 64
# Hosts that are caught up with at once, and writers whose large values are fetched at once, for one group.
SHARED_CATCH_UP_HOSTS = 4
SHARED_LARGE_FETCHES = 8
# In a group of up to this many, news at second hand is announced to everyone.
SHARED_SMALL_GROUP_HOSTS = 16
