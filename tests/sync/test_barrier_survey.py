"""What `groups` says of barriers, on virtual time."""

from tests.shared.stage import Stage


def test_a_host_with_no_party_counts_those_that_wait_and_ignores_other_adverts():
    stage = Stage("abc")

    def advertise(on, agent, topic, *fields):
        stage.start(on, "advertise", agent=agent, gates=["go"], topic=topic, fields=list(fields), hops=99)

    def barriers(on):
        stage.run(1)
        found = stage.ask(on, "groups").get("barriers", [])
        return [(it["name"], it["parties"], sorted(its["host"] for its in it["waiting"])) for it in found]

    for on, agent, parties in [("a", "x", 4), ("a", "x", 4), ("b", "x", 4), ("b", "y", 4), ("a", "z", 2)]:
        advertise(on, agent, "peerd.barrier/start", parties)
    for fields in [[], ["4"], [True], [-1], [[4]], [{"$any": True}], [4, 4]]:
        advertise("a", "odd", "peerd.barrier/start", *fields)
    advertise("a", "other", "start", 4)
    assert barriers("c") == barriers("a") == [("start", 2, ["a"]), ("start", 4, ["a", "b", "b"])]
    stage.meet("ac", "b")
    assert barriers("c") == [("start", 2, ["a"]), ("start", 4, ["a"])]
