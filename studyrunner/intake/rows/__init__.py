"""Which rows are units of the study, and the ids by which other tables name them."""
