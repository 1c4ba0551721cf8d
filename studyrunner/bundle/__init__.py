"""One zip of a finished study, for somebody else to read and run again."""
