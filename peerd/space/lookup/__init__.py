"""`find`: lookups across a group of hosts."""
