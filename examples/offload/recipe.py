"""What to do to a picture."""

SIZES = {"large": 1600, "small": 320}
STEPS = ("denoise", "contrast", "sharpen", "vignette", "blur")


class BadStep(ValueError):
    pass


def parse(words):
    steps = []
    for word in words:
        name, _, amount = word.partition("=")
        if name not in STEPS or (amount and not amount.isdecimal()):
            raise BadStep(f"cannot do {word!r}; the steps are {', '.join(STEPS)}")
        steps.append((name, int(amount or 2)))
    return steps
