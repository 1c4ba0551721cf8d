"""Simulation studies: the same analysis on many draws of treatment, against known true values."""
