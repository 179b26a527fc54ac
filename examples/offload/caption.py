"""Lines for the device's display."""

import zlib


def for_file(name, data):
    return f"{name}.jpg: {len(data)} bytes, checksum {zlib.crc32(data):08x}"


def for_picture(picture):
    width, height = picture.size
    return f"{width} x {height} pixels, brightness {picture.brightness():.0%}"
