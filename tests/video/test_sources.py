import random
import shutil
import socket
import subprocess
from pathlib import Path

import pytest

av = pytest.importorskip("av", reason="PyAV is not installed")

from tests.video import media  # noqa: E402
from tests.video.rtsp import Camera  # noqa: E402


def test_recordings_that_were_waited_for_have_every_frame_and_the_sound(hosts, room, tmp_path):
    a, b, c = hosts
    clip = media.write_clip(tmp_path / "rtp:clip.mp4", 45, sound=True)
    sender = room.send(a, clip.name, "--wait-for", 3, cwd=tmp_path).says("waiting for 3 viewers")
    recorders = [room.record(b, ".mp4"), room.record(c, ".mkv")]
    with open(tmp_path / "piped", "wb") as piped:
        player = room.run(c, "watch", room.name, "--output", "-", stdout=piped)
    assert sender.ends() == [{"room": room.name, "frames": 45}]
    for recorder in recorders:
        assert recorder.ends() == [{"room": room.name, "frames": 45, "dropped": 0}]
        assert "gone" not in recorder.notes
    player.ends()
    for path in [*(recorder.path for recorder in recorders), tmp_path / "piped"]:
        assert media.numbers_of(path) == list(range(45))
        times = [frame.time for frame in media.frames_of(path)]
        assert times[-1] - times[0] == pytest.approx(44 / media.FPS, abs=0.01)
        samples = media.samples_of(path)
        assert len(samples) / 48000 == pytest.approx(1.5, abs=0.1)
        assert media.pitch_of(samples) == pytest.approx(media.TONE_HZ, abs=5)


def headers_only_once(frames):
    def is_header(unit):
        return unit[0] & 31 in (7, 8)

    later = [
        b"\0\0\1" + unit for frame in frames[1:] for unit in frame.split(b"\0\0\1")[1:] if not is_header(unit)
    ]
    return b"".join([frames[0], *later])


def test_h264_on_standard_input_is_passed_on_unchanged_and_every_key_frame_can_start_it(hosts, room):
    stream = headers_only_once(media.h264(30, b_frames=1))
    assert stream.count(b"\0\0\1\x67") == 1
    recorders = [room.record(hosts[2], suffix) for suffix in (".h264", ".mp4")]
    room.send(hosts[0], "-", "--wait-for", 2, stdin=subprocess.PIPE).ends(input=stream)
    source = list(map(media.luma, media.frames_of(stream)))
    assert len(source) == 30
    for recorder in recorders:
        recorder.ends()
        assert list(map(media.luma, media.frames_of(recorder.path))) == source
        assert media.samples_of(recorder.path) is None
    recorded = recorders[0].path.read_bytes()
    assert media.numbers_of(recorded[recorded.rindex(b"\0\0\0\1\x67") :]) == list(range(20, 30))


def test_the_test_picture_moves_and_beeps_at_the_size_asked_for(hosts, room):
    recorder = room.record(hosts[1], ".ts")
    room.send(hosts[0], "test", "--wait-for", 1, "--size", "96x64", "--fps", 20, "--duration", "500ms").ends()
    recorder.ends()
    frames = media.frames_of(recorder.path)
    assert [(frame.width, frame.height) for frame in frames] == [(96, 64)] * 10
    assert len(set(map(media.luma, frames))) == 10
    assert max(media.samples_of(recorder.path)) > 0.05


def test_an_rtsp_camera_is_sent(hosts, room):
    recorder = room.record(hosts[1])
    with Camera(media.h264(900), media.FPS) as camera:
        room.send(hosts[0], camera.address, "--wait-for", 1, "--duration", "500ms").ends()
    assert recorder.ends()[0]["frames"] >= 15
    assert media.gaps(media.numbers_of(recorder.path)) == []


@pytest.mark.skipif(not shutil.which("cc"), reason="the fake camera needs a C compiler")
def test_a_v4l2_camera_is_sent_and_scaled_to_fit(hosts, room, tmp_path):
    driver = tmp_path / "camera.so"
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-o", driver, Path(__file__).with_name("fake_camera.c")], check=True
    )
    recorder = room.record(hosts[1])
    words = "--wait-for", 1, "--duration", "490ms", "--size", "32x32"
    room.send(hosts[0], "/dev/zero", *words, env={"LD_PRELOAD": str(driver)}).ends()
    recorder.ends()
    assert [(frame.width, frame.height) for frame in media.frames_of(recorder.path)] == [(32, 24)] * 15


def test_a_corrupt_packet_in_a_file_is_reported_and_the_rest_is_sent(hosts, room, tmp_path):
    whole = media.write_clip(tmp_path / "whole.mkv", 12, codec="libx264")
    with av.open(whole) as container:
        victim = [bytes(packet) for packet in container.demux()][-2]
    whole.write_bytes(whole.read_bytes().replace(victim, b"\xff" * len(victim)))
    recorder = room.record(hosts[1])
    sender = room.send(hosts[0], whole, "--wait-for", 1)
    assert sender.ends() == [{"room": room.name, "frames": 11}]
    assert "skipped a corrupt packet of" in sender.notes
    recorder.ends()
    assert len(media.numbers_of(recorder.path)) == 11


def test_a_source_that_cannot_be_sent_is_named_with_the_next_step(hosts, room, tmp_path):
    (tmp_path / "notes.txt").write_text("no video")
    (tmp_path / "noise").write_bytes(random.Random(1).randbytes(100_000))
    media.write_clip(tmp_path / "clip.ts", 5, codec="libx264")
    with (
        socket.socket() as closed,
        open(tmp_path / "noise") as noise,
        open(tmp_path / "clip.ts") as clip,
    ):
        closed.bind(("127.0.0.1", 0))
        place = f"127.0.0.1:{closed.getsockname()[1]}"
        cases = [
            ("/dev/video250", {}, 4, "there is no camera at /dev/video250"),
            ("/dev/null", {}, 4, "it is no V4L2 camera"),
            (tmp_path / "absent.mp4", {}, 4, "a source is a file"),
            (tmp_path / "notes.txt", {}, 4, "is it a video file?"),
            (f"rtsp://admin:secret@{place}/", {}, 4, f"cannot open rtsp://{place}/: Connection refused"),
            ("-", {}, 2, "standard input is empty"),
            ("-", {"stdin": noise}, 2, "is not raw H.264"),
            ("-", {"stdin": clip}, 2, "give a video file by its name"),
        ]
        commands = [room.send(hosts[0], source, **streams) for source, streams, _, _ in cases]
        for command, (_, _, status, message) in zip(commands, cases, strict=True):
            assert message in command.refuses(status)
            assert "secret" not in command.notes
