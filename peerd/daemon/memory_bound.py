"""The most memory that the daemon uses for a given `--max-bytes`, and so which quota fits a machine."""

from __future__ import annotations

from peerd import limits
from peerd.limits import MIB

# Python, the libraries and an empty store.
IDLE_DAEMON_BYTES = 40 * MIB
# Beside the quota: the accounts' reserves, the largest message in transit, and the allocator's spare room.
BOUND_EXTRA_BYTES = 64 * MIB
# The allocator's waste, as a factor on the quota.
BOUND_QUOTA_FACTOR = 1.25
# The default where no quota fits. Light use needs far less than the bound.
SPACE_LEAST_DEFAULT_BYTES = 8 * MIB


def bound_bytes(quota: int) -> int:
    return IDLE_DAEMON_BYTES + int(BOUND_QUOTA_FACTOR * quota) + BOUND_EXTRA_BYTES


def _largest_quota(memory: int) -> int:
    return int((memory - bound_bytes(0)) / BOUND_QUOTA_FACTOR) // MIB * MIB


def default_quota(memory: int) -> int:
    quota = min(memory // 4, _largest_quota(memory), limits.SPACE_DEFAULT_BYTES)
    return max(quota, SPACE_LEAST_DEFAULT_BYTES)


def misfit(quota: int, memory: int) -> str | None:
    """A warning, if a daemon with this quota can outgrow the memory."""
    if bound_bytes(quota) <= memory:
        return None
    largest = _largest_quota(memory)
    lower = f"set --max-bytes to {largest // MIB}M or less, or " if largest > 0 else ""
    return (
        f"--max-bytes is {quota / MIB:.0f} MiB, so peerd can need {bound_bytes(quota) / MIB:.0f} MiB, but it "
        f"may use only {memory / MIB:.0f} MiB and could be killed; {lower}give it more memory "
        "(under systemd, MemoryMax)"
    )
