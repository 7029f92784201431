"""Choosing: the model, its weight, SURE and Bayesian search."""
