"""What columns mean: from a table to checked units."""
