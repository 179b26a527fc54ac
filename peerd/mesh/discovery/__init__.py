"""Finding the addresses of other hosts."""
