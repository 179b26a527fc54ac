"""The farm of docs/work.md: three real daemons, ffmpeg and 200 clips."""

import shutil
import subprocess
from pathlib import Path

import pytest

import peerd
from tests.cli.conftest import peerctl  # noqa: F401
from tests.support.daemons import ANY, wait_for

ENCODE = Path(__file__).parents[1] / "examples" / "encode.sh"
CLIPS, FRAMES, SIDE = 200, 2, 16


def ffmpeg(*words, **options):
    command = ["ffmpeg", "-v", "error", "-xerror", *map(str, words)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, **options).stdout


def film(folder):
    """Each clip shows its number, as eight black or white stripes."""
    rows = (b"".join(b"\xff" * 4 if n >> bit & 1 else bytes(4) for bit in range(8)) for n in range(CLIPS))
    frames = b"".join(row * 32 * FRAMES for row in rows)
    source = ("-f", "rawvideo", "-pix_fmt", "gray", "-s", "32x32", "-r", FRAMES, "-i", "-")
    segments = ("-f", "segment", "-segment_time", 1, "-reset_timestamps", 1, folder / "%03d.avi")
    ffmpeg(*source, "-c:v", "mpeg4", "-q:v", 2, "-g", FRAMES, *segments, input=frames)
    return sorted(folder.iterdir())


def play(folder):
    """The number that each frame shows, of all the clips in turn."""
    playlist = folder.with_suffix(".txt")
    playlist.write_text("".join(f"file '{clip}'\n" for clip in sorted(folder.iterdir())))
    target = ("-fps_mode", "passthrough", "-f", "rawvideo", "-pix_fmt", "gray", "-")
    pixels = ffmpeg("-f", "concat", "-safe", 0, "-i", playlist, *target)
    starts = range(0, len(pixels), SIDE * SIDE)
    return [sum((pixels[start + 2 * bit] > 127) << bit for bit in range(8)) for start in starts]


@pytest.mark.timeout(420)
@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
def test_a_submitter_that_was_away_comes_back_to_200_playable_results(daemons, peerctl, tmp_path):  # noqa: F811
    laptop = daemons.start("laptop")
    hall = daemons.start("hall", "--group", "farm", peers=[laptop])
    garage = daemons.start("garage", "--group", "farm", peers=[laptop, hall])
    laptop.sees("hall", "garage")
    for name in ("clips", "results"):
        (tmp_path / name).mkdir()
    first, *others = film(tmp_path / "clips")
    terms = ("--group", "farm", "--reply", "--max-deliveries", "3")
    peerctl(laptop.socket).run("out", "encode", "--attach", first, *terms)
    with peerd.connect(laptop.socket) as space:
        for clip in others:
            space.out("encode", space.put_file(clip), group="farm", reply=True, max_deliveries=3)
    wait_for(lambda: not laptop.status()["outbox"])
    laptop.stop()
    assert min(len(host.tuples()) for host in (hall, garage)) > CLIPS / 4

    words = ("work", "encode", "_", "--group", "farm", "--", ENCODE, str(SIDE))
    workers = [peerctl(host.socket).start(*words, env={"TMPDIR": str(tmp_path)}) for host in (hall, garage)]
    wait_for(lambda: garage.status()["outbox"] >= 20, 120)
    garage.kill()
    done = hall.status()["outbox"]
    wait_for(lambda: hall.status()["outbox"] >= done + 5, 60)
    garage.start()
    wait_for(lambda: hall.status()["outbox"] + garage.status()["outbox"] >= CLIPS, 300)

    laptop.start()
    wait_for(lambda: not hall.status()["outbox"] + garage.status()["outbox"], 60)
    (jobs,) = peerctl(laptop.socket)("jobs", "encode", "_", "--group", "farm")
    assert (len(jobs["hosts"]), jobs["jobs"]) == (3, [])
    assert hall.tuples() == garage.tuples() == []
    assert [worker.poll() for worker in workers] == [None, None]
    hall.stop()
    garage.stop()
    results = laptop.tuples(pattern=["encoded", ANY])
    assert len(results) == len(laptop.tuples()) == CLIPS
    with peerd.connect(laptop.socket) as space:
        for _, file in results:
            space.save_file(file, tmp_path / "results" / file["name"])
    assert play(tmp_path / "results") == [number for number in range(CLIPS) for _ in range(FRAMES)]
