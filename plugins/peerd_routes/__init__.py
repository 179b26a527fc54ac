"""Check and track timed routes and hand-overs."""
