"""Makes a picture to try the example on: python make_photo.py PHOTO [WIDTH]"""

import random
import sys

from PIL import Image

width = int(sys.argv[2]) if len(sys.argv) > 2 else 3200
size = (width, width * 3 // 4)
shapes = Image.effect_mandelbrot((800, 600), (-0.9, 0.0, -0.5, 0.3), 60).resize(size)
grain = Image.frombytes("L", size, random.Random(0).randbytes(size[0] * size[1]))
sky = Image.linear_gradient("L").resize(size)
Image.merge("RGB", (shapes, Image.blend(sky, grain, 0.1), Image.blend(shapes, sky, 0.6))).save(sys.argv[1])
