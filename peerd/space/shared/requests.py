"""Questions to other hosts about one group, for tasks that wait for the answers."""

from __future__ import annotations

from collections.abc import Generator
from typing import Any

from peerd.errors import BadRequest
from peerd.peer_messages import Kind
from peerd.ports import HostId
from peerd.space.accounting import Accounting
from peerd.space.hosts import Hosts
from peerd.work import Task, Work

# Steps of a task that end with a result.
Waiting = Generator[Task | None, None, Any]


class Lost(Exception):
    """The host went down before it answered."""


class Request:
    def __init__(self, host: HostId, answer_kind: Kind, is_large: bool) -> None:
        self.host = host
        self.answer_kind = answer_kind
        self.is_large = is_large
        self.answered = Task(iter(()))
        self.answer: tuple[Any, ...] | None = None


class Requests:
    def __init__(self, group: str, hosts: Hosts, accounting: Accounting, work: Work) -> None:
        self._group = group
        self._hosts = hosts
        self._accounting = accounting
        self._work = work
        self._open: dict[int, Request] = {}

    def ask(self, host: HostId, kind: Kind, answer_kind: Kind, *fields: Any, large: bool = False) -> Waiting:
        if not self._hosts.speaks(host, 2):
            raise Lost
        id = self._accounting.new_id()
        request = self._open[id] = Request(host, answer_kind, large)
        self._hosts.send(host, kind(self._group, id, *fields))
        yield request.answered
        if request.answer is None:
            raise Lost
        return request.answer

    def tell(self, host: HostId, kind: Kind, *fields: Any) -> None:
        """For a message that has no answer."""
        if self._hosts.speaks(host, 2):
            self._hosts.send(host, kind(self._group, *fields))

    def close(self, kind: Kind, host: HostId, id: int) -> Request | None:
        """The request that a message answers, if it is open. The caller sets its `answer`."""
        request = self._open.get(id)
        if request is not None:
            if request.host != host or request.answer_kind is not kind:
                raise BadRequest("an answer does not fit its request")
            self._work.end(self._open.pop(id).answered)
        return request

    def down(self, host: HostId) -> None:
        for id in [id for id, request in self._open.items() if request.host == host]:
            self._work.end(self._open.pop(id).answered)
