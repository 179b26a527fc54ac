"""The bounds on what hosts keep for each other's copying lookups."""

# Kept results take at most one part in so many of the quotas, so that a host's own tuples still find room.
KEPT_QUOTA_PARTS = 4
# One lookup's results take at most this much of what the others leave of that, since its asker may never
# come back for them.
KEPT_LOOKUP_SHARE = 0.75
# How long results wait for their asker once the lookup's lifetime is over.
LOOKUP_LATE_SECONDS = 86400.0
# Lookups whose lifetime is over, and whose asker still takes such results. Past it the oldest is dropped.
LATE_LOOKUPS = 256
# Those of them that never lost a holder expect few results. Their notes take one part in so many of the
# memory at most, and they are dropped first.
LATE_NOTES_QUOTA_PARTS = 16
# Stopped lookups that a host remembers, to stop them on the holders that it meets later.
STOPPED_LOOKUPS = 1024
# Series of results whose mark one lookup remembers: 64 starts of each of 256 hosts.
LOOKUP_MARKS = 16384
