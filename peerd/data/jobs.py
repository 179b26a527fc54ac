"""The words about jobs that the daemon and its clients share."""

JOB_STATES = ("waiting", "delayed", "outbox", "running", "dead")

# The first fields of a Python task's tuples. `client.jobs.forms` shows them whole.
TASK_TAG, CANCELLED_TAG = "peerd.task", "peerd.cancelled"
# The length of a task's second field, which names the client that submitted it.
SENDER_CHARS = 16

# The most leases in the `also` of one `ack`. They end in one step, which must be short.
ACK_ALSO_LEASES = 256
