"""The types of channel, which the daemon and the checker share."""

_FLOW, _DRAIN, _SPOUT = ("source", "sink"), ("source1", "source2"), ("sink1", "sink2")

# The ends of each type, in the order that `channel.create` gives them. A type's position here is part of the
# id of each stored channel, so new types go last.
ENDS = {
    "sync": _FLOW,
    "lossy": _FLOW,
    "fifo": _FLOW,
    "async_drain": _DRAIN,
    "async_spout": _SPOUT,
    "sync_drain": _DRAIN,
    "sync_spout": _SPOUT,
}
