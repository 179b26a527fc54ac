"""`peerctl check`."""
