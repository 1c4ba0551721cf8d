"""What a stored dataset says, whichever version wrote it."""
