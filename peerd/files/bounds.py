"""The sizes and times of files."""

from peerd.limits import KIB, MIB

# What one check covers. It is part of the stored format and of the protocol. It takes 2 s at 1 Mbit/s.
FILE_PIECE_BYTES = 256 * KIB
# The most that one `file.read` returns, and that one job reads for another host.
FILE_READ_BYTES = MIB
# Checked in one job, so that other work on the same file gets its turn.
FILE_SCAN_BYTES = 8 * MIB
# The quota where the size of the disk is not known.
FILE_QUOTA_BYTES = 1024 * MIB
# A file counts against the quota in whole blocks, so that empty ones are not free.
FILE_BLOCK_BYTES = 4 * KIB
# Files leave this much of the disk to tuples and logs.
FILE_DISK_SPARE_BYTES = 64 * MIB
# A file goes to the device in steps of this much. Gigabytes that were left for its last sync would hold up
# the syncs of tuples too.
FILE_FLUSH_BYTES = 2 * MIB
# So that a slow sync holds up no read.
FILE_DISK_THREADS = 3

# How long a file stays that nothing refers to, unless --file-linger says otherwise: time for a program to
# put its tuple out, or to read what it took.
FILE_LINGER_SECONDS = 600.0
# The start of a file whose transfer broke off is kept overnight, unless its room is needed.
FILE_PARTIAL_SECONDS = 86400.0
# An upload outlasts its client by this long, since over HTTP each request is a client.
FILE_UPLOAD_SECONDS = 60.0
# A copy that was last checked longer ago is checked again before another host may drop its own.
FILE_TRUST_SECONDS = 600.0

# Fetches that receive at once. Files of up to FILE_READ_BYTES have as many places again, to pass large ones.
FILE_FETCHES = 4
# Asked for and not yet written, in one fetch.
FILE_WINDOW_BYTES = 4 * MIB
# On a fast link so much is written in one job. What has come waits no longer than this for the rest.
FILE_WRITE_BYTES = MIB
FILE_WRITE_SECONDS = 0.05
# Tries at one piece from one host, before that host's copy counts as damaged.
FILE_PIECE_TRIES = 3
# How long a host may take to say whether it has a file.
FILE_ANSWER_SECONDS = 10.0
# How long a fetch waits for a source that has stalled or gone: enough for a restart or a reboot.
FILE_SOURCE_SECONDS = 30.0
# Between tries at a file that could not be had. The pause doubles up to the most.
FILE_RETRY_SECONDS = 1.0
FILE_RETRY_MOST_SECONDS = 30.0
# Offers to one host that await their answer, and files of shared tuples that are looked for at once.
FILE_OPEN_OFFERS = 16
FILE_SHARED_FETCHES = 16
# Clients' reads that use the disk at once.
FILE_READS = 4
# Between two `progress` events.
FILE_PROGRESS_SECONDS = 0.1
# In one reply to `file.list`. The rest are counted.
FILE_LISTED_FILES = 1024

# The memory of a stored file's record, of one tuple's hold on a file or one offer, and of a transfer.
FILE_RECORD_BYTES = 512
FILE_HOLD_BYTES = 384
FILE_TRANSFER_BYTES = 4 * KIB
# No tuple that holds a reference weighs less. Most tuples do, and need no look.
FILE_REFERENCE_WEIGHT_BYTES = 1024
