"""`peerctl doctor`."""
