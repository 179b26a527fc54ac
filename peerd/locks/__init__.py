"""Locks that outlive any one host."""
