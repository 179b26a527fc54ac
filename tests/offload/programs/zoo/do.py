"""Runs its argument."""

import sys

import far  # noqa: F401

exec(sys.argv[1])
