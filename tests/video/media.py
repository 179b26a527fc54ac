"""Small videos whose frames say which they are, and ways to read recordings back."""

import array
import io
import itertools
import math
from fractions import Fraction

import av

WIDTH, HEIGHT, FPS = 160, 96, 30
TONE_HZ = 440
_BITS = 10
_BAR = WIDTH // _BITS


def picture(number):
    """The top half is the number in black and white bars, and the bottom half a moving slope."""
    bars = b"".join(bytes([220 if number >> bit & 1 else 30]) * _BAR for bit in range(_BITS))
    slope = bytes(40 + abs((x + 3 * number) % 320 - 160) for x in range(WIDTH))
    frame = av.VideoFrame(WIDTH, HEIGHT, "yuv420p")
    assert frame.planes[0].line_size == WIDTH
    frame.planes[0].update(bars * (HEIGHT // 2) + slope * (HEIGHT // 2))
    for plane in frame.planes[1:]:
        plane.update(b"\x80" * plane.buffer_size)
    frame.pts, frame.time_base = number, Fraction(1, FPS)
    return frame


def luma(frame):
    plane = frame.planes[0]
    data = bytes(plane)
    return b"".join(data[row * plane.line_size :][: frame.width] for row in range(frame.height))


def number_of(frame):
    row = luma(frame)[WIDTH * 10 :]
    return sum((row[bit * _BAR + _BAR // 2] > 128) << bit for bit in range(_BITS))


def error_of(frame):
    """The mean difference in brightness, from 0 to 255, to the picture whose number the frame shows."""
    got, wanted = luma(frame)[::7], luma(picture(number_of(frame)))[::7]
    return sum(abs(one - other) for one, other in zip(got, wanted, strict=True)) / len(got)


def write_clip(path, frames, sound=False, codec="mpeg4"):
    with av.open(f"file:{path}", "w") as clip:
        video = clip.add_stream(codec, FPS, width=WIDTH, height=HEIGHT, bit_rate=2_000_000)
        audio = clip.add_stream("aac", 44100, layout="stereo") if sound else None
        for number in range(frames):
            clip.mux(video.encode(picture(number)))
        clip.mux(video.encode())
        if sound:
            with av.open(f"sine={TONE_HZ}:d={frames / FPS}", format="lavfi") as tone:
                for block in tone.decode():
                    clip.mux(audio.encode(block))
            clip.mux(audio.encode())
    return path


def h264(frames, gop=10, b_frames=0):
    """Each encoded frame of a raw stream. Key frames carry the headers."""
    codec = av.CodecContext.create("libx264", "w")
    codec.width, codec.height, codec.pix_fmt, codec.time_base = WIDTH, HEIGHT, "yuv420p", Fraction(1, FPS)
    codec.options = {"g": str(gop), "bf": str(b_frames), "sc_threshold": "0", "b_strategy": "0"}
    pictures = [*map(picture, range(frames)), None]
    return [bytes(packet) for frame in pictures for packet in codec.encode(frame)]


def _open(source):
    return av.open(io.BytesIO(source) if isinstance(source, bytes) else f"file:{source}")


def frames_of(source):
    with _open(source) as recording:
        return list(recording.decode(video=0))


def numbers_of(source):
    """The frames' numbers. Each frame must look like its source, so none was decoded from a broken run."""
    frames = frames_of(source)
    assert max(map(error_of, frames)) < 2
    return list(map(number_of, frames))


def gaps(numbers):
    """The first number after each jump."""
    assert numbers == sorted(set(numbers))
    return [after for before, after in itertools.pairwise(numbers) if after != before + 1]


def samples_of(source):
    """The sound at 48 kHz, or None if there is no audio stream."""
    with _open(source) as recording:
        if not recording.streams.audio:
            return None
        samples = array.array("f")
        for block in recording.decode(audio=0):
            samples.frombytes(bytes(block.planes[0])[: 4 * block.samples])
        return samples


def pitch_of(samples):
    middle = samples[len(samples) // 4 : -len(samples) // 4]
    assert math.sqrt(sum(sample**2 for sample in middle) / len(middle)) > 0.03
    return sum(before < 0 <= after for before, after in itertools.pairwise(middle)) * 48000 / len(middle)
