"""Measures the noise, and chooses models and their parameters from it."""
