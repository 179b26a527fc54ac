"""Choosing the side of each module."""
