"""File formats: every reader gives the same table of cells."""
