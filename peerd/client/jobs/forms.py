"""The tuples of Python tasks. A job's id is its sender, a client's random name, and its number there.

    ["peerd.task", SENDER, NUMBER, NAME, ARGS, KWARGS]                the job
    ["peerd.result", ["peerd.task", SENDER, NUMBER, VALUE]]           what it returned
    ["peerd.result", ["peerd.task", SENDER, NUMBER, NUMBERS, VALUES]] a joint result, of several jobs
    ["peerd.cancelled", ["peerd.task", SENDER, NUMBER]]
    ["peerd.dead", ["peerd.task", SENDER, NUMBER, NAME, ...]]         as for any job
    ["peerd.read", [ID, ...]]                                         these outcomes may be removed

A chunk is one job for many calls. Its ARGS are a list for each call, KWARGS is null, and VALUE is a list.
A call's id is then the job's, a dot, and its place.

In a joint result the NUMBERS rise, and NUMBER is the first of them. All outcomes begin alike, so that one
pattern waits for any of them.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from peerd import limits
from peerd.client.wire import Message
from peerd.data.jobs import CANCELLED_TAG, TASK_TAG
from peerd.data.values import Value, brief
from peerd.errors import BadRequest, Cancelled, TooLarge

TASK, RESULT, CANCELLED, DEAD, READ = TASK_TAG, "peerd.result", CANCELLED_TAG, "peerd.dead", "peerd.read"
# Set in the reference of an argument that was given as a path, and that the task gets as one.
AS_PATH = "as_path"

# How long an outcome that nobody has read is kept: a laptop may stay closed over a holiday.
RESULT_SECONDS = 14 * 86400.0
# How long one is kept at least after it was read, with its files.
RESULT_READ_SECONDS = 600.0

_REST = {"$any": "rest"}


class JobFailed(Exception):
    """A job has failed for the last time. `traceback` is that of the task, and `host` is where it ran."""

    def __init__(self, message: str, traceback: str = "", host: str | None = None) -> None:
        super().__init__(message, traceback, host)
        self.message, self.traceback, self.host = message, traceback, host

    def __str__(self) -> str:
        return f"{self.message}\n\n{self.traceback}".rstrip()


def split_id(id: str) -> tuple[str, int]:
    """The job's sender and number."""
    parts = re.fullmatch(r"([0-9a-f]{16})-([0-9]{1,18})(\.[0-9]{1,9})?", id) if isinstance(id, str) else None
    if parts is None:
        raise BadRequest(f"{brief(id)} is not a job's id; give the `id` of the future that submit returned")
    return parts[1], int(parts[2])


def job_pattern(*identity: Value) -> list[Value]:
    """For the jobs of a sender, or with a number too, for one."""
    return [TASK, *identity, _REST]


def outcome_pattern(*identity: Value) -> list[Value]:
    return [{"$any": "str"}, job_pattern(*identity)]


def outcome_query(sender: str, number: int) -> Message:
    """Unlike `outcome_pattern` it also finds a joint result, but it has to try all the sender's outcomes."""
    job = [TASK, sender, {"$any": "int", "$as": "n"}, _REST | {"$as": "r"}]
    guard = f"n == {number} or len(r) == 2 and n < {number} <= r[0][-1] and {number} in r[0]"
    return {"pattern": [{"$any": "str"}, job], "where": guard}


def joint_result(results: list[list[Value]]) -> list[Value]:
    """One tuple for the results of several jobs of one sender."""
    jobs = sorted((job for _, job in results), key=lambda job: job[2])
    return [RESULT, [*jobs[0][:3], [job[2] for job in jobs], [job[3] for job in jobs]]]


def values_in(outcome: list[Value]) -> dict[int, Value]:
    """By their jobs' numbers, in wire form. It is empty unless the outcome is a result."""
    tag, job = outcome
    if tag == RESULT and len(job) == 4 and type(job[2]) is int:
        return {job[2]: job[3]}
    if tag == RESULT and len(job) == 5 and type(job[3]) is type(job[4]) is list:
        return {number: value for number, value in zip(job[3], job[4], strict=False) if type(number) is int}
    return {}


class Stored(NamedTuple):
    """An outcome's tuple: the id that `outcome_pattern` finds it by, and the number of jobs that share it."""

    id: str
    jobs: int = 1


def stored(outcome: list[Value], values: dict[int, Value]) -> Stored:
    return Stored(f"{outcome[1][1]}-{outcome[1][2]}", len(values))


def error_in(message: Message) -> Cancelled | JobFailed:
    """What an outcome stands for that has no value."""
    tag, job = message["tuple"]
    if tag == CANCELLED:
        return Cancelled("the job was cancelled")
    failure = message.get("failure") or {}
    host, error = failure.get("host"), failure.get("error")
    cause, _, traceback = error.partition("\n") if type(error) is str else ("", "", "")
    if failure.get("cause") != "released":
        cause = "its worker was lost" + (f", and before that: {cause}" if cause else "")
    name = f" {brief(job[3])}" if len(job) > 3 else ""
    return JobFailed(
        f"task{name} failed{f' on {host}' if host else ''}: {cause or 'no reason'}", traceback, host
    )


def mark_read(ids: list[str]) -> Message:
    return {"op": "out", "tuple": [READ, ids], "delay": RESULT_READ_SECONDS, "ttl": RESULT_SECONDS}


def replaced(value: Any, replace: Callable[[Any], Any], depth: int = 0) -> Any:
    """A copy in which `replace` has had each map and each path. What it returns unchanged is entered."""
    if isinstance(value, (Mapping, os.PathLike)) and (new := replace(value)) is not value:
        return new
    if depth > limits.VALUE_DEPTH_LEVELS:
        # It may contain itself, and then going on with its other branches would never end.
        raise TooLarge(f"lists and maps are nested more than {limits.VALUE_DEPTH_LEVELS} deep")
    if isinstance(value, (list, tuple)):
        return [replaced(item, replace, depth + 1) for item in value]
    if isinstance(value, Mapping):
        return {key: replaced(item, replace, depth + 1) for key, item in value.items()}
    return value


def paths_in(value: Any) -> list[os.PathLike[str]]:
    found: list[os.PathLike[str]] = []

    def note(item: Any) -> Any:
        if isinstance(item, os.PathLike):
            found.append(item)
        return item

    replaced(value, note)
    return found


def with_files(value: Any, references: list[Value]) -> Any:
    """The value with a reference in the place of each of `paths_in`."""
    rest = iter(references)
    return replaced(value, lambda item: next(rest) if isinstance(item, os.PathLike) else item)
