"""The built-in plugins: one method a file. Files that start with an underscore hold what they share."""
