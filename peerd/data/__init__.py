"""Values, patterns, guards and their encodings."""
