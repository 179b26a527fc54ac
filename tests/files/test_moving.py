"""Files between simulated hosts."""

import hashlib

import pytest

from peerd.data.files import key_of
from peerd.files.pieces import PIECE
from peerd.work import Task
from tests.simulation.files import ANY, FileWorld

MBIT = 125_000


def slow(names="ab", rate=4 * MBIT, **settings):
    world = FileWorld(names=names, **{"linger": 600, **settings})
    world.network.bandwidth, world.network.packet_bytes = rate, 4000
    return world


def warnings(world, host):
    return " ".join(world.call(host, "status")["warnings"])


def test_equal_files_are_stored_and_sent_once():
    world = FileWorld(names="ab")
    first, second = world.put("a", b"x" * 300_000), world.put("a", b"x" * 300_000)
    for number in range(3):
        world.start("a", "out", tuple=[number, {"deep": [first, second]}], host="b")
    world.call("a", "out", tuple=["last"], host="b", wait=True)
    assert [fields[0] for fields in world.tuples("b")] == [0, 1, 2, "last"]
    assert world.has("b", first) and world.sent_bytes == 300_000
    assert [len(machine.file_disk.files) for machine in world.machines.values()] == [1, 1]


def test_small_requests_and_later_tuples_pass_a_file_at_one_megabit():
    world = slow(rate=MBIT)
    file = world.put("a", 4 * PIECE)
    world.call("a", "out", tuple=["small"])
    moving = world.start("a", "out", tuple=["big", file], host="b", wait=True)
    began = world.now
    world.call("a", "out", tuple=["later"], host="b", wait=True)
    assert world.now - began < 3 and moving.reply is None
    assert 0 < (entry := world.call("a", "outbox")["tuples"][0])["sent"] < entry["size"] == 4 * PIECE
    for _ in range(5):
        asked = world.now
        world.call("b", "rd", pattern=["small"], host="a")
        assert world.now - asked < 0.5
        world.run(0.3)
    assert world.finish(moving)["ok"] and world.has("b", file)
    assert world.now - began < 4 * PIECE / MBIT / 0.85


@pytest.mark.parametrize("fault", ["link", "sender", "receiver", "power"])
def test_a_transfer_resumes(fault):
    world = slow()
    file = world.put("a", 8 * PIECE)
    world.call("a", "out", tuple=[file], host="b")
    world.run(3)
    if fault == "link":
        world.network.reset(*world.devices("ab"))
    else:
        machine = world.machines["a" if fault == "sender" else "b"]
        machine.die(power_cut=fault == "power")
        machine.start()
    world.call("b", "rd", pattern=[ANY])
    assert world.has("b", file)
    assert fault == "power" or world.sent_bytes <= 10 * PIECE


def test_a_host_that_is_back_before_its_old_pushes_are_ended_gets_each_tuple_and_file():
    world = FileWorld(names="ab", linger=600)
    a, b = world.machines.values()
    b.node.files.library.quota = 1
    files = [world.put("a", bytes([number])) for number in range(5)]
    for number, file in enumerate(files):
        world.call("a", "out", tuple=[number, file], host="b")
    world.run(3)
    # As if thousands of others were ahead of them.
    work = a.node.space._sender._files._work
    ahead = work._last_loop = Task(iter(()))
    b.die()
    b.start()
    world.run(10)
    assert len(a.node.space._sender._files._stale) == 5
    work.end(ahead)
    world.run(10)
    assert sorted(fields[0] for fields in world.tuples("b")) == list(range(5))
    assert all(world.has("b", file) for file in files) and not len(a.node.files.pusher)


def test_a_bad_piece_costs_a_retry():
    world, spoilt = slow(), []

    def spoil(name, message):
        if message[0] == "data" and message[2] >= 2 * PIECE and not spoilt:
            spoilt.append(message)
            return [*message[:3], bytes(len(message[3])), message[4]]
        return message

    file, world.tamper = world.put("a", 8 * PIECE), spoil
    world.call("b", "file.get", file=file)
    assert world.has("b", file) and world.sent_bytes <= 10 * PIECE
    assert world.call("b", "inspect")["files"]["bad_pieces"] == 1


def test_a_host_whose_checks_fit_its_false_bytes_costs_one_more_transfer():
    world = FileWorld(linger=600)
    true, false = world.put("c", 3 * PIECE), world.put("a", 3 * PIECE)
    disk = world.machines["a"].file_disk
    disk.files[key_of(true)] = disk.files.pop(key_of(false))
    world.machines["a"].die()
    world.machines["a"].start()
    world.machines["c"].die()
    world.network.settle()
    reply = world.ask("b", "file.get", file=true)
    assert reply["error"] == "storage" and "damaged on a" in reply["message"]
    world.machines["c"].start()
    world.network.settle()
    world.call("a", "out", tuple=[true], host="b", wait=True)
    assert world.has("b", true) and world.sent_bytes <= 12 * PIECE


def test_a_damaged_copy_gives_its_sound_pieces_and_is_mended_from_another_host():
    world = FileWorld(linger=600)
    file = world.put("a", 3 * PIECE)
    data = world.contents[key_of(file)]
    world.machines["a"].file_disk.damage(key_of(file), PIECE + 100)
    reply = world.ask("a", "file.read", file=file, offset=PIECE)
    assert (reply["error"], reply["damaged"]) == ("storage", True) and f"byte {PIECE}" in reply["message"]
    assert world.call("a", "file.read", file=file, offset=2 * PIECE)["data"] == data[2 * PIECE :]
    world.call("a", "out", tuple=[file], host="b")
    world.run(5)
    assert world.tuples("b") == [] and "damaged" in warnings(world, "a")
    world.put("c", data)
    assert world.call("a", "file.read", file=file, offset=PIECE, length=9)["data"] == data[PIECE:][:9]
    world.call("b", "rd", pattern=[ANY])
    assert world.has("a", file) and world.has("b", file) and not warnings(world, "a")


def test_a_sender_keeps_its_copy_until_a_receivers_old_one_has_been_checked():
    world = FileWorld(names="ab", linger=600)
    file = world.put("a", 1000)
    world.put("b", world.contents[key_of(file)])
    world.machines["b"].die()
    world.machines["b"].file_disk.damage(key_of(file), 5)
    world.machines["b"].start()
    world.call("a", "out", tuple=[file], host="b", wait=True)
    assert world.has("b", file)


@pytest.mark.parametrize("lack", ["quota", "disk"])
def test_a_receiver_with_no_room_says_so_and_nothing_is_lost(lack):
    world = FileWorld(names="ab")
    target, name = (
        (world.library("b"), "quota") if lack == "quota" else (world.machines["b"].file_disk, "capacity")
    )
    room, code = getattr(target, name), "full" if lack == "quota" else "storage"
    file = world.put("a", 50_000)
    world.call("a", "out", tuple=["job", file])
    world.call("b", "out", tuple=["other"])
    setattr(target, name, 10_000)
    assert world.ask("b", "file.put", name="f", data=bytes(50_000))["error"] == code
    world.call("a", "out", tuple=["sent", file], host="b")
    world.call("a", "out", tuple=["plain"], host="b", wait=True)
    for lease in (None, 60):
        reply = world.ask("b", "in", pattern=["job", ANY], host="a", lease=lease)
        assert reply["error"] == code and "the tuple stays" in reply["message"]
    lease = world.call("a", "in", pattern=["other"], host="b", lease=60)["lease"]
    assert world.ask("a", "ack", lease=lease, out=[["done", file]])["error"] == code
    world.run(10)
    assert "on b" in warnings(world, "a") and world.tuples("a") == [["job", file]]
    setattr(target, name, room)
    world.call("a", "ack", lease=lease, out=[["done", file]])
    assert world.call("b", "in", pattern=["job", ANY], host="a", lease=60)["deliveries"] == 1
    world.call("b", "rd", pattern=["sent", ANY])
    assert world.has("b", file) and not warnings(world, "a")


def test_jobs_for_a_group_go_to_the_member_that_has_room_for_their_files():
    world = FileWorld()
    world.library("b").quota = 1
    for number in range(20):
        world.call("a", "out", tuple=[number, world.put("a", 100)], group="/")
    assert world.run(60, lambda: world.machines["c"].node.space.stats()["tuples"] == 20)
    world.check_stored_tuples()


def test_a_lease_does_not_run_while_its_files_or_those_of_its_results_cross():
    world = slow()
    file, result = world.put("a", 4 * PIECE), world.put("b", 4 * PIECE)
    world.call("a", "out", tuple=["job", file])
    lease = world.call("b", "in", pattern=["job", ANY], host="a", lease=0.5, timeout=0)["lease"]
    assert world.has("b", file)
    world.call("b", "ack", lease=lease, out=[["done", result]])
    assert world.has("a", result) and world.tuples("a") == [["done", result]]


def test_an_ack_whose_files_are_cut_off_has_not_happened():
    world = slow()
    world.call("a", "out", tuple=["job"])
    lease = world.call("b", "in", pattern=["job"], host="a", lease=60)["lease"]
    fields = {"lease": lease, "out": [["done", result := world.put("b", 4 * PIECE)]]}
    acking = world.start("b", "ack", **fields)
    world.run(1)
    world.machines["a"].die()
    assert world.finish(acking)["error"] == "unreachable" and "in_doubt" not in acking.reply
    world.machines["a"].start()
    world.network.settle()
    world.call("b", "ack", **fields)
    assert world.has("a", result)


def test_a_take_that_gives_up_and_a_reclaim_end_their_transfers():
    world = slow(linger=3)
    file = world.put("a", 8 * PIECE)
    world.call("a", "out", tuple=["job", file])
    for lease in (None, 60):
        assert (
            "on its way"
            in world.ask("b", "in", pattern=["job", ANY], host="a", lease=lease, timeout=0.3)["message"]
        )
    world.call("a", "out", tuple=["sent", file], host="b")
    world.run(2.5)
    world.call("a", "reclaim", pattern=["sent", ANY], host="b")
    world.call("a", "in", pattern=["job", ANY], timeout=0)
    world.check_nothing_is_left()
    assert world.sent_bytes < 8 * PIECE and world.tuples("b") == []


def test_references_move_as_plain_data_if_the_file_is_not_here_or_the_host_is_old():
    world = FileWorld(c={"protocol": 1})
    file = world.put("a", 10)
    absent, wrong = {"peerd.file": "f" * 64, "size": 1}, file | {"size": 11}
    world.call("a", "out", tuple=[absent, wrong, {"peerd.file": 5}], host="b", wait=True)
    world.call("a", "out", tuple=[file], host="c", wait=True)
    world.call("a", "set", tuple=["latest", file])
    assert world.ask("b", "file.get", file=absent)["error"] == "not_found"
    assert world.tuples("c") == [[file]] and world.machines["c"].node.mesh.hosts
    assert not world.machines["c"].file_disk.files


def test_a_get_can_wait_for_a_host_and_outlasts_a_restart_of_its_source():
    world = slow()
    file = world.put("a", 4 * PIECE)
    world.machines["a"].die()
    assert world.ask("b", "file.get", file=file)["error"] == "not_found"
    patient = world.start("b", "file.get", file=file, wait=True, progress=True)
    world.machines["a"].start()
    world.run(30, lambda: patient.events)
    impatient = world.start("b", "file.get", file=file)
    world.machines["a"].die()
    assert world.finish(impatient)["error"] == "unreachable"
    world.machines["a"].start()
    assert world.finish(patient)["ok"] and world.has("b", file)


def test_a_member_gets_a_shared_file_from_any_host_that_has_it():
    world = FileWorld()
    world.machines["c"].die()
    world.call("a", "set", tuple=["latest", old := world.put("a", 1000)])
    world.run(1)
    world.machines["a"].die()
    world.machines["c"].start()
    assert world.run(10, lambda: world.has("c", old))
    world.call("b", "set", tuple=["latest", new := world.put("b", 1000)])
    world.run(10)
    assert world.has("c", new) and not world.has("c", old)


@pytest.mark.parametrize("place", ["space", "outbox", "leased", "dead", "shared", "long"])
def test_a_file_stays_while_a_tuple_refers_to_it_and_for_its_time_after(place):
    world = FileWorld(names="a")
    file = world.put("a", 10)
    fields = ["t", [*range(20_000 * (place == "long")), {"k": file}]]
    options = {"outbox": {"host": "away"}, "dead": {"max_deliveries": 1}}.get(place, {})
    world.call("a", "set" if place == "shared" else "out", tuple=fields, **options)
    if place in ("leased", "dead"):
        lease = world.call("a", "in", pattern=["t", ANY], lease=1 if place == "dead" else 100)["lease"]
    world.run(10)
    world.machines["a"].die()
    world.machines["a"].start()
    world.run(10)
    assert world.ask("a", "file.remove", file=file)["error"] == "busy"
    op, more = {"outbox": ("reclaim", options), "shared": ("unset", {})}.get(place, ("in", {}))
    world.call("a", "ack", lease=lease) if place == "leased" else world.call(
        "a", op, pattern=[ANY, ANY], **more
    )
    world.run(2.5)
    assert world.has("a", file)
    world.check_nothing_is_left()


def test_an_upload_is_checked_and_one_that_is_abandoned_gives_way():
    world = FileWorld(names="a")
    world.library("a").quota = 100_000
    client = world.connect("a")
    upload = world.finish(client.ask("file.write", data=b"ab", size=90_000))["upload"]
    assert world.ask("a", "file.write", upload=upload, data=b"c", offset=1)["error"] == "bad_request"
    assert world.ask("a", "file.put", name="f", data=bytes(50_000))["error"] == "full"
    client.close()
    world.run(0.1)
    file = world.put("a", 50_000)
    assert world.ask("a", "file.put", name="f", upload=upload)["error"] == "not_found"
    assert (
        world.ask("a", "file.put", name="f", data=b"x", sha256=hashlib.sha256().hexdigest())["error"]
        == "bad_request"
    )
    assert world.call("a", "file.put", name="f", sha256=file["peerd.file"], size=50_000)["file"] == file
    world.call("a", "file.remove", file=file)
    assert world.call("a", "file.list")["files"] == []
    world.check_nothing_is_left()


def test_a_source_finds_out_that_a_late_piece_of_its_copy_is_damaged():
    world = FileWorld(names="ab", linger=600)
    file = world.put("a", 12 * PIECE)
    world.machines["a"].file_disk.damage(key_of(file), 9 * PIECE + 1000)
    assert "damaged on a" in world.ask("b", "file.get", file=file)["message"]
    assert f"byte {9 * PIECE}" in warnings(world, "a") and not world.has("b", file)


def test_many_who_await_one_check_are_answered_in_slices():
    world = FileWorld(names="a")
    key, machine = key_of(world.put("a", b"x")), world.machines["a"]
    library, answered, first_turn = machine.node.files.library, [], []

    def answer():
        if not answered:
            machine.node.clock.call_soon(lambda: first_turn.append(len(answered)))
        answered.append(library.has(key))

    library.checked[key] = float("-inf")
    for _ in range(2000):
        library.verify(key, answer)
    world.network.run(1)
    assert answered == [True] * 2000 and 0 < first_turn[0] < 500
