"""`peerctl lock`."""
