"""Columns in the roles that a study gives them, such as the treatment or the covariates."""
