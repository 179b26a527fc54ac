"""The bounds of shared tuples. Each is named subject first and unit last, with its reason."""

# Past writers of a group that are left as they are. A host retires those of its own that are older.
SHARED_GROUP_RECENT_WRITERS = 1024
# A host's summaries. Each has room for `SHARED_WRITER_SPANS` gaps, which are runs that still have tuples.
SHARED_HOST_SUMMARIES = 256
# Spans of replaced values in memory that a group keeps on disk, beyond those in the writers' records.
SHARED_GROUP_REPLACED_SPANS = 8192
