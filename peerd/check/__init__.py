"""The checker behind `peerctl check`: one search, and a front end for each kind of model."""
