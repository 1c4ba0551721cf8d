"""A column's cells as numbers, dates, labels, yes or no, or missing."""
