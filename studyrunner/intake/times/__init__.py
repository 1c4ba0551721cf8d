"""When and how each unit's follow-up ended."""
