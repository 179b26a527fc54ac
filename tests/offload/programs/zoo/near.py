"""Stays on the device."""

import far

NAME = "near"


class Listener:
    def __init__(self):
        self.heard = []

    def hear(self, word):
        self.heard.append(word)
        return len(self.heard)


class Cancelled(Exception):
    pass


def count_down(n):
    return 0 if n == 0 else 1 + far.count_down(n - 1)
