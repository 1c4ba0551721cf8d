"""Writing results and reading them back, with what they were made from."""
