"""What clients talk to: the op table, sessions and framings."""
