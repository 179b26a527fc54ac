"""The sizes and times of jobs, and of handing them to a group."""

from peerd.limits import KIB, TRANSFER_WINDOW_TUPLES

# What a job's traits cost, and as much again for its last failure. With a priority, also each of its places
# in the lists of ranks.
JOB_BYTES = 384
JOB_RANK_BYTES = 256
# The `error` of a `release`: a traceback, or the end of a command's error output.
JOB_ERROR_BYTES = 16 * KIB
JOB_ERROR_VALUES = 256
# What `jobs` lists for each host and state. A heavier tuple is cut short.
JOB_LISTING_DEFAULT_TUPLES = 100
JOB_LISTING_BYTES = 512 * KIB
JOB_LISTED_TUPLE_BYTES = 16 * KIB
# How long the note that a task was cancelled waits for a submitter that is away.
JOB_CANCELLED_SECONDS = 14 * 86400.0

# Tuples for a group that a member is dealt before it has acknowledged any, and how long a slow one may keep
# the others waiting.
SPREAD_FIRST_TUPLES = 8
SPREAD_SECONDS = 1.0
# How long tuples for a group are gathered while earlier ones are on their way.
SPREAD_GATHER_SECONDS = 0.02
# While at least so many tuples come in the time of one gathering, it is repeated, up to this many times.
SPREAD_BURST_TUPLES = 8
SPREAD_GATHER_TIMES = 4
# A member that has been idle for longer must answer before it is dealt more, in case it has vanished.
SPREAD_IDLE_SECONDS = 0.25

# Jobs taken by hosts of 0.1.0 whose traits are kept, in case they come back: twice what can be in doubt.
REMEMBERED_TAKEN_JOBS = 2 * TRANSFER_WINDOW_TUPLES
# The latest takes on a group, and their patterns, for which hosts take turns.
REMEMBERED_GROUP_TAKES = 1024
# Beside two round trips, how long the member whose turn it is may keep a taker from another's match.
GROUP_TURN_SECONDS = 0.25
# A home that was cut off keeps jobs whose leases ran out meanwhile for their workers, for this long.
LEASE_RETURN_SECONDS = 3.0
