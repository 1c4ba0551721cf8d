"""The formulas, conditions and calculations that a user writes."""
