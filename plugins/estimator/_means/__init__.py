"""Mean outcomes from weights, from an outcome model, or from both."""
