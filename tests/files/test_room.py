"""Room for files, between simulated hosts: what gives way, and what must not."""

from peerd.files import bounds
from peerd.files.pieces import PIECE
from tests.files.test_moving import slow
from tests.simulation.files import ANY, FileWorld


def test_a_file_that_cannot_fit_anyway_costs_no_other_its_start():
    world = slow()
    library = world.library("b")
    library.quota = 20 * PIECE
    world.put("b", 10 * PIECE)
    assert world.ask("b", "file.get", file=world.put("a", 8 * PIECE), timeout=2)["error"] == "timeout"
    client = world.connect("b")
    upload = world.finish(client.ask("file.write", data=b"ab"))["upload"]
    client.close()
    world.run(0.1)
    assert world.ask("b", "file.write", data=b"", size=11 * PIECE)["error"] == "full"
    assert world.call("b", "file.put", name="f", upload=upload)["file"]["size"] == 2
    assert len(library.partials) == 1
    world.put("b", 9 * PIECE)
    assert not library.partials


def test_an_upload_that_its_client_gave_up_does_not_keep_its_room():
    world = FileWorld(names="a", linger=600)
    world.library("a").quota = 100_000
    client = world.connect("a")
    world.finish(client.ask("file.write", data=b"ab", size=90_000))
    pipe = world.finish(client.ask("file.write", data=b"cd"))["upload"]
    world.run(bounds.FILE_UPLOAD_SECONDS + 1)
    world.put("a", 50_000)
    assert world.ask("a", "file.put", name="f", data=bytes(45_000))["error"] == "full"
    assert world.finish(client.ask("file.put", name="f", upload=pipe))["file"]["size"] == 2


def test_a_groups_job_goes_to_another_member_if_the_first_leaves_while_its_file_crosses():
    world = slow("abc")
    file = world.put("a", 16 * PIECE)
    world.call("a", "out", tuple=["job", file], group="/")
    world.run(4)
    first, other = "bc" if world.library("b").partials else "cb"
    world.machines[first].die()
    world.call(other, "rd", pattern=["job", ANY], timeout=60)
    assert world.has(other, file)
