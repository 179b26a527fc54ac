"""Takes a picture through its steps."""

import filters
from picture import Picture


def develop(data, steps, on_step):
    picture = Picture(data)
    for name, amount in steps:
        picture.apply(getattr(filters, name), amount)
        on_step(name)
    return picture
