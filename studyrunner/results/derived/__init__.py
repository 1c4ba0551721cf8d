"""Further estimates from stored results: contrasts, adjustments, and differences between runs."""
