"""Checks a history of rendezvous calls, as clients saw it, against the guarantees. It shares nothing with
peerd.sync, and needs only what the socket protocol shows.

    history = History()
    record = history.request("hall", {"op": "sync", "agent": "a", "offers": [...]}, now)
    record.receive(message, now)        # each event and the final reply, as dicts
    history.crash("hall")               # the daemon died: its agents' open calls stay unanswered
    check(history)                      # raises Violation, or returns counts

Hosts have distinct names, and all times come from one clock. Each agent opens `notices` before anything
else, and its messages are recorded in the order in which the daemon sent them: use one connection for it.
A call with no reply counts as one whose outcome is unknown.
"""

import itertools
import re
from collections import Counter, defaultdict

from peerd.data.patterns import Pattern, has_wildcard
from peerd.data.values import read_value, same

OFFERING = ("sync", "advertise", "participate")


class Violation(AssertionError):
    pass


def require(condition, what, *evidence):
    if not condition:
        raise Violation("\n  ".join([what, *map(_shortened, evidence)]))


def _shortened(evidence):
    return re.sub(r"(\w{20})\w{200,}", r"\1...", repr(evidence))


class Record:
    """One request and what came back."""

    def __init__(self, history, host, request, time):
        self._order = history.order
        self.who = (host, request.get("agent"))
        self.life = history.lives[host]
        self.request = request
        self.start = time
        self.end = self.reply = self.position = None
        self.events = []

    def receive(self, message, time):
        require(self.reply is None, "a message came after the final reply", self, message)
        if "ok" in message:
            self.reply, self.end, self.position = message, time, next(self._order)
        else:
            self.events.append((next(self._order), message))

    @property
    def offers(self):
        op = self.request["op"]
        return self.request["offers"] if op == "sync" else [{op: self.request}]

    @property
    def chosen(self):
        return self.offers[self.reply.get("offer", 0)]

    @property
    def unknown(self):
        return self.reply is None or self.reply.get("in_doubt") is True

    def __repr__(self):
        return f"<{self.who[0]} {self.start:.4f}..{self.end} {self.request} -> {self.reply}>"


class History:
    def __init__(self):
        self.records = []
        self.lives = Counter()
        self.order = itertools.count()

    def request(self, host, request, time):
        self.records.append(Record(self, host, request, time))
        return self.records[-1]

    def crash(self, host):
        self.lives[host] += 1


# Trees, as notices describe them


def who(member):
    return member["host"], member["agent"]


def lone_tree(agent):
    return [{"host": agent[0], "agent": agent[1], "renames": []}]


def fold(tree, leaf, node):
    """The value of each entry. Sides come after their node, so this needs no recursion."""
    values = [None] * len(tree)
    for index in reversed(range(len(tree))):
        entry = tree[index]
        is_leaf = "agent" in entry
        values[index] = leaf(entry) if is_leaf else node(entry, values[entry["left"]], values[entry["right"]])
    return values


def shapes(tree, keep=lambda agent: True):
    """Each subtree in postfix order, with only the agents to keep."""
    return fold(
        tree,
        lambda leaf: [who(leaf)] if keep(who(leaf)) else [],
        lambda node, left, right: [*left, *right, node["sid"]] if left and right else left or right,
    )


def leaves(tree):
    return {who(entry): entry for entry in tree if "agent" in entry}


def group_gate(leaf, gate):
    return dict(leaf["renames"]).get(gate, gate)


def party_sets(tree, gate, willing, certain=frozenset()):
    """Every set of willing agents that the tree lets meet on `gate`, and that holds all `certain` ones."""

    def leaf(entry):
        agent = frozenset([who(entry)])
        return ([agent] if agent <= willing else []), agent & certain

    def node(entry, left, right):
        needed = left[1] | right[1]
        sets = [a | b for a in left[0] for b in right[0]] if gate in entry["gates"] else left[0] + right[0]
        return [parties for parties in sets if needed <= parties], needed

    return fold(tree, leaf, node)[0][0]


def accepts(terms, values):
    fields = terms.get("fields") or []
    if not Pattern(fields, terms.get("where"), allow_empty=True).matches(values):
        return False
    return all(same(read_value(fields[at]), values[at]) for at in outputs(terms))


def outputs(terms):
    return {at for at, field in enumerate(terms.get("fields") or []) if not has_wildcard(field)}


def plain(reply):
    return [read_value(value) for value in reply["values"]]


class _Checker:
    def __init__(self, history):
        self.trees = {}
        self.roots = {}  # by sid, the tree that its join made
        self.successor = {}  # by epoch and agent
        self.events = defaultdict(list)
        self.joins = defaultdict(list)
        self.unknown = defaultdict(list)
        self.unheard = set()  # epochs named in replies to agents whose notices had ended
        self.counts = Counter()
        by_agent = defaultdict(list)
        for record in history.records:
            by_agent[record.who, record.life].append(record)
        for (agent, _), records in by_agent.items():
            self.follow_agent(agent, records)
        self.forced = Counter()
        for (epoch, _), records in self.events.items():
            if epoch in self.trees:
                self.check_event(epoch, records)
        for sid in dict.fromkeys([*self.roots, *self.joins]):
            self.check_join(sid)

    def follow_agent(self, agent, records):
        steps = [step for record in records if record.request["op"] == "notices" for step in record.events]
        steps += [(r.position, r) for r in records if r.reply and r.request["op"] in (*OFFERING, "disc")]
        self.unknown[agent] += [r for r in records if r.request["op"] in OFFERING and r.unknown]
        epoch, tree, previous, seq, cut = None, lone_tree(agent), None, -1, {}
        ends = [r.position for r in records if r.request["op"] == "notices"]
        for position, step in sorted(steps, key=lambda step: step[0]):
            listening = any(end is None or position < end for end in ends)
            if isinstance(step, dict):
                if step["epoch"] != epoch:
                    self.successor[epoch, agent] = step["epoch"]
                    epoch, tree, previous = step["epoch"], step["tree"], tree
                self.check_notice(agent, step, previous)
                if step["event"] == "pdisc":
                    cut[step["sid"]] = True
                continue
            reply = step.reply
            self.counts[reply.get("error", "ok")] += 1
            if reply.get("error") == "disconnected":
                require(type(reply["in_doubt"]) is bool and "sid" in reply, "details are missing", step)
                explained = reply["in_doubt"] or reply["sid"] in cut or not listening
                require(explained, "disconnected without a pdisc", step)
                self.counts["in_doubt"] += reply["in_doubt"]
            elif reply["ok"] and step.request["op"] == "disc":
                sid = step.request["sid"]
                require(
                    sid not in shapes(tree)[0] or not listening, "disc replied before it took effect", step
                )
            elif reply["ok"]:
                if listening:
                    require(epoch in (None, reply["epoch"]), "a reply is from another epoch", epoch, step)
                    self.trees.setdefault(reply["epoch"], tree)
                else:
                    self.unheard.add(reply["epoch"])
                if "sid" in reply:
                    self.joins[reply["sid"]].append(step)
                else:
                    require(reply["seq"] > seq, "guarantee 1: an agent's seq did not rise", seq, step)
                    seq = reply["seq"]
                    self.events[reply["epoch"], seq].append(step)

    def check_notice(self, agent, notice, previous):
        tree, sid = notice["tree"], notice["sid"]
        require(self.trees.setdefault(notice["epoch"], tree) == tree, "an epoch has two trees", notice)
        members = leaves(tree)
        listed = sorted(map(who, notice["members"]))
        require(agent in members and listed == sorted(members), "members are not the tree's", notice)
        shape = shapes(tree)
        if notice["event"] == "pdisc":
            pruned = shapes(previous, members.__contains__)[0]
            require(shape[0] == pruned, "a split is not a pruning", previous, notice)
            require(sid in shapes(previous)[0] and sid not in pruned, "pdisc names the wrong sid", notice)
        else:
            sides = [shape[tree[0][side]] for side in ("left", "right")]
            require(
                tree[0]["sid"] == sid and shapes(previous)[0] in sides, "a join is not a new root", notice
            )
            require(self.roots.setdefault(sid, tree) == tree, "a sid was used twice", notice)
        old_gates = {entry["sid"]: entry["gates"] for entry in previous if "sid" in entry}
        for node, under in zip(tree, shape, strict=True):
            if node.get("sid") in old_gates and agent in under:
                was = own_gates(leaves(previous)[agent], old_gates[node["sid"]])
                now = own_gates(members[agent], node["gates"])
                require(was == now, "an old node changed its gates for an agent", agent, previous, notice)

    def check_event(self, epoch, records):
        self.counts["events"] += 1
        tree, first = self.trees[epoch], records[0]
        members, values, size = leaves(tree), plain(first.reply), first.reply["parties"]
        seen = frozenset(record.who for record in records)
        require(len(seen) == len(records), "an agent brought two calls to one event", *records)
        require(seen <= members.keys(), "a party is not in the group", *records)
        gate = group_gate(members[first.who], first.reply["gate"])
        covered = set()
        for record in records:
            reply, offer = record.reply, record.chosen
            agrees = repr(reply["values"]) == repr(first.reply["values"]) and reply["parties"] == size
            require(agrees, "the parties disagree", first, record)
            require(group_gate(members[record.who], offer["gate"]) == gate, "two gates met", first, record)
            require(reply["gate"] == offer["gate"] and accepts(offer, values), "an offer refuses", record)
            require(size >= record.request.get("parties", 2), "guarantee 4: too few parties", record)
            covered |= outputs(offer)
        earliest_end = min(record.end for record in records)
        require(max(r.start for r in records) <= earliest_end, "the calls did not overlap", *records)

        # A party that did not report the event must have been told that it could not know.
        suspects = {}
        for agent in members.keys() - seen:
            offers = [
                offer
                for record in self.unknown[agent]
                for offer in record.offers
                if record.start <= earliest_end and size >= record.request.get("parties", 2)
                if "gate" in offer and group_gate(members[agent], offer["gate"]) == gate
                if accepts(offer, values)
            ]
            if offers:
                suspects[agent] = set().union(*map(outputs, offers))
        legal = [
            parties - seen
            for parties in party_sets(tree, gate, seen | suspects.keys(), seen)
            if len(parties) == size
            and len(covered.union(*(suspects[agent] for agent in parties - seen))) == len(values)
        ]
        require(legal, "guarantees 2 and 3: no legal event explains these replies", tree, *records)
        went_on = {self.successor.get((epoch, agent)) for agent in seen} - {None}
        legal = [rest for rest in legal if all(self.successor.get((epoch, a)) not in went_on for a in rest)]
        require(legal, "guarantee 1: agents stayed together, but only some saw the event", tree, *records)
        for agent in frozenset.intersection(*legal):
            self.forced[agent] += 1
            enough = self.forced[agent] <= len(self.unknown[agent])
            require(enough, "guarantee 2: a call in doubt took part in two events", agent, *records)

    def check_join(self, sid):
        self.counts["joins"] += 1
        records = self.joins[sid]
        if sid not in self.roots:
            require(records[0].reply["epoch"] in self.unheard, "a join had no notice", *records)
            return
        tree = self.roots[sid]
        shape, members, terms = shapes(tree), leaves(tree), []
        for role, side in (("advertise", "left"), ("participate", "right")):
            agents = [item for item in shape[tree[0][side]] if item in members]
            replies = [record for record in records if role in record.chosen]
            require(len(replies) <= 1, "guarantee 2: two calls made one side of a join", *records)
            for record in replies:
                offer = record.chosen[role]
                terms.append(offer)
                gates = [group_gate(members[record.who], gate) for gate in offer["gates"]]
                require(record.who in agents and gates == tree[0]["gates"], "a join has other gates", record)
                require(accepts(offer, plain(record.reply)), "a join's offer refuses its values", record)
                require(who(record.reply["peer"]) in members.keys() - agents, "the peer is wrong", record)
            if not replies:
                agents = [who(record.reply["peer"]) for record in records] or agents
                offers = [offer for agent in agents for r in self.unknown[agent] for offer in r.offers]
                require(any(role in o for o in offers), "guarantee 2: half a join was denied", sid, *records)
        if len(terms) == 2:
            first, second = records
            mutual = (who(first.reply["peer"]), who(second.reply["peer"])) == (second.who, first.who)
            require(
                mutual and first.reply["values"] == second.reply["values"], "a join's sides differ", *records
            )
            require(terms[0].get("topic", "") == terms[1].get("topic", ""), "topics differ", *records)
            covered = outputs(terms[0]) | outputs(terms[1])
            require(len(covered) == len(first.reply["values"]), "a value came from nobody", *records)


def own_gates(leaf, gates):
    """What an agent calls each of the group's gates; None where it has no such gate."""
    renames = dict(leaf["renames"])
    own = {name: gate for gate, name in renames.items()}
    names = [own.get(gate, None if gate in renames else gate) for gate in gates]
    # A name with "~" was made up to keep two gates apart, and no agent uses it.
    return [None if name and "~" in name else name for name in names]


def check(history):
    """Raises `Violation`, or returns counts: events, joins, in_doubt, ok, and each error code."""
    return _Checker(history).counts
