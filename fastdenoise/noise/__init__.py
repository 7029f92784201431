"""Measuring noise: its level, its growth with brightness, its correlation, and impulses."""
