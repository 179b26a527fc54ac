"""A decoded picture."""

import io

from PIL import Image, ImageStat


class Picture:
    def __init__(self, data):
        self._image = Image.open(io.BytesIO(data)).convert("RGB")

    @property
    def size(self):
        return self._image.size

    def apply(self, change, amount):
        self._image = change(self._image, amount)

    def brightness(self):
        return ImageStat.Stat(self._image.convert("L")).mean[0] / 255

    def to_jpeg(self, side):
        image, file = self._image.copy(), io.BytesIO()
        image.thumbnail((side, side), Image.Resampling.LANCZOS)
        image.save(file, "JPEG", quality=85)
        return file.getvalue()
