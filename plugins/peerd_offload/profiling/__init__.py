"""Watching a whole program run, to learn what a split would cost."""
