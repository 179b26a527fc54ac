import asyncio
import contextlib
import fcntl
import itertools
import os
import re
import signal
from pathlib import Path

import pytest

pytest.importorskip("av", reason="PyAV is not installed")

from peerd_video import member, rooms
from peerd_video.encoding import Settings, VideoEncoder
from peerd_video.packets import MICROSECONDS, VIDEO, Packet
from peerd_video.speaker import Feed

from peerd import limits
from tests.support.daemons import wait_for
from tests.video import media
from tests.video.members import Ear, as_packets, speaking


def agree(members):
    return members[0].speaker is not None and len({one.speaker for one in members}) == 1


async def test_one_of_those_who_ask_gets_the_floor_and_keeps_it_until_it_lets_go(hosts, room):
    async with contextlib.AsyncExitStack() as stack:
        members = [await stack.enter_async_context(Ear(room, host)) for host in hosts]
        await members[0].sees(lambda: members[0].viewers == 3)
        for one in members:
            one.wants_floor = True
        turns = []
        for _ in members:
            await members[0].sees(lambda: agree(members) and members[0].speaker not in turns)
            (speaker,) = [one for one in members if one.has_floor]
            async with Ear(room, hosts[0]) as rival:
                rival.wants_floor = True
                await rival.sees(lambda rival=rival: rival.speaker not in (None, rival.id))
                assert rival.speaker == speaker.id
                rival.wants_floor = False
            await speaker.say([Packet("note", data=b"hello")])
            turns.append(speaker.id)
            speaker.wants_floor = False
        for one in members:
            await one.sees(lambda one=one: one.speaker is None)
            assert [speaker for speaker, _ in one.heard] == [it for it in turns if it != one.id]


async def test_a_late_joiner_gets_a_key_frame_and_a_waiting_sender_follows_a_killed_one(
    hosts, room, long_clip
):
    a, b, c = hosts
    first = room.send(a, long_clip).says("talking in")
    second = room.send(c, long_clip).says("waiting for the floor")
    recorder = room.record(b).says("watching")
    async with Ear(room, b) as late:
        await late.sees(lambda: any(frame.key for frame in late.frames))
        assert late.frames[0].number > 0
        assert next(frame.time for frame in late.frames if frame.key) - late.frames[0].time < MICROSECONDS
        listed = {"room": room.name, "members": 4, "speaker": "a", "hosts": ["a", "b", "c"]}
        assert listed in await asyncio.to_thread(room.run(c, "rooms").ends)
        await late.sees(lambda: len(late.frames) > 35)
        gone = late.speaker
        first.process.kill()
        await late.sees(lambda: late.heard[-1][0] != gone)
    assert next(packet for speaker, packet in late.heard if speaker != gone and packet.kind == VIDEO).key
    second.says("talking in").process.kill()
    assert recorder.ends()[0]["dropped"] == 0
    assert "the speaker is gone" in recorder.notes
    assert media.gaps(media.numbers_of(recorder.path)) == []


def test_key_frames_come_each_second_and_whenever_someone_joins():
    feed = Feed(lambda: None)
    encoder = VideoEncoder(feed, Settings(), media.FPS, sound=False)
    for number in range(50):
        feed.joins += number == 7
        encoder.encode(media.picture(number), number / media.FPS)
    assert [packet.number for packet in feed.take() if packet.key] == [0, 7, 37]


async def test_a_frozen_viewer_is_left_behind_and_comes_back_at_a_key_frame(hosts, room, long_clip):
    a, b, c = hosts
    sender = room.send(a, long_clip, "--wait-for", 2)
    frozen = room.record(b)
    async with Ear(room, c) as other:
        await other.sees(lambda: len(other.frames) > 10)
        frozen.process.send_signal(signal.SIGSTOP)
        await other.sees(lambda: other.viewers == 1)
        left_at = len(other.frames)
        await other.sees(lambda: len(other.frames) > left_at + 45)
        assert other.viewers == 1

        frozen.process.send_signal(signal.SIGCONT)
        await other.sees(lambda: other.viewers == 2)
        back_at = len(other.frames)
        await other.sees(lambda: len(other.frames) > back_at + 35)
        sender.process.terminate()
        (result,) = await asyncio.to_thread(frozen.ends)
    assert "waiting for it" not in sender.notes
    numbers = media.numbers_of(frozen.path)
    assert numbers[0] == 0 and len(media.gaps(numbers)) >= 1
    assert result["dropped"] >= 45
    assert result["frames"] == len(numbers)


def test_a_stall_ends_within_the_polling_timeout_and_the_page_keeps_the_same_times():
    assert member.STALL_SECONDS + member.GATHER_SECONDS < limits.LINK_SILENCE_SECONDS
    assert 2 * member.MERGE_SECONDS < member.STALL_SECONDS
    script = Path(member.__file__).with_name("page").joinpath("member.js").read_text()
    bounds = {name: float(value) for name, value in re.findall(r"const ([A-Z_]+) = ([\d_.]+);", script)}
    assert len(bounds) == 11
    assert bounds == {name: (vars(rooms) | vars(member))[name] for name in bounds}


def test_a_player_that_stops_reading_drops_frames_and_holds_up_nobody(hosts, room, long_clip):
    a, b, c = hosts
    reading, writing = os.pipe()
    fcntl.fcntl(writing, fcntl.F_SETPIPE_SZ, 4096)
    sender = room.send(a, long_clip, "--wait-for", 2)
    recorder, player = room.record(b), room.run(c, "watch", room.name, "--output", "-", stdout=writing)
    os.close(writing)
    player.says("too slow")
    with open(reading, "rb", buffering=0) as pipe:
        played = b""
        while len(played) < 60_000:
            played += pipe.read(4096) or pytest.fail(player.notes)
        sender.process.send_signal(signal.SIGINT)
        played += pipe.readall()
    player.ends()
    sender.ends(-signal.SIGINT)
    assert media.gaps(media.numbers_of(played))
    assert recorder.ends()[0]["dropped"] == 0
    assert "gone" not in recorder.notes
    numbers = media.numbers_of(recorder.path)
    assert numbers == list(range(len(numbers)))


async def test_each_part_of_a_split_room_has_a_speaker_and_they_merge_under_the_older(daemons, room):
    a, relay, c = daemons.chain("a", "relay", "c")
    async with Ear(room, a) as first, Ear(room, c) as second, Ear(room, c) as listener:
        members = [first, second, listener]
        first.wants_floor = True
        await listener.sees(lambda: listener.speaker == first.id and listener.viewers == 3)
        await second.sees(lambda: second.speaker == first.id)
        second.wants_floor = True

        relay.freeze()
        await listener.sees(lambda: listener.speaker == second.id)
        await second.sees(lambda: second.has_floor)
        await second.say([Packet("note")])
        assert first.has_floor
        await asyncio.to_thread(a.sees)

        relay.thaw()
        for one in members:
            await one.sees(lambda one=one: one.viewers == 3 and one.speaker == first.id)
        await first.say([Packet("note")])
        await listener.sees(lambda: len({speaker for speaker, _ in listener.heard}) == 2)
    assert [speaker for speaker, _ in itertools.groupby(it for it, _ in listener.heard)] == [
        second.id,
        first.id,
    ]


def test_a_recording_skips_corrupt_and_repeated_packets_and_resumes_at_a_key_frame(hosts, room):
    packets = as_packets(media.h264(30))
    junk = [None, [], ["video", "1"], packets[0]._replace(time=-1), packets[13]._replace(data=b"junk")]
    no_picture = Packet(VIDEO, 0, 0, b"\0\0\1\x65junk", True)
    shifted = [packet._replace(number=packet.number + 1) for packet in packets]
    recorder = room.record(hosts[1], ".mp4")
    with speaking(room, hosts[0]) as say:
        say([no_picture, *shifted[:13]])
        say([*shifted[10:13], *junk, Packet("of a later version"), *shifted[14:]])
    assert recorder.ends() == [{"room": room.name, "frames": 23, "dropped": 7}]
    assert "skipped a corrupt packet: its fields are not those of a packet" in recorder.notes
    assert "skipped a corrupt packet: its key frame has no picture" in recorder.notes
    assert media.numbers_of(recorder.path) == [*range(13), *range(20, 30)]


def test_however_a_recorder_is_stopped_it_says_why_and_leaves_a_playable_file(
    daemons, room, long_clip, tmp_path
):
    a, b = daemons.chain("a", "b")
    (tmp_path / "full.ts").symlink_to("/dev/full")
    room.send(a, long_clip, "--wait-for", 5)
    stopped, killed, orphan = room.record(a, ".mkv"), room.record(a, ".mp4"), room.record(b, ".mp4")
    full = room.run(a, "watch", room.name, "--output", tmp_path / "full.ts")
    unread = room.run(a, "watch", room.name, "--output", "-")
    unread.process.stdout.close()
    wait_for(
        lambda: all(it.path.exists() and it.path.stat().st_size > 20_000 for it in (stopped, killed, orphan))
    )
    stopped.process.terminate()
    killed.process.kill()
    b.kill()
    stopped.ends(-signal.SIGTERM)
    killed.ends(-signal.SIGKILL)
    assert "daemon" in orphan.refuses(3)
    assert "No space left on device" in full.refuses(4)
    assert unread.process.wait(30) == 141
    for recorder in (stopped, killed, orphan):
        assert media.numbers_of(recorder.path)[:10] == list(range(10))
