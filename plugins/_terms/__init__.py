"""The terms that the models of treatment, outcome, response and censoring can hold, and how they are chosen."""
