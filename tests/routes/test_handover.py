"""Hand-overs between real daemons, with each side failing at each step."""

import contextlib
import secrets
from concurrent.futures import ThreadPoolExecutor

import pytest
from peerd_routes import custody
from peerd_routes.handover import LOCK, Custodian
from peerd_routes.reading import parse_plan

import peerd
from tests.support.daemons import ANY, PATIENCE_SECONDS, wait_for

PLAN = parse_plan("""
    agent m = h(!x) -> shelf(!~y) -> k(!?z)
    agent n = h(?x) -> shelf(?~y) -> k(?!z)
    agent o = h(?x) -> shelf(?~y) + k(?x)
""")


class Crash(Exception):
    pass


class Site:
    def __init__(self, daemons):
        self.run, self.daemons = secrets.token_hex(4), dict(zip("mno", daemons, strict=False))

    @contextlib.contextmanager
    def command(self, agent, name="x", before=None, host=None):
        """`before` is called with each outcome that is about to be recorded."""
        with peerd.connect((host or self.daemons[agent]).socket) as space:
            custodian = Custodian(space, PLAN, self.run, agent, name)
            write = custodian._write
            custodian._write = lambda transfer, outcome: (
                before and before(outcome),
                write(transfer, outcome),
            )
            with custodian.alone():
                yield custodian

    def exchange(self, agent, gives, place="h", partner=None, timeout=PATIENCE_SECONDS, **options):
        """The holder, or the error."""
        try:
            with self.command(agent, **options) as custodian:
                return custodian.exchange(place, gives, partner, timeout, None)["holder"]
        except (peerd.PeerdError, Crash) as error:
            return error

    def both(self, giver="m", taker="n", giving=None, taking=None, **options):
        with ThreadPoolExecutor() as pool:
            given = pool.submit(self.exchange, giver, True, before=giving, **options)
            taken = self.exchange(taker, False, before=taking, **options)
            return given.result(), taken

    def settle(self, agent, holder=None):
        with self.command(agent) as custodian:
            return custodian.settle(holder)["holder"]

    def holders(self):
        """The agents that would be allowed to give x, by their own hosts' records alone."""
        found = []
        for agent, daemon in self.daemons.items():
            with peerd.connect(daemon.socket) as space:
                records = map(custody.read_record, space.scan(*custody.pattern(self.run, "x")))
                last = custody.History(records).last.get(agent)
            found += [agent] if (last.holds if last else agent == "m") else []
        return found


@pytest.fixture
def site(hosts):
    return Site(hosts)


def crash_at(step):
    def before(outcome):
        if outcome == step:
            raise Crash

    return before


def test_an_object_changes_hands_once(site):
    assert site.both(taker="o") == ("o", "o")
    assert site.holders() == ["o"]
    assert "m does not hold x" in str(site.exchange("m", True))
    assert "o already holds x" in str(site.exchange("o", False))


def test_of_two_takers_only_one_gets_it(site):
    with ThreadPoolExecutor() as pool:
        giver = pool.submit(site.exchange, "m", True)
        winners = []
        while not giver.done():
            tries = pool.map(lambda agent: site.exchange(agent, False, timeout=0.2), "no")
            winners += [result for result in tries if isinstance(result, str)]
    assert winners == [giver.result()] == site.holders()


def test_a_taker_elsewhere_or_not_asked_for_gets_nothing_and_a_second_command_waits_its_turn(site):
    with ThreadPoolExecutor() as pool:
        giver = pool.submit(site.exchange, "m", True, partner="n")
        wait_for(lambda: site.daemons["m"].tuples(pattern=[LOCK, site.run, "x", "m", {"$any": True}]))
        assert isinstance(site.exchange("m", True), peerd.Busy)
        assert isinstance(site.exchange("o", False, timeout=0.2), peerd.Timeout)
        assert isinstance(site.exchange("o", False, place="k", timeout=0.2), peerd.Timeout)
        assert site.exchange("n", False) == giver.result() == "n"


def test_a_loan_goes_there_and_back(site):
    assert site.both("m", "n", name="z", place="k") == ("n", "n")
    assert site.both("n", "m", name="z", place="k") == ("m", "m")


def test_only_what_the_plan_has_is_done_and_only_from_the_agents_host(site):
    assert "does not have m give x at k" in str(site.exchange("m", True, place="k"))
    site.both()
    assert "on the host a" in str(site.exchange("m", True, host=site.daemons["o"]))


@pytest.mark.parametrize("side", ["giving", "taking"])
def test_a_side_that_dies_before_the_event_leaves_the_object_with_the_giver(site, side, monkeypatch):
    monkeypatch.setattr("peerd_routes.handover.ROUTES_COMMIT_SECONDS", 0.1)
    assert {type(result) for result in site.both(**{side: crash_at("pending")})} == {Crash, peerd.Timeout}
    assert site.holders() == ["m"]
    monkeypatch.undo()
    assert site.both() == ("n", "n")


@pytest.mark.parametrize(("side", "agent", "holders"), [("giving", "m", ["n"]), ("taking", "n", [])])
def test_a_side_that_dies_after_the_event_learns_the_outcome_from_the_other(site, side, agent, holders):
    site.both(**{side: crash_at("done")})
    assert site.holders() == holders
    with pytest.raises(peerd.Denied, match="was done"):
        site.settle(agent, "m")
    assert (site.settle(agent), site.holders()) == ("n", ["n"])


def test_if_both_die_nobody_holds_it_until_a_person_says_who_does(site):
    site.both(giving=crash_at("done"), taking=crash_at("done"))
    assert site.holders() == []
    assert site.exchange("m", True).in_doubt
    with pytest.raises(peerd.Disconnected, match="--holder"):
        site.settle("n")
    assert site.settle("m", "m") == "m"
    with pytest.raises(peerd.Denied):
        site.settle("n", "n")
    assert site.holders() == ["m"]


def test_a_giver_that_lost_its_records_does_not_hold_the_object_again(site):
    site.both()
    with peerd.connect(site.daemons["m"].socket) as space:
        for _ in "pending", "done":
            space.take(*custody.pattern(site.run), timeout=0)
    assert "does not hold" in str(site.exchange("m", True))


def test_a_host_that_is_killed_after_the_event_never_leaves_two_holders(daemons):
    first, second = daemons.chain("a", "b")
    site = Site([first, second])
    given, taken = site.both(taking=lambda outcome: outcome == "done" and second.kill())
    assert isinstance(taken, peerd.NoDaemon)
    assert given == "n" or given.in_doubt
    second.start().sees("a")
    first.sees("b")
    assert site.holders() == []
    assert (site.settle("n", "n"), site.settle("m"), site.holders()) == ("n", "n", ["n"])


@pytest.mark.parametrize("side", ["giving", "taking"])
def test_a_host_that_is_killed_before_the_event_leaves_the_taker_without_it(daemons, side):
    site = Site(daemons.chain("a", "b"))
    victim, survivor = ("m", "n") if side == "giving" else ("n", "m")

    def kill(outcome):
        wait_for(lambda: site.daemons[survivor].tuples(pattern=[custody.CUSTODY, *[ANY] * 6]))
        site.daemons[victim].kill()

    error = dict(zip("mn", site.both(**{side: kill}), strict=True))[survivor]
    with peerd.connect(site.daemons[survivor].socket) as space:
        outcomes = [fields[5] for fields in space.scan(*custody.pattern(site.run))]
    assert outcomes == (["pending"] if error.in_doubt else ["pending", "failed"])
    assert site.settle(survivor, "m") == "m"


def test_what_is_left_can_be_collected_once(site):
    def collect(agent, force=False):
        with site.command(agent, "y") as custodian:
            return custodian.collect("shelf", 0, force, None)["holder"]

    with pytest.raises(peerd.Timeout):
        collect("n")
    with site.command("m", "y") as custodian:
        assert custodian.leave("shelf", None)["state"] == "left"
    assert collect("o") == "o"
    with pytest.raises(peerd.Timeout):
        collect("n")
    with pytest.raises(peerd.Denied, match="o holds y"):
        collect("n", force=True)
