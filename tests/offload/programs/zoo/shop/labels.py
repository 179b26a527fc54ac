from .price import RATE


def label(amount):
    return f"{amount} at {RATE}"
