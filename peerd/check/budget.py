"""The limits on a search, and the pulse that checks memory and reports progress."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from peerd import limits
from peerd.check.model import LimitReached
from peerd.memory import allowed_bytes, resident_bytes


def default_memory_bytes() -> int:
    return int(allowed_bytes() * limits.CHECK_MEMORY_SHARE)


@dataclass(frozen=True)
class Budget:
    states: int = limits.CHECK_SEARCH_STATES
    # For the whole process.
    memory_bytes: int = field(default_factory=default_memory_bytes)
    progress: Callable[[str], None] = lambda message: None

    def pulse(self, doing: str) -> None:
        """Every long loop calls this often."""
        used = resident_bytes()
        if used > self.memory_bytes:
            raise LimitReached(f"the limit of {self.memory_bytes // limits.MIB:,} MiB (--max-memory)")
        self.progress(f"{doing}, {used // limits.MIB:,} MiB")
