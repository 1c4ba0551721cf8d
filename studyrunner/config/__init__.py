"""From a command line to a plan of checked jobs."""
