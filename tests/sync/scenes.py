"""Agents on virtual hosts, for tests that play one scene."""

from tests.simulation.rendezvous_checker import check
from tests.simulation.rendezvous_hosts import Connection, World

ANY = {"$any": True}


def offer(gate, *fields, where=None):
    return {"gate": gate, "fields": list(fields), "where": where}


def named(name, kind=True):
    return {"$any": kind, "$as": name}


class Actor:
    """An agent with its own connection, listening to its notices."""

    def __init__(self, scene, host, name):
        self.scene = scene
        self.name = name
        self.connection = Connection(scene[host])
        self.notices = self.ask("notices")

    def ask(self, op, then=None, **fields):
        return self.connection.ask(op, then, agent=self.name, **fields)

    def call(self, op, **fields):
        return self.scene.finish(self.ask(op, **fields))[0]

    def sync(self, *offers, **fields):
        return self.ask("sync", offers=list(offers), **fields)

    def join(self, other, gates="g", other_gates=None, **terms):
        """Advertises to `other`, and returns the sid once the new group has settled."""
        first, second = self.scene.finish(
            self.ask("advertise", gates=list(gates), topic=other.name, **terms),
            other.ask("participate", gates=list(other_gates or gates), topic=other.name, **terms),
        )
        assert first["sid"] == second["sid"]
        self.scene.run(20 * self.scene.delay())
        return first["sid"]

    @property
    def members(self):
        events = self.notices.events
        return sorted(member["agent"] for member in events[-1]["members"]) if events else [self.name]

    @property
    def heard(self):
        return [(event["event"], event["sid"]) for event in self.notices.events]


class Scene(World):
    """One host for each letter."""

    def actors(self, hosts=None):
        """An agent on each host, named for it in capitals."""
        return [self.actor(host, host.upper()) for host in hosts or self.hosts]

    def actor(self, host, name):
        return Actor(self, host, name)

    def broadcast(self, gates="g"):
        """An agent on each host, all sharing `gates`. The first host coordinates."""
        first, *others = actors = self.actors()
        for other in others:
            first.join(other, gates)
        return actors

    def check(self):
        return check(self.history)


def outcome(call):
    """The values of a call that succeeded, else its error code, or None while it is pending."""
    return call.answer and call.answer.get("error", call.answer.get("values"))
