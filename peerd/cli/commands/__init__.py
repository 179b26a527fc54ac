"""A file or folder for each command. `command_table` lists them."""
