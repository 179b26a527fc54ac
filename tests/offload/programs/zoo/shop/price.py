RATE = 3


def price(amount):
    return amount * RATE
