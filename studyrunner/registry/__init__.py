"""How plugins are found: their files, their names and their options."""
