"""Removes the outcomes of tasks some time after they were read.

Once the program has had an outcome, a delayed tuple names it, and whichever client sees that tuple later
removes the outcome. A joint result counts as read once this client has read all of its values.
"""

from __future__ import annotations

import contextlib
from collections import OrderedDict, deque
from functools import partial

from peerd.client.clock import now
from peerd.client.jobs import forms
from peerd.client.jobs.loop import Loop
from peerd.client.wire import Message
from peerd.errors import BadRequest

# Outcomes that were read are noted together, this often and this many in a tuple.
RESULT_NOTE_SECONDS = 1.0
RESULT_NOTE_IDS = 256
# Beyond this many that wait for their removal, one that is read goes at once. They must not fill the space.
RESULT_READ_KEPT = 16_384
# Joint results of which only some values were read. One that is forgotten stays until its ttl.
RESULT_HALF_READ = 4096


class Removal:
    """Only `note_read` may be called from other threads than the loop's."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._read: deque[tuple[forms.Stored, str]] = deque()
        self._half_read: OrderedDict[forms.Stored, set[str]] = OrderedDict()
        self._kept_until: deque[float] = deque()  # for each job that was noted
        self._will_note = False
        self._await_notes()

    def note_read(self, stored: forms.Stored, id: str) -> None:
        if self._loop.is_over:
            return
        self._read.append((stored, id))
        if not self._will_note:
            self._will_note = True
            self._loop.post(partial(self._loop.later, RESULT_NOTE_SECONDS, self.note))

    def note(self) -> None:
        self._will_note = False
        moment, kept, ids = now(), self._kept_until, []
        while kept and kept[0] < moment:
            kept.popleft()
        while self._read:
            stored, id = self._read.popleft()
            if stored.jobs > 1 and not self._was_last(stored, id):
                continue
            if len(kept) + stored.jobs > RESULT_READ_KEPT:
                self._remove([stored.id])
            else:
                kept += [moment + forms.RESULT_READ_SECONDS] * stored.jobs
                ids.append(stored.id)
        for start in range(0, len(ids), RESULT_NOTE_IDS):
            some = ids[start : start + RESULT_NOTE_IDS]
            self._loop.ask(forms.mark_read(some), partial(self._noted, some))

    def _was_last(self, stored: forms.Stored, id: str) -> bool:
        read = self._half_read.setdefault(stored, set())
        read.add(id)
        if len(read) == stored.jobs:
            del self._half_read[stored]
        elif len(self._half_read) > RESULT_HALF_READ:
            self._half_read.popitem(last=False)
        return len(read) == stored.jobs

    def _noted(self, ids: list[str], reply: Message) -> None:
        if reply.get("error") == "full":
            self._remove(ids)

    def _await_notes(self) -> None:
        self._loop.ask({"op": "in", "pattern": [forms.READ, {"$any": "list"}]}, self._note_came)

    def _note_came(self, reply: Message) -> None:
        if reply["ok"]:
            self._remove(reply["tuple"][1])
        self._loop.later(0 if reply["ok"] else RESULT_NOTE_SECONDS, self._await_notes)

    def _remove(self, ids: list[str]) -> None:
        for id in ids:
            with contextlib.suppress(BadRequest):
                pattern = forms.outcome_pattern(*forms.split_id(id))
                self._loop.ask({"op": "drop", "pattern": pattern}, lambda reply: None)
