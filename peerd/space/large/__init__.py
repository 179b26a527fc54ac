"""Large values, which cross in pieces ahead of their message, and go on from where a lost link left them."""
