"""The probabilities of treatments under a design or a counterfactual, and the weights that compare the two."""
