"""Helpers for every layer: checks, records, warnings, extras and the machine's resources."""
