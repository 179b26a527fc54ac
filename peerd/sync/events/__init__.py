"""How a coordinator finds and commits events."""
