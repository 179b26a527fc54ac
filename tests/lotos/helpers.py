"""Specifications from text: searched by the checker, or run on a daemon inside the test's process."""

import queue
import threading

from peerd.check.budget import Budget
from peerd.check.lotos import load
from peerd.check.model import Options
from peerd.check.search import search
from peerd.data.source import Source
from peerd.lotos.connection import SharedConnection, side_by_side
from peerd.lotos.launch import launch_all, launch_one
from peerd.lotos.library import Processes
from peerd.lotos.program import read_program
from peerd.lotos.runner import Runner
from tests.support.daemons import PATIENCE_SECONDS


def source(text):
    return Source("spec.lotos", text.encode())


def program(text, **functions):
    return read_program(source(text), functions)


def model(text, disconnect=False, **settings):
    return load(source(text), Options(settings, True, {"--disconnect": True} if disconnect else {}))


def checked(text, disconnect=False, **settings):
    return search(model(text, disconnect, **settings), Budget(states=5000))


def plain(behaviour, definitions=""):
    """One agent with the environment gates a, b, c and d."""
    return (
        f"specification S[a, b, c, d] behaviour {behaviour} {definitions and 'where'} {definitions} endspec"
    )


def traces(text, **settings):
    """What an observer can see of each whole run. One that ends in a deadlock ends with `stop`."""
    system = model(text, **settings)
    found, todo = set(), [(system.initial(), ())]
    for state, seen in todo:
        edges = system.successors(state)
        if not edges:
            found.add(" ".join((*seen, "exit" if system.is_final(state) else "stop")))
        for label, target in edges:
            action = system.action(label).replace(" ", "")
            following = target, seen if action == "i" else (*seen, action)
            if following not in todo:
                todo.append(following)
    return found


class Running:
    """Agents on a thread. What they say on environment gates is queued as `(gate, *values)`."""

    def __init__(self, daemon, text, agent=None, arguments=(), **functions):
        read = program(text, **functions)
        launches = [launch_one(read, agent, arguments)] if agent else launch_all(read, arguments)
        connection, library = SharedConnection(str(daemon.socket)), Processes(functions)
        self.runners = [Runner(launch.name, connection, library, daemon.name, self) for launch in launches]
        self.events, self.notes, self._outcome = queue.Queue(), [], None

        def run():
            try:
                self._outcome = connection.run(side_by_side(map(Runner.run, self.runners, launches)))
            except Exception as error:
                self._outcome = error
            finally:
                connection.close()

        self._thread = threading.Thread(target=run, daemon=True)
        self._thread.start()

    def write(self, agent, gate, values):
        self.events.put((gate, *values))

    def note(self, message):
        self.notes.append(message)

    def next(self):
        return self.events.get(timeout=PATIENCE_SECONDS)

    def finish(self, ending="exit"):
        """The events that have not been read, once every agent has ended in this way."""
        self._thread.join(PATIENCE_SECONDS)
        assert not self._thread.is_alive(), list(self.events.queue)
        if isinstance(self._outcome, Exception):
            raise self._outcome
        assert set(self._outcome) == {ending}
        return list(self.events.queue)
