"""From a plan to folders of results."""
