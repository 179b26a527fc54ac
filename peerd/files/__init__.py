"""Files that are named by their hash, live on disk, and move with the tuples that refer to them."""
