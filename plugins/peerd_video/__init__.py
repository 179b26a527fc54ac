"""Video conferences with one speaker at a time."""
