"""The plugin's bounds, named subject first and unit last, with their reasons."""

KIB = 1024
MIB = 1024 * KIB

# Planning

# Up to here a search of every split takes less time than loading the solver.
SEARCH_UNITS = 20
# Sums of such figures stay far below what floats and the solver treat as infinite.
FIGURE_MOST = 1e18

# Profiling

# Containers kept alive to see whether they change. The oldest is checked and let go.
WATCHED_CONTAINERS = 1024

# Running

# One tuple of a long message. Each is acknowledged, so a daemon holds one at a time.
CHUNK_BYTES = 1 * MIB
MESSAGE_BYTES = 1024 * MIB
# A message that nobody takes is removed after this long.
MESSAGE_SECONDS = 3600.0
# How often a side that waits asks whether the other is still there.
PRESENCE_SECONDS = 0.5
# The longest that a side may be out of reach. Well inside a message's life.
PATIENCE_SECONDS = 600.0
# Objects behind references, and again as many containers that both sides hold.
SESSION_OBJECTS = 1024 * 1024
# Unfinished calls that one side is answering: as deep as Python itself would go.
NESTED_CALLS = 1000
# What the server prints travels with its next message, unless there is this much or it is this old.
OUTPUT_BYTES = 64 * KIB
OUTPUT_SECONDS = 0.2
# The innermost frames that an exception carries, and the last line whose text is kept.
TRACEBACK_FRAMES = 200
TRACEBACK_LINES = 100_000
