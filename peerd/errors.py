"""Every refusal, as one exception class for each error code of the socket protocol."""

from __future__ import annotations


class PeerdError(Exception):
    """A refusal. `code` is the protocol's error code; `details` holds the reply's other fields."""

    code = "error"

    def __init__(self, message: str, **details: object) -> None:
        super().__init__(message)
        self.message = message
        self.details = details

    @property
    def in_doubt(self) -> bool:
        """True if the operation may have happened all the same."""
        return self.details.get("in_doubt") is True


class BadRequest(PeerdError, ValueError):
    """The request is malformed. Nothing was changed."""

    code = "bad_request"


class Timeout(PeerdError, TimeoutError):
    """The time ran out, and the operation did not happen."""

    code = "timeout"


class Cancelled(PeerdError):
    """The request was cancelled, and the operation did not happen."""

    code = "cancelled"


class TooLarge(PeerdError):
    """One value or message is past a fixed limit."""

    code = "too_large"


class Full(PeerdError):
    """The daemon is at one of its quotas, or a reader fell too far behind."""

    code = "full"


class Unreachable(PeerdError):
    """The other host cannot be reached now."""

    code = "unreachable"


class AmbiguousHost(PeerdError):
    """Several hosts have this name. `details["ids"]` lists them."""

    code = "ambiguous_host"


class LeaseExpired(PeerdError):
    """The lease is over, so the tuple may be with someone else."""

    code = "lease_expired"


class Disconnected(PeerdError):
    """The agent group split while the call was pending. `details["sid"]` says where."""

    code = "disconnected"


class NotFound(PeerdError):
    """There is no such thing on this daemon."""

    code = "not_found"


class Busy(PeerdError):
    """Someone else is using it."""

    code = "busy"


class Denied(PeerdError):
    """The operation is not allowed."""

    code = "denied"


class StorageError(PeerdError):
    """The daemon cannot write to its disk."""

    code = "storage"


class NoDaemon(PeerdError, ConnectionError):
    """Raised by clients alone: the daemon cannot be reached, or the connection to it was lost."""

    code = "no_daemon"


_BY_CODE = {kind.code: kind for kind in PeerdError.__subclasses__()}


def from_code(code: str, message: str, **details: object) -> PeerdError:
    """The exception for a code. A code from a later version gives a plain `PeerdError`."""
    error = _BY_CODE.get(code, PeerdError)(message, **details)
    error.code = code
    return error
