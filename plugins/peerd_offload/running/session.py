"""One run of a split program, as either side sees it.

The sides take turns. A side that has sent a call answers the other's calls until its own reply comes, so
calls nest as they would in one process. Values travel in a `box`, a list that is emptied on sending: a side
must not seem to hold what it has only passed on.
"""

from __future__ import annotations

import contextlib
import json
import sys
import threading
from collections.abc import Collection
from typing import Any, NoReturn

import peerd
from peerd_offload.bounds import MESSAGE_BYTES, NESTED_CALLS, SESSION_OBJECTS
from peerd_offload.program import Program
from peerd_offload.running.imports import Importer
from peerd_offload.running.kinds import CannotCross
from peerd_offload.running.mailbox import Ended, Mailbox
from peerd_offload.running.output import Output, replay
from peerd_offload.running.packing import Packer, check_keys, to_json
from peerd_offload.running.requests import Requests
from peerd_offload.running.tables import Tables
from peerd_offload.running.unpacking import Unpacker

_NEXT_STEP = "profile a run that does this and plan again, or pin the modules involved to one side"
# The frames that carry one nested call, which should not count against the program's recursion limit.
_PLUMBING_FRAMES = 12


class Session:
    def __init__(
        self,
        mailbox: Mailbox,
        program: Program,
        modules: tuple[Collection[str], Collection[str]],
        other_host: str,
        output: Output | None = None,
    ) -> None:
        """`modules` are this side's and the other's. The server is the side that has an `output`."""
        self.mailbox = mailbox
        self.other_host = other_host
        self.tables = Tables(frozenset(modules[0]), first_number=0 if output is None else 1)
        self.importer = Importer(self, program, *modules)
        self.requests = Requests(self)
        self.calls = 0
        # The first refusal on either side. The program may catch it, but the run has still failed.
        self.refusal: str | None = None
        self.failure: str | None = None
        self._output = output
        self._other = f"the {'server' if output is None else 'device'} on {other_host}"
        self._thread = threading.get_ident()
        self._busy = False
        self._depth = 0

    def refuse(self, reason: str) -> NoReturn:
        message = f"{reason}; {_NEXT_STEP}"
        self.refusal = self.refusal or message
        raise peerd.Denied(message) from None

    def call(self, *request: Any) -> Any:
        if self.failure:
            raise peerd.Unreachable(self.failure)
        if threading.get_ident() != self._thread:
            self.refuse("only the main thread can use the other side's modules")
        if self._busy:
            self.refuse("a signal handler or finalizer used the other side's modules in the middle of a call")
        self._check_output()
        return self._converse("call", [(sys.exception(), *request)])

    def _check_output(self) -> None:
        if self._output and not self._output.is_installed():
            self.refuse("a module on the server has redirected the output, which the device cannot follow")

    def catch_up(self) -> None:
        """Sends what is waiting for the next message, if a message can be sent now."""
        idle = not (self._busy or self.failure or sys.is_finalizing())
        if idle and threading.get_ident() == self._thread:
            # The failure is recorded, and the caller may be a finalizer, which cannot raise.
            with contextlib.suppress(peerd.PeerdError):
                self._converse("call", [(None, "nothing")])

    def serve(self) -> None:
        """Answers calls until the device leaves."""
        with contextlib.suppress(peerd.Unreachable):
            self._converse(None, [])

    def _converse(self, kind: str | None, box: list[Any]) -> Any:
        try:
            while (kind := self._exchange(kind, box)) == "call":
                kind = self._answer(box)
        except peerd.Denied:
            # Nothing was sent, so the sides are still in step.
            raise
        except BaseException:
            self.failure = self.failure or f"a call to {self._other} was interrupted, so no more can be made"
            raise
        if kind == "raise":
            raise box.pop()
        return box.pop()

    def _answer(self, box: list[Any]) -> str:
        handled, *request = box.pop()
        self._depth += 1
        sys.setrecursionlimit(sys.getrecursionlimit() + _PLUMBING_FRAMES)
        try:
            if self._depth > NESTED_CALLS:
                raise RecursionError("maximum recursion depth exceeded")
            box.append(self._while_handling(handled, request))
            self._check_output()
        except BaseException as error:
            box[:] = [error]
            return "raise"
        finally:
            self._depth -= 1
            sys.setrecursionlimit(sys.getrecursionlimit() - _PLUMBING_FRAMES)
            del handled
            request.clear()
        return "return"

    def _while_handling(self, handled: BaseException | None, request: list[Any]) -> Any:
        """A call made from an `except` block can see that exception, and raise it again."""
        if handled is None or handled is sys.exception():
            return self.requests.answer(*request)
        traceback, context = handled.__traceback__, handled.__context__
        try:
            raise handled
        except BaseException:
            handled.__traceback__, handled.__context__ = traceback, context
            return self.requests.answer(*request)
        finally:
            del handled

    def _exchange(self, kind: str | None, box: list[Any]) -> str:
        """Sends the box's value, and puts in its place the one that comes back."""
        if self.failure:
            raise peerd.Unreachable(self.failure, in_doubt=True)
        self._busy = True
        try:
            pieces = self._pack_or_refuse(kind, box) if kind else []
            kind, printed, freed = self._transfer(pieces, box)
        finally:
            self._busy = False
        replay(printed)
        # Finalizers run here, where they can make calls.
        freed.clear()
        return kind

    def _transfer(self, pieces: list[bytes], box: list[Any]) -> tuple[str, Any, list[Any]]:
        try:
            self.mailbox.send(pieces)
            pieces.clear()
            received = self._unpack(self.mailbox.receive(), box)
        except (Ended, peerd.PeerdError) as error:
            self._fail(f"lost {self._other}: {error}; the call under way may have run, and is not repeated")
        except Exception as error:
            self._fail(f"cannot read a message from {self._other}: {error!r}")
        return received

    def _fail(self, reason: str) -> NoReturn:
        self.failure = self.failure or reason
        raise peerd.Unreachable(reason, in_doubt=True) from None

    def _pack_or_refuse(self, kind: str, box: list[Any]) -> list[bytes]:
        try:
            return self._pack(kind, box)
        except CannotCross as what:
            reason = f"{what} cannot cross between the device and the server"
        try:
            self.refuse(reason)
        except peerd.Denied as refusal:
            if kind == "call":
                raise
            box[:] = [refusal]
        try:
            pieces = self._pack("raise", box)
        except CannotCross:
            # It is in a container that both sides hold, so no message can be sent without it.
            self._fail(f"{reason}; {_NEXT_STEP}")
        return pieces

    def _pack(self, kind: str, box: list[Any]) -> list[bytes]:
        tables, packer = self.tables, Packer(self.tables)
        changed = [(entry, now) for entry in tables.shared.values() if (now := entry.changes()) is not None]
        try:
            message = {kind: packer.pack(box.pop()), "changed": _pack_changes(packer, changed)}
            if packer.blob_bytes > MESSAGE_BYTES:
                raise CannotCross(f"more than {MESSAGE_BYTES} bytes at once")
            if max(len(tables.exports), len(tables.shared)) > SESSION_OBJECTS:
                raise CannotCross(f"more than {SESSION_OBJECTS} objects or containers at once")
        except (CannotCross, RecursionError) as error:
            packer.undo()
            raise CannotCross(error if type(error) is CannotCross else "a very deeply nested value") from None
        _mark_known(changed)
        message |= {
            "stale": tables.take_stale(),
            "forgotten": tables.take_forgotten(),
            "released": tables.take_released(),
            "printed": self._output and packer.pack_all(self._output.take()),
            "refusal": self.refusal,
        }
        self.calls += kind == "call"
        text = to_json({key: value for key, value in message.items() if value or key == kind})
        return [len(text).to_bytes(4), text, *packer.blobs]

    def _unpack(self, data: bytearray, box: list[Any]) -> tuple[str, Any, list[Any]]:
        """The kind of message, what was printed, and the objects that the other side has let go."""
        end = 4 + int.from_bytes(data[:4])
        message = json.loads(data[4:end].decode("utf-8", "surrogatepass"))
        tables, unpacker = self.tables, Unpacker(self, memoryview(data)[end:])
        (kind,) = (key for key in ("call", "return", "raise") if key in message)
        box.append(unpacker.unpack(message[kind]))
        for number, *items in message.get("changed", ()):
            unpacker.fill(tables.shared[number], items)
        for module, name in message.get("stale", ()):
            self.importer.forget(module, name)
        freed: list[Any] = [tables.unshare(number) for number in message.get("forgotten", ())]
        freed += [tables.unexport(number) for number in message.get("released", ())]
        self.refusal = self.refusal or message.get("refusal")
        self.calls += kind == "call"
        return kind, unpacker.unpack_all(message.get("printed", ())), freed


def _pack_changes(packer: Packer, changed: list[tuple[Any, list[Any]]]) -> list[Any]:
    packed = []
    for entry, items in changed:
        if entry.shape.keyed:
            check_keys(entry.value)
        packed.append([entry.number, *packer.contents(entry.shape, items)])
    return packed


def _mark_known(changed: list[tuple[Any, list[Any]]]) -> None:
    while changed:
        entry, items = changed.pop()
        entry.known = items
