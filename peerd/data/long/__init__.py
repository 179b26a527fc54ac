"""Values too long to handle in one turn of the loop.

The work is written as generators that yield after a few milliseconds at most. Each cuts a long list or map
into runs of short items, and gives those to the ordinary codec or check.
"""
