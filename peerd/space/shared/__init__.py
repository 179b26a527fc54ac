"""Shared tuples: the latest value of each name, on every member of a group. docs/shared.md has the design."""
