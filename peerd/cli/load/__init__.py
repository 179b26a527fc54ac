"""Reading tuples from standard input, for `peerctl out --stdin`."""
