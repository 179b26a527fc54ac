"""Split a Python program between a small device and a stronger host."""
