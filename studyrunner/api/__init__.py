"""What Python users call: an analysis or a sweep of a table, and saving the results."""
