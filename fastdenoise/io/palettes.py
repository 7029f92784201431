"""Tells a palette of classes from a picture's reduced colours."""

import numpy as np

MOST_CLASSES = 64
# Of neighbouring pixels: a map's regions are flat, and a noisy picture's are not.
LEAST_EQUAL = 0.75


def are_classes(indices: np.ndarray) -> bool:
    """For the palette's indices, or one number for each colour, as (..., y, x)."""
    rows = indices.reshape(-1, indices.shape[-1])
    rows = rows[:: rows.size // 2**20 + 1]
    flat = rows.shape[1] > 1 and np.mean(rows[:, 1:] == rows[:, :-1]) >= LEAST_EQUAL
    return bool(flat and len(np.unique(rows)) <= MOST_CLASSES)
