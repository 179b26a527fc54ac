"""What `--source` names: a file, a V4L2 camera, an RTSP address, `test` or `-`."""

from __future__ import annotations

import glob
import heapq
import os
import re
import stat
from collections.abc import Iterator
from typing import Any

import av

import peerd
from peerd_video.encoding import DEFAULT_FPS, AudioEncoder, Settings, VideoEncoder
from peerd_video.pacing import Pacer
from peerd_video.packets import VIDEO
from peerd_video.passed_on import PassedOn
from peerd_video.speaker import Feed, Source
from peerd_video.viewer import Complaints

# How long an RTSP camera may be silent.
RTSP_SILENCE_SECONDS = 10

# A short, quiet beep each second.
_BEEP = r"aevalsrc=0.1*sin(880*2*PI*t)*lt(mod(t\,1)\,0.1):s=48000:n=960"

# A frame and its time in seconds.
_Timed = tuple[float, Any]


class Decoded:
    """A source that is decoded and encoded again, so that key frames come when viewers need them.

    While its packets are not wanted, a live one skips frames and a stored one pauses.
    """

    def __init__(self, name: str, streams: list[Any], settings: Settings, live: bool) -> None:
        self._name = name
        self._streams = streams
        self._settings = settings
        self._live = live
        self._complaints = Complaints()

    def play(self, feed: Feed) -> None:
        containers = list({id(stream.container): stream.container for stream in self._streams}.values())
        try:
            self._encode(heapq.merge(*map(self._decode, containers), key=lambda timed: timed[0]), feed)
        except av.FFmpegError as error:
            raise peerd.PeerdError(f"{self._name} failed: {error.strerror}") from None
        finally:
            for container in containers:
                container.close()
        if not feed.made[VIDEO]:
            raise peerd.PeerdError(f"{self._name} ended before it gave a picture")

    def _decode(self, container: Any) -> Iterator[_Timed]:
        streams = [stream for stream in self._streams if stream.container is container]
        seconds = 0.0
        for packet in container.demux(streams):
            try:
                frames = packet.decode()
            except av.FFmpegError as error:
                self._complaints.note(
                    "corrupt", f"skipped a corrupt packet of {self._name}: {error.strerror}"
                )
                continue
            for frame in frames:
                seconds = seconds + 1 / self._fps if frame.time is None else frame.time
                yield seconds, frame

    @property
    def _fps(self) -> float:
        return float(self._settings.fps or self._streams[0].guessed_rate or DEFAULT_FPS)

    def _encode(self, frames: Iterator[_Timed], feed: Feed) -> None:
        video = VideoEncoder(feed, self._settings, self._fps, sound=len(self._streams) > 1)
        audio, pacer, origin = AudioEncoder(feed), Pacer(), None
        for seconds, frame in frames:
            if not feed.has_room(wait=not self._live):
                continue
            origin = seconds if origin is None else origin
            seconds = max(seconds - origin, 0)
            if self._settings.duration is not None and seconds >= self._settings.duration:
                return
            if not self._live:
                pacer.wait_until(seconds)
            if isinstance(frame, av.VideoFrame):
                video.encode(frame, seconds)
            else:
                audio.encode(frame, seconds)


def open_source(name: str, settings: Settings) -> Source:
    """Fails here, before the room is entered, if there is nothing to send."""
    if name == "-":
        return PassedOn(settings)
    if name == "test":
        return _test_picture(settings)
    if re.match("rtsps?://", name, re.IGNORECASE):
        return _rtsp(name, settings)
    try:
        mode = os.stat(name).st_mode
    except OSError as error:
        if name.startswith("/dev/"):
            raise peerd.NotFound(f"there is no camera at {name}; {_cameras()}") from None
        kinds = "a source is a file, a camera such as /dev/video0, an rtsp:// address, test or -"
        raise peerd.NotFound(f"cannot open {_without_password(name)}: {error.strerror}; {kinds}") from None
    return _camera(name, settings) if stat.S_ISCHR(mode) else _file(name, settings, stat.S_ISREG(mode))


def _test_picture(settings: Settings) -> Source:
    picture = "testsrc2=size={}x{}:rate={}".format(*settings.size, settings.fps or DEFAULT_FPS)
    graphs = [picture, _BEEP] if settings.audio else [picture]
    streams = [_open("the test picture", graph, format="lavfi").streams[0] for graph in graphs]
    return Decoded("the test picture", streams, settings, live=False)


def _rtsp(address: str, settings: Settings) -> Source:
    name = _without_password(address)
    options = {"rtsp_transport": "tcp", "timeout": str(RTSP_SILENCE_SECONDS * 1_000_000)}
    scheme, rest = address.split(":", 1)
    container = _open(
        name, f"{scheme.lower()}:{rest}", "check the address and password", container_options=options
    )
    return Decoded(name, _streams(name, container, settings), settings, live=True)


def _camera(path: str, settings: Settings) -> Source:
    name = f"the camera {path}"
    options = {"video_size": "{}x{}".format(*settings.size), "framerate": str(settings.fps or DEFAULT_FPS)}
    if not os.access(path, os.R_OK | os.W_OK):
        raise peerd.Denied(f"you may not use {name}; join the group video, and log in again")
    try:
        # Over USB 2 most cameras reach their full rate only with this format.
        container = _open(name, path, format="v4l2", container_options=options | {"input_format": "mjpeg"})
    except peerd.PeerdError:
        advice = f"it is no V4L2 camera, or it is in use; {_cameras()}"
        container = _open(name, path, advice, format="v4l2", container_options=options)
    return Decoded(name, _streams(name, container, settings), settings, live=True)


def _file(path: str, settings: Settings, is_regular: bool) -> Source:
    def streams() -> list[Any]:
        # The prefix keeps a name with a colon from being taken for an address.
        return _streams(path, _open(path, f"file:{path}", "is it a video file?"), settings)

    video, *audio = streams()
    # Files hold sound and pictures in long stretches. Read apart, each comes when it is due.
    if audio and is_regular:
        audio = streams()[1:]
    return Decoded(path, [video, *audio], settings, live=False)


def _open(name: str, address: str, advice: str = "check --size and --fps", **arguments: Any) -> Any:
    # Before version 19, PyAV refuses a file whose tags are not UTF-8 unless told otherwise.
    if av.__version__.startswith("18."):
        arguments["metadata_errors"] = "replace"
    try:
        return av.open(address, "r", **arguments)
    except (av.FFmpegError, ValueError) as error:
        raise peerd.PeerdError(f"cannot open {name}: {getattr(error, 'strerror', error)}; {advice}") from None


def _streams(name: str, container: Any, settings: Settings) -> list[Any]:
    """The video, and then the audio if there is any."""
    video, audio = (
        [stream for stream in streams if stream.codec_context is not None][:1]
        for streams in (container.streams.video, container.streams.audio if settings.audio else ())
    )
    if not video:
        raise peerd.BadRequest(f"{name} has no video that can be decoded")
    return video + audio


def _without_password(address: str) -> str:
    return re.sub("://.*@", "://", address)


def _cameras() -> str:
    found = ", ".join(sorted(glob.glob("/dev/video*")))
    others = f"this host has {found}" if found else "this host has none"
    return f"{others}. For a Pi camera, pipe `rpicam-vid -t 0 -o -` to `--source -`"
