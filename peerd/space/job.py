"""The traits that make a tuple a job: its priority and delay, where it reports to, and why it failed."""

from __future__ import annotations

from typing import Any, NamedTuple

from peerd import limits
from peerd.data import cbor
from peerd.data.values import INT_MAX, INT_MIN, Reader, Value, brief, write_value
from peerd.errors import BadRequest, TooLarge
from peerd.ports import HostId
from peerd.space import job_bounds

# How a lease ended without an `ack`: by `release`, by running out, or with its tethered client.
RELEASED, EXPIRED, DISCONNECTED = "released", "expired", "disconnected"

# The lists and maps around an error in the deepest reply or message that has one.
_ERROR_DEPTH_LEVELS = 8


class Failure(NamedTuple):
    cause: str
    host: str  # the name of the host that held the lease
    error: bytes | None = None  # in CBOR: the last that a `release` gave

    def describe(self) -> dict[str, Any]:
        described = {"cause": self.cause, "host": self.host}
        if self.error is None:
            return described
        return described | {"error": write_value(cbor.decode_trusted(self.error))}


class Job(NamedTuple):
    priority: int = 0
    due: float | None = None  # it is hidden until then, on this host's clock
    reply: HostId | None = None  # gets its results, or its dead form
    group: str | None = None  # that it was handed to
    failure: Failure | None = None
    # Only on a dead form, for a retry: the host where the job died, and the job's `max_deliveries`.
    died_at: HostId | None = None
    max_deliveries: int | None = None

    @property
    def memory(self) -> int:
        size = job_bounds.JOB_BYTES + 4 * len(self.group or "")
        if self.failure is not None:
            size += job_bounds.JOB_BYTES + 4 * len(self.failure.host) + len(self.failure.error or b"")
        return size

    def delay(self, now: float) -> float | None:
        return None if self.due is None or self.due <= now else self.due - now

    def describe(self, now: float) -> dict[str, Any]:
        """As fields of a reply. All but `failure` are fields of `out` too."""
        described = {
            "priority": self.priority or None,
            "delay": self.delay(now),
            "reply": self.reply,
            "failure": self.failure and self.failure.describe(),
        }
        return {name: value for name, value in described.items() if value is not None}

    def shifted(self, seconds: float) -> Job:
        """With its time on another clock, which is so many seconds ahead."""
        return self if self.due is None else self._replace(due=self.due + seconds)

    def wire(self, now: float) -> list[Any]:
        failure = self.failure and list(self.failure)
        return [self.priority, self.delay(now), self.reply, self.group, failure, *self[5:]]

    @classmethod
    def from_list(cls, items: list[Any]) -> Job:
        priority, due, reply, group, failure, *rest = items
        return cls(priority, due, reply, group, failure and Failure(*failure), *rest)


NO_JOB = Job()


def read_priority(value: Any) -> int:
    # JavaScript and Lua cannot tell 2 from 2.0.
    whole = int(value) if type(value) is float and value.is_integer() else value
    if type(whole) is not int or not INT_MIN <= whole <= INT_MAX:
        raise BadRequest(f"expected a whole number that fits in 64 signed bits, not {brief(value)}")
    return whole


def read_error(value: Value, forms: bool = True) -> bytes:
    """The `error` of a `release`, in CBOR."""
    reader = Reader()
    plain = reader.read(value, _ERROR_DEPTH_LEVELS, forms)
    if reader.bytes > job_bounds.JOB_ERROR_BYTES or reader.values > job_bounds.JOB_ERROR_VALUES:
        raise TooLarge(
            f"an error holds at most {job_bounds.JOB_ERROR_BYTES // limits.KIB} KiB of text and bytes, "
            f"and {job_bounds.JOB_ERROR_VALUES} values; keep only its end"
        )
    return cbor.encode(plain)


def read_encoded_error(value: Any) -> bytes:
    """The same from another host."""
    if type(value) is not bytes or len(value) > 2 * job_bounds.JOB_ERROR_BYTES:
        raise BadRequest("expected a short error, in CBOR")
    return read_error(cbor.decode(value, job_bounds.JOB_ERROR_VALUES + 1), False)
