"""Barriers, pipes and rooms, which clients build from rendezvous. docs/rooms.md describes them."""
