"""The times and sizes of locks."""

# A grantor keeps a host's grants for this long after it last heard from it. Take-over waits for that.
# All hosts must agree on it, so it does not follow --link-timeout.
LOCK_GRANT_SECONDS = 8.0
# A holder relies on a grant for this long after it sent a renewal that was answered.
LOCK_HOLD_SECONDS = 6.0
# What lies between the two: one second for a holder to stop, and the rest for clocks that differ in rate.
LOCK_STOP_SECONDS = LOCK_GRANT_SECONDS - LOCK_HOLD_SECONDS
# Often enough that a stall of five seconds, whenever it begins, ends within LOCK_HOLD_SECONDS of a renewal.
LOCK_RENEW_SECONDS = 0.5
# A caller is not given a lock that has less than this left, since it needs time to hear of it.
LOCK_FRESH_SECONDS = 1.0
# Unanswered renewals to one grantor. The answer to a later one would come too late to be of use.
LOCK_UNANSWERED_RENEWALS = 16
# How long a majority waits for the other grantors in reach, one of which may know the lock by another list.
LOCK_ANSWER_SECONDS = 1.0
# How long `timeout: 0` may take: that wait, three round trips and a sync.
LOCK_TRY_SECONDS = 5.0
# A remembered list is forgotten once its hosts have been in reach for this long. It grows with
# --link-timeout, because a host that has gone seems to be in reach until its link times out.
LOCK_REMEMBER_SECONDS = 5.0

# In one `among`. Every request goes to each of them, and a longer list is no safer in practice.
LOCK_HOSTS = 15
# The locks that one host's clients hold or wait for. Each is looked at once for each renewal.
LOCK_REQUESTS = 1024
# Past this many the oldest is forgotten, since their hosts may never come back.
LOCK_REMEMBERED_LISTS = 1024
# How many requests are handled in one turn of the loop, and how many `locks` lists.
LOCK_SLICE_REQUESTS = 16
LOCK_LISTED_REQUESTS = 128
# What a request costs beside its text, on its own host or on a grantor, and what each host of its list adds.
LOCK_REQUEST_BYTES = 1024
LOCK_HOST_BYTES = 384
