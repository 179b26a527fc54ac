import os
import pty

import pytest
from peerd_video.cli import main

import peerd
from tests.cli.shell import read_screen


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "see `peerctl video --help`"),
        ("send hall", "--source"),
        ("send hall --source test --wait-for -1", "not a whole number"),
        ("send hall --source test --size 1x1", "a size such as 640x480"),
        ("send hall --source test --fps nan", "from 1 to 240"),
        ("send hall --source test --bitrate fast", "a rate such as 800k"),
        ("send hall --source test --duration 0", "more than 0"),
        ("send hall --source - --size 640x480", "passed on as it is"),
        (f"watch {'x' * 201}", "1 to 200 printable characters"),
        ("watch hall\x1b[2J", "printable characters"),
        ("watch hall --timeout 1", "give --output too"),
        ("watch hall --output x.mp4 --no-open", "for the browser"),
        ("watch hall --output x.avi", "end it in .mp4, .mkv"),
        ("watch hall --output absent/x.mp4", "cannot write to absent/x.mp4"),
    ],
)
def test_bad_words_are_refused_before_anything_starts(words, message, tmp_path, monkeypatch):
    pytest.importorskip("av", reason="PyAV is not installed")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PEERD_SOCKET", "absent.sock")
    with pytest.raises(peerd.BadRequest) as refusal:
        main(words.split())
    assert message in refusal.value.message
    assert list(tmp_path.iterdir()) == []


def test_without_pyav_the_commands_say_what_to_install_and_rooms_works(hosts, room, tmp_path):
    (tmp_path / "av.py").write_text("raise ImportError('No module named av')")
    env = {"PYTHONPATH": str(tmp_path)}
    sender = room.send(hosts[0], "test", env=env)
    recorder = room.run(hosts[0], "watch", room.name, "--output", tmp_path / "x.mp4", env=env)
    for command in (sender, recorder):
        assert "pip install 'peerd[video]'" in command.refuses(4)
    screen, terminal = pty.openpty()
    with hosts[2].connect() as wire:
        wire.call("out", tuple=["peerd.video", "hall\x1b[2J", "sender-1", True], keep="connection")
        lister = room.run(hosts[0], "rooms", env=env, stdout=terminal)
        os.close(terminal)
        rows = [line.split() for line in read_screen(screen).decode().splitlines()]
    os.close(screen)
    lister.ends()
    assert rows[0] == ["ROOM", "MEMBERS", "SPEAKER", "HOSTS"]
    assert [row[1:] for row in rows if row[0].startswith("hall\\")] == [["1", "c", "c"]]


def test_timeouts_end_the_waiting_and_leave_files_as_they_were(hosts, room, tmp_path):
    pytest.importorskip("av", reason="PyAV is not installed")
    (old := tmp_path / "old.mp4").write_text("an earlier recording")
    keeper = room.run(hosts[0], "watch", room.name, "--output", old, "--timeout", "200ms")
    recorder = room.record(hosts[0], ".mp4", "--timeout", "200ms")
    sender = room.send(hosts[0], "test", "--wait-for", 9, "--timeout", "200ms")
    assert "of 9 viewers came in time" in sender.refuses(1)
    for command in (keeper, recorder):
        assert "nobody spoke" in command.refuses(1)
    assert old.read_text() == "an earlier recording"
    assert not recorder.path.exists()
