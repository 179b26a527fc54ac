"""One seed of pairing and expelling under faults, against a thief, and the checker of that.

The mesh grows by token and by code. Then, while the network parts and hosts crash, admins expel one or two
hosts, perhaps without knowing of each other, and pair another. The thief has those hosts. It makes new ids
with every token that they ever get, and forges revocations for the hosts that have heard.
"""

import math
from collections import Counter
from itertools import cycle

from peerd.mesh.identity.credentials import ADMIN, GUEST, MEMBER
from peerd.mesh.identity.tokens import write_token
from peerd.mesh.members.revocation import to_sign, write_body, write_token_part
from tests.simulation.member_hosts import KeyedWorld
from tests.simulation.network import Network
from tests.simulation.rendezvous_checker import Violation, require

# One seed in so many of `python -m tests.simulation` is also a run of this.
MEMBERS_EVERY_SEEDS = 10
# A host drops an expelled one this soon after it has heard, and if it is reachable, after the expulsion.
ACTS_SECONDS, HEARS_SECONDS = 1.5, 5.0
_STEP_SECONDS = 0.25


class Run:
    def __init__(self, seed):
        world = self.world = KeyedWorld(seed, Network(seed, discovery=True))
        self.random, self.network = world.random, world.network
        self.network.delay = self.random.choice([0.001, 0.02])
        self.network.jitter = self.network.delay * self.random.choice([0, 1])
        # Two admins are stolen, and expelled by two others that know nothing of each other.
        self.is_fork = seed % 3 == 0
        self.counts = Counter()
        self.roles = {}  # of the honest hosts, by machine
        self.stolen, self.false = [], []  # the thief's hosts, and its new ids
        self._heard = {}  # by honest machine and stolen one: since when

    # The story

    def play(self):
        self._grow()
        self._steal()
        if not self.is_fork and self.random.random() < 0.4:
            self._expel_in_calm()
        else:
            self._expel_in_storm()
        for _ in range(4):
            self._attack()
            self._disturb()
            self._watch(self.random.uniform(1, 4))
        self.network.heal()
        for machine in self.world.machines.values():
            machine.can_save = True
            machine.start()
        for _ in range(3):
            self._attack()
            self._watch(15)
        self._check_end()
        return self.counts

    def _grow(self):
        world, random = self.world, self.random
        for index in range(4 if self.is_fork else random.choice([2, 3])):
            self.roles[world.add(f"h{index}")] = ADMIN
        for _ in range(random.randrange(1, 4)):
            inviter, role = (
                random.choice(self._admins()),
                random.choice([ADMIN, ADMIN, MEMBER, MEMBER, GUEST]),
            )
            if random.random() < 0.3:
                self._pair(inviter, role)
            else:
                # As if paired long ago. SPAKE2 is most of a run's cost.
                self.roles[world.add(f"h{len(world.names)}", role=role)] = role
        world.settle(*self.roles)

    def _pair(self, inviter, role):
        world = self.world
        joiner = world.add(f"h{len(world.names)}", secret=None)
        record, code = world.invitation(inviter, role=role)
        if code and self.random.random() < 0.3:
            wrong = code[:-1] + str((int(code[-1]) + 1) % 10)
            for attempt in (wrong, code):
                require(not world.ask(joiner, "join", token=attempt)["ok"], "a code allowed a second guess")
            self.counts["wrong codes"] += 1
            record, code = world.invitation(inviter, role=role)
        if code is None:
            require(record.reply["error"] == "busy", "an admin could not pair", record)
            return joiner.die()
        reply = world.ask(joiner, "join", token=code)
        if not reply["ok"]:
            require(world.finish(record)["error"] == "busy", "pairing failed with no fault", reply, record)
            return joiner.die()
        require(
            world.finish(record).get("host_id") == joiner.id, "the inviter did not hear who joined", record
        )
        joiner.secrets.pop(next(iter(joiner.secrets)))  # that of the mesh of its own
        self.roles[joiner] = role
        self.counts["hosts paired"] += 1
        return None

    def _admins(self):
        return [machine for machine, role in self.roles.items() if role == ADMIN]

    def _steal(self):
        for _ in range(2 if self.is_fork else self.random.choice([1, 2])):
            admins = self._admins()
            spare = [it for it in self.roles if it not in admins or len(admins) > 1]
            machine = self.random.choice(admins if self.is_fork else spare)
            del self.roles[machine]
            self.stolen.append(machine)
            # Its daemon follows each new token that it can, but takes no notice of being expelled.
            machine.device.boot = lambda device, boot=machine.device.boot, it=machine: (
                boot(device),
                _deafen(it),
            )
            _deafen(machine)

    def _expel_in_calm(self):
        began = self.world.now
        first, *others = [machine.id for machine in self.stolen]
        self.world.call(self.random.choice(self._admins()), "expel", host=first, also=others)
        self._watch(began + HEARS_SECONDS - self.world.now)
        for machine in self.roles:
            still = [it.name for it in self.stolen if it.name in self.world.sees(machine)]
            require(not still, "a reachable host did not drop an expelled one in time", machine.name, still)
        self.counts["expulsions in calm"] += 1

    def _expel_in_storm(self):
        for machine, admin in zip(
            self.stolen, cycle(self.random.sample(self._admins(), len(self._admins())))
        ):
            self._disturb()
            if self.is_fork:
                # Each knows nothing of the other, and gives its new token to the host that the other expels.
                self._leave_only([admin, *(it for it in self.stolen if it is not machine)])
            admin.start()
            self._watch(self.random.uniform(0, 5))
            admin.can_save = True
            self.world.call(admin, "expel", host=machine.id)
            self.counts["expulsions"] += 1
            if self.random.random() < 0.25:
                # This admin may not have heard yet.
                self._pair(self._running_admin(), self.random.choice([ADMIN, MEMBER, GUEST]))
                # A pairing is synced within a second.
                self._watch(1.5)

    def _leave_only(self, machines):
        near = {machine.device for machine in machines}
        self.network.arrange(lambda a, b: {a, b} <= near)

    def _running_admin(self):
        admin = self.random.choice(self._admins())
        admin.start()
        return admin

    def _disturb(self):
        random, machines = self.random, [*self.roles, *self.stolen]
        side = {machine.device: random.randrange(2) for machine in self.world.machines.values()}
        self.network.arrange(lambda a, b: side[a] == side[b] or random.random() < 0.05)
        for machine in machines:
            roll = random.random()
            if roll < 0.15:
                machine.die(power_cut=roll < 0.05)
                # What it could not store yet it may have forgotten.
                self._heard = {pair: since for pair, since in self._heard.items() if pair[0] is not machine}
            elif roll < 0.7:
                machine.start()
            machine.can_save = random.random() > 0.05

    def _attack(self):
        world = self.world
        used = {secret for machine in self.false for secret in machine.secrets}
        for secret in [secret for machine in self.stolen for secret in machine.secrets]:
            if secret not in used:
                used.add(secret)
                self.false.append(world.add(f"false{len(self.false)}", secret=secret))
                _deafen(self.false[-1])
                self.counts["new ids"] += 1
        for target in [it for it in self.roles if it.device.running and self._has_heard_all(it)]:
            target.revocations.offer(self._forgery(), False, lambda outcome: None)
            self.counts["forgeries"] += 1

    def _forgery(self):
        """It expels an honest admin, and may replace the token too."""
        thief, victim = self.random.choice([*self.stolen, *self.false]), self.random.choice(self._admins())
        signer = self.random.choice([thief, thief, *(it for it in self._admins() if it is not victim)])
        token = None
        if self.random.random() < 0.5:
            hosts = [(it.standing.credential.key, ADMIN) for it in {*self.roles, signer, thief} - {victim}]
            authority, grants = thief.crypto.new_token(sorted(hosts))
            token = write_token_part([victim.id], authority, 99, [], grants)
        body = write_body(signer.standing.credential, victim.standing.marks, {victim.id: signer.id}, token)
        return thief.crypto.sign(to_sign(body)) + body

    # The checker

    def _has_heard_all(self, machine):
        return all(it.id in machine.revocations.membership.expelled for it in self.stolen)

    def _watch(self, seconds):
        for _ in range(math.ceil(seconds / _STEP_SECONDS)):
            self.world.run(_STEP_SECONDS)
            for machine in self.roles:
                if machine.device.running:
                    self._check(machine)

    def _check(self, machine):
        now, membership = self.world.now, machine.revocations.membership
        wronged = [it.name for it in self.roles if it.id in membership.expelled]
        require(not wronged, "an honest host was expelled", machine.name, wronged)
        self.counts["moments unsettled"] += not membership.is_settled
        linked = {link["peer"] for link in machine.device.mesh.links()}
        since = []
        for stolen in self.stolen:
            if stolen.id in membership.expelled:
                since.append(self._heard.setdefault((machine, stolen), now))
                is_in = stolen.id in linked or stolen.name in self.world.sees(machine)
                is_late = is_in and now > since[-1] + ACTS_SECONDS
                require(
                    not is_late, "a host kept one that it knows to be expelled", machine.name, stolen.name
                )
            else:
                require((machine, stolen) not in self._heard, "an expulsion was undone", machine.name)
        if len(since) == len(self.stolen) and now > max(since) + ACTS_SECONDS:
            back = [it.name for it in self.false if it.id in linked]
            require(not back, "an expelled host came back under a new id", machine.name, back)

    def _check_end(self):
        world = self.world
        world.settle(*self.roles)
        final = {machine.standing.secret for machine in self._admins()}
        require(len(final) == 1 and None not in final, "the admins do not all have one token")
        for machine in (*self.stolen, *self.false):
            require(final.isdisjoint(machine.secrets), "the thief has the token", machine.name)
        for machine, role in self.roles.items():
            require(
                role == ADMIN or not machine.secrets, "a host that is no admin had the token", machine.name
            )
            require(self._has_heard_all(machine), "a host has not heard of an expulsion", machine.name)
            listed = world.roles(machine)
            # Guests do not meet.
            wanted = {it.name: its for it, its in self.roles.items() if (role, its) != (GUEST, GUEST)}
            strangers = [it.name for it in (*self.stolen, *self.false) if it.name in listed]
            is_right = wanted.items() <= listed.items() and not strangers
            require(is_right, "a member list is wrong", machine.name, listed, wanted)
            # A forgery can cause that one, for a while.
            warnings = [it for it in machine.members.warnings() if "cannot check" not in it]
            require(not warnings, "a host still warns", machine.name, warnings)
        for secret in {secret for machine in self.roles for secret in machine.secrets}:
            is_seen = secret in world.overheard or write_token(secret).encode() in world.overheard
            require(not is_seen, "a token crossed the network in clear")
        self.counts["tokens replaced"] += final != {world.secret}


def _deafen(machine):
    revocations, accept = machine.revocations, machine.revocations.accept
    revocations.accept = lambda it: accept(it) if machine.id in it.grants else None
    machine.members._signer.review = lambda: None


def run_members(seed):
    try:
        return Run(seed).play()
    except Violation as violation:
        violation.add_note(f"in the run of members with seed {seed}")
        raise
