"""Develops a photo: python main.py PHOTO FOLDER [STEP...]

The steps are denoise, contrast, sharpen, vignette and blur=RADIUS.
"""

import sys
from pathlib import Path

import caption
import recipe
import studio


def main(photo, folder, *words):
    steps = recipe.parse(words or ("denoise", "contrast", "sharpen", "vignette"))
    picture = studio.develop(Path(photo).read_bytes(), steps, on_step=lambda name: print("done:", name))
    Path(folder).mkdir(exist_ok=True)
    for name, side in recipe.SIZES.items():
        data = picture.to_jpeg(side)
        Path(folder, f"{name}.jpg").write_bytes(data)
        print(caption.for_file(name, data))
    print(caption.for_picture(picture))


if len(sys.argv) < 3:
    sys.exit(__doc__)
try:
    main(*sys.argv[1:])
except (recipe.BadStep, OSError) as error:
    sys.exit(f"main.py: {error}")
