"""The transcript of the member list. Its hosts have keys, and also talk outside the streams."""

import re
import textwrap
from pathlib import Path

from peerd.data import cbor
from peerd.mesh.identity.credentials import read_credential
from peerd.mesh.members import messages
from peerd.mesh.members.revocation import digest_of, read_revocation
from peerd.mesh.transports import EXCHANGE_MARK
from tests.simulation.member_hosts import KeyedWorld
from tests.simulation.network import Network

PATH = Path(__file__).parent / "members" / "pair_and_expel.txt"
# As in `replay`, stream messages are let through one at a time, so that their order is the protocol's own.
_STEP_SECONDS, _QUIET_STEPS = 0.003, 250
_SIZED = ("key", "nonce", "message", "box", "first")


class Replay(KeyedWorld):
    def __init__(self):
        super().__init__(0, Network(delay=_STEP_SECONDS / 50))
        self._lines, self._sent, self._held, self._calls = [], [], [], {}
        self._aliases = {}
        self._code = None

    def play(self, transcript):
        for line in transcript.splitlines():
            if not line.startswith(" "):
                self._lines.append(line)
                if line and not line.startswith("#"):
                    self._do(*line.split())
                    self._settle()
        return "\n".join(self._lines) + "\n"

    def _do(self, command, name, *words):
        if command == "host":
            machine = self.add(name, secret=self.secret if words == ("mesh",) else None)
            self._aliases[machine.id] = name
            self._intercept(machine)
        elif command == "link":
            self.machines[name].device.peer(self.machines[words[0]].device)
        elif command == "crash":
            self.machines[name].die()
        elif command == "start":
            self.machines[name].start()
            self._intercept(self.machines[name])
        else:
            fields = dict(word.replace("CODE", self._code or "").split("=") for word in words)
            self._calls[self.start(self.machines[command[0]], name, **fields)] = 0

    def _finders(self):
        return self.machines["a"].standing.finders

    def _intercept(self, machine):
        mesh, clock = machine.device.mesh, machine.device.clock
        send, refused = mesh.send, mesh.on_refused

        def hold(host, service, message, *rest):
            if service == messages.MESSAGES.service:
                self._sent.append(
                    (machine.name, self._aliases[host], message, clock, lambda: send(host, service, message))
                )

        mesh.send = hold
        # A host of another mesh would ask for news every few seconds, in vain.
        mesh.on_refused = lambda address: machine.standing.finders[0] in self._finders() and refused(address)

    def overhear(self, sender, receiver, data):
        if data != EXCHANGE_MARK:
            self._show(f"{sender} => {receiver} ", messages.PLAIN, cbor.decode(data[4:]))
        return data

    def _settle(self):
        quiet = 0
        while quiet < _QUIET_STEPS:
            self.run(_STEP_SECONDS)
            self._show_replies()
            self._held += sorted(self._sent, key=lambda sent: sent[:2])
            self._sent.clear()
            quiet = 0 if self._held else quiet + 1
            if self._held:
                sender, receiver, message, clock, send = self._held.pop(0)
                self._show(f"{sender} -> {receiver} ", messages.MESSAGES, message)
                clock.run(send)

    def _show_replies(self):
        for call, shown in list(self._calls.items()):
            start = f"    {call.who[0]} answers {call.request['op']}:"
            if call.events[shown:]:
                self._code, self._calls[call] = call.events[0][1]["code"], 1
                self._lines.append(f"{start} code code=CODE")
            if call.reply is not None:
                del self._calls[call]
                fields = {key: value for key, value in call.reply.items() if key not in ("id", "ok")}
                self._lines.append(" ".join([start, "ok", *self._fields(fields)]))

    def _show(self, start, declared, message):
        fields = dict(zip(declared.kinds[message[0]].fields, message[1:], strict=True))
        text = " ".join([start, message[0], *(field.replace(" ", "\0") for field in self._fields(fields))])
        lines = textwrap.wrap(
            text, 120, initial_indent=" " * 4, subsequent_indent=" " * 14, break_long_words=False
        )
        self._lines += [line.replace("\0", " ") for line in lines]

    def _fields(self, fields):
        return [
            f"{name}={self._value(name, value)}"
            for name, value in fields.items()
            if value not in (None, [], False)
        ]

    def _alias(self, value, letter):
        taken = sum(bool(re.fullmatch(rf"{letter}\d", alias)) for alias in self._aliases.values())
        return self._aliases.setdefault(value, f"{letter}{taken + 1}")

    def _value(self, name, value):
        if name in _SIZED:
            return "<secret>" if name == "box" else f"<{len(value)} bytes>"
        if name in ("tags", "label"):
            return f"<{len(value)}>" if name == "tags" else "LABEL"
        if name == "data":
            revocation = read_revocation(value)
            expelled, grants = (
                self._value("", sorted(map(self._aliases.get, it)))
                for it in (revocation.expelled, revocation.grants)
            )
            issuer = self._alias(revocation.issuer, "token")
            return f"{self._alias(digest_of(value), 'r')}(expelled={expelled}, {issuer}, grants={grants})"
        if name == "issuer":
            return self._alias(value, "token")
        if type(value) is bytes and len(value) > 100:
            shown = read_credential(value)
            return f"({self._aliases[shown.host]} is {shown.role} under {self._alias(shown.issuer, 'token')})"
        if type(value) is bytes:
            return self._alias(value, "r")
        if type(value) in (list, dict):
            items = value.values() if type(value) is dict else value
            return "[" + ", ".join(self._value("", item) for item in items) + "]"
        # Checksums and times differ from run to run.
        return self._aliases.get(value, str(value)) if type(value) in (str, bool) else "_"


def test_the_hosts_say_what_the_transcript_shows(pytestconfig):
    played = Replay().play(PATH.read_text())
    if pytestconfig.getoption("rewrite_transcripts"):
        PATH.write_text(played)
    assert played == PATH.read_text(), "if this is meant, run pytest tests/transcripts --rewrite-transcripts"
