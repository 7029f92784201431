"""The kinds of array that users hold, and how one is laid out for the solvers."""
