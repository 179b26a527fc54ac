"""Runs a transcript's commands on simulated hosts, and writes down what each one causes.

Peer messages are held as they are sent, and let into the mesh one at a time, oldest first. So their order
follows from the protocols alone, and not from the timing of links.
"""

import itertools
import math
import re
import textwrap
from collections import deque
from random import Random

from peerd.channels import messages as channel_messages
from peerd.data import cbor
from peerd.files import messages as file_messages
from peerd.locks import messages as lock_messages
from peerd.space import messages as space_messages
from peerd.space.shared import messages as shared_messages
from peerd.sync import messages as sync_messages
from tests.simulation.network import Network
from tests.simulation.world import Machine, World
from tests.transcripts.notation import Notation, host_id

MODULES = (space_messages, shared_messages, sync_messages, channel_messages, lock_messages, file_messages)
_KINDS = {module.MESSAGES.service: module.MESSAGES.kinds for module in MODULES}

# Long enough for a message to arrive and be stored, and far shorter than any of the protocols' timers.
_STEP_SECONDS = 0.0005
# A command is over after this many steps in which nothing was sent.
_QUIET_STEPS = 8
_WIDTH = 120
_UNSHOWN = ("id", "ok", "error", "event", "message", "host_id")


class _NoChance(Random):
    """Nothing rare happens, every pause is the shortest, and ids rise from host to host."""

    def __init__(self, host):
        super().__init__(0)
        self._host = int(host, 16)
        self._draws = itertools.count(1)

    def getrandbits(self, bits):
        return (self._host << bits >> 4) + next(self._draws) if bits >= 32 else 0

    def random(self):
        return 0.5

    def uniform(self, least, most):
        return least


class _Machine(Machine):
    def _boot(self, device):
        device.random = self.world.chance[self.name]
        self.world.intercept(self.name, device.mesh)
        super()._boot(device)


class Replay(World):
    def __init__(self):
        super().__init__(0, Network(delay=_STEP_SECONDS / 50))
        self.chance = {}
        self._notation = Notation()
        self._clients = {}
        self._calls = {}  # each open request, and how many of its events have been shown
        self._sent = []  # in the present step
        self._held = deque()
        self._losing = set()
        self._heard = {}
        self._lines = []

    def play(self, transcript):
        """The transcript, with what each command causes now in the place of its indented lines."""
        for line in transcript.splitlines():
            if line.startswith(" "):
                continue
            self._lines.append(line)
            if request := re.fullmatch(r"(\w): (\S+) ?(.*)", line):
                self._ask(*request.groups())
            elif line and not line.startswith("#"):
                command, *words = line.split()
                getattr(self, f"_do_{command}")(*words)
            else:
                continue
            self._settle()
        return "\n".join(self._lines) + "\n"

    def intercept(self, name, mesh):
        send = mesh.send

        def hold(host, service, message, *rest, **named):
            if host in mesh.hosts:
                copy = cbor.decode(cbor.encode(message))
                self._sent.append(
                    (name, host[0], service, copy, lambda: send(host, service, copy, *rest, **named))
                )

        mesh.send = hold
        # The mesh's own acknowledgements would count as signs of life, and they come when they will.
        mesh.silence = lambda host: self.now - self._heard.get((host[0], name), -math.inf)

    # Commands

    def _do_hosts(self, *names):
        for name in names:
            self.chance[name] = _NoChance(name)
            machine = _Machine(self, name, id=host_id(name))
            for other in self.machines.values():
                machine.device.peer(other.device)
            self.machines[name] = machine
            machine.start()
        self.network.settle()

    def _do_start(self, name):
        self.machines[name].start()
        self.network.settle()

    def _do_crash(self, name):
        self.machines[name].die()
        self._clients.pop(name, None)
        self._losing = {pair for pair in self._losing if name not in pair}
        others = [machine.device for machine in self.machines.values() if machine.device.running]
        assert self.run(30, lambda: all(host_id(name) not in other.mesh.hosts for other in others))

    def _do_lose(self, sender, _, receiver):
        self._losing.add((sender, receiver))

    def _do_forget(self):
        for machine in self.machines.values():
            if machine.device.running:
                machine.node.shared._groups["/"].replica.forget_removals(until=math.inf)

    def _do_wait(self, seconds):
        end = self.now + float(seconds)
        while self.run(end - self.now, lambda: self._sent):
            self._settle()

    def _ask(self, name, op, fields):
        if name not in self._clients:
            self._clients[name] = self.connect(name)
        self._calls[self._clients[name].ask(op, **self._notation.read(fields))] = 0

    # What they cause

    def _settle(self):
        quiet = 0
        while quiet < _QUIET_STEPS:
            self.run(_STEP_SECONDS)
            self._show_replies()
            self._held += sorted(self._sent, key=lambda sent: sent[:2])
            self._sent.clear()
            quiet = 0 if self._held else quiet + 1
            if self._held:
                self._release(*self._held.popleft())

    def _release(self, sender, receiver, service, message, send):
        lost = (sender, receiver) in self._losing
        text = self._notation.message(_KINDS[service][message[0]], message[1:])
        self._show(f"{sender} {'-x' if lost else '->'} {receiver}  {text}")
        if not lost:
            self._heard[sender, receiver] = self.now
            self.machines[sender].device.clock.run(send)

    def _show_replies(self):
        for call, shown in list(self._calls.items()):
            for _, message in call.events[shown:]:
                self._show_reply(call, message["event"], message)
            self._calls[call] = len(call.events)
            if call.reply is not None:
                del self._calls[call]
                self._show_reply(call, call.reply.get("error", "ok"), call.reply)

    def _show_reply(self, call, outcome, message):
        fields = {key: value for key, value in message.items() if key not in _UNSHOWN}
        self._show(f"{call.who[0]} answers {call.request['op']}: {outcome} {self._notation.fields(fields)}")

    def _show(self, text):
        # A long line is cut only in front of a field.
        joined = re.sub(r" (?!\w+=)", "\0", text.rstrip())
        lines = textwrap.wrap(
            joined,
            _WIDTH,
            initial_indent=" " * 4,
            subsequent_indent=" " * 14,
            break_long_words=False,
            break_on_hyphens=False,
        )
        self._lines += [line.replace("\0", " ") for line in lines]
