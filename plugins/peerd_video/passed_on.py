"""H.264 from standard input, cut into frames and passed on without re-encoding."""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Iterator
from time import monotonic

import av

import peerd
from peerd_video.encoding import DEFAULT_FPS, Settings
from peerd_video.pacing import Pacer
from peerd_video.packets import MICROSECONDS, VIDEO
from peerd_video.speaker import Feed

# Input in which no frame ends, or no first key frame comes. A frame must also fit a tuple.
FRAME_BYTES = 8 * 1024 * 1024
BEFORE_KEY_BYTES = 64 * 1024 * 1024

_START = b"\0\0\0\1"
_UNIT = re.compile(b"\0\0\1")
_KEY_SLICE, _SEQUENCE_SET, _PICTURE_SET = 5, 7, 8
_NOT_H264 = "standard input is not raw H.264 with key frames, as `rpicam-vid -t 0 -o -` writes it"


class PassedOn:
    def __init__(self, settings: Settings) -> None:
        if os.isatty(0):
            raise peerd.BadRequest("standard input is a terminal; pipe H.264 in, as from `rpicam-vid -o -`")
        self._settings = settings
        # A camera's frames are timed as they come. A stored stream has no times of its own.
        self._fps = settings.fps or (DEFAULT_FPS if stat.S_ISREG(os.fstat(0).st_mode) else None)
        self._headers = {_SEQUENCE_SET: b"", _PICTURE_SET: b""}

    def play(self, feed: Feed) -> None:
        feed.has_room(wait=True)
        pacer, start, skipped = Pacer(), monotonic(), 0
        for frame in _frames():
            data, key = self._complete(frame)
            if not key and not feed.made[VIDEO]:
                if (skipped := skipped + len(data)) > BEFORE_KEY_BYTES:
                    break
                continue
            feed.has_room(wait=True)
            seconds = feed.made[VIDEO] / self._fps if self._fps else monotonic() - start
            if self._settings.duration is not None and seconds >= self._settings.duration:
                return
            if self._fps:
                pacer.wait_until(seconds)
            feed.put(VIDEO, round(seconds * MICROSECONDS), data, key, False)
        if not feed.made[VIDEO]:
            raise peerd.BadRequest(_NOT_H264 if skipped else "standard input is empty; did the camera start?")

    def _complete(self, frame: bytes) -> tuple[bytes, bool]:
        """The frame, and whether a decoder can start at it. Some cameras write the headers only once."""
        units = [unit.rstrip(b"\0") for unit in _UNIT.split(frame)[1:] if unit]
        kinds = [unit[0] & 0x1F if unit else 0 for unit in units]
        for kind in self._headers.keys() & kinds:
            found = [_START + unit for unit, its in zip(units, kinds, strict=True) if its == kind]
            self._headers[kind] = b"".join(found)
        key = _KEY_SLICE in kinds and all(self._headers.values())
        if key and not self._headers.keys() <= set(kinds):
            return b"".join([*self._headers.values(), frame]), True
        return frame, key


def _frames() -> Iterator[bytes]:
    """A frame is known to be whole only when the next one starts."""
    parser, unparsed = av.CodecContext.create("h264", "r"), 0
    try:
        chunk = os.read(0, 65536)
        # An MP4, Matroska or MPEG-TS file holds start codes too, and would pass as damaged frames.
        if chunk[4:8] == b"ftyp" or chunk.startswith(b"\x1aE\xdf\xa3") or chunk[:565:188] == b"GGGG":
            raise peerd.BadRequest(f"{_NOT_H264}; give a video file by its name")
        while chunk:
            frames = parser.parse(chunk)
            unparsed = 0 if frames else unparsed + len(chunk)
            if unparsed > FRAME_BYTES:
                raise peerd.BadRequest(_NOT_H264)
            yield from map(bytes, frames)
            chunk = os.read(0, 65536)
    except OSError as error:
        raise peerd.PeerdError(f"cannot read standard input: {error.strerror}") from None
    yield from map(bytes, parser.parse(None))
