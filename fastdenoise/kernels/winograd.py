"""Convolves by Winograd's minimal filtering F(4×4, 3×3): 36 products for 16 pixels, not 144.

A 6×6 square d of the input and the 3×3 taps g give a 4×4 square of the output:

    Y = Aᵀ·[Σ (G·g·Gᵀ) ⊙ (Bᵀ·d·B)]·A

The sum is over the input channels. G and Bᵀ evaluate at the points 0, ±1, ±2 and ∞, and Aᵀ
interpolates back. See Lavin and Gray, "Fast Algorithms for Convolutional Neural Networks" (2016),
arXiv:1509.09308.
"""

from collections.abc import Callable, Iterator

import numpy as np

from fastdenoise.kernels.engine.lanes import Lanes
from fastdenoise.kernels.engine.registers import FLOAT, GROUP, PIXELS

# A square of output is SIDE pixels a side, and takes a product at each of POINTS points.
SIDE, POINTS = 4, 36
# A run of this many squares is multiplied at once, so that the taps are read once for them all.
RUN = 2 * PIXELS
# A network has at most this many channels.
WIDEST = 128
# A run's values at one point take this many bytes. As a constant it needs no register, and its
# spare cache line keeps the points in different cache sets.
POINT_BYTES = (RUN * WIDEST + GROUP) * FLOAT
# This is the matrix G, and TAPS applies it along both axes.
_TAPS = np.array([(6, 0, 0), (-4, -4, -4), (-4, 4, -4), (1, 2, 4), (1, -2, 4), (0, 0, 24)]) / 24
TAPS = np.kron(_TAPS, _TAPS)


def evaluated(taps: np.ndarray) -> np.ndarray:
    """Return G·g·Gᵀ as (point, in, out), for taps g of shape (3, 3, in, out)."""
    return np.einsum("pt,tn->pn", TAPS, taps.reshape(9, -1)).reshape(POINTS, *taps.shape[2:])


def evaluate(d: list[Lanes]) -> list[Lanes]:
    """Return Bᵀ·d for six values along one axis."""
    near, far = d[4] - 4 * d[2], d[3] - 4 * d[1]
    even, odd = d[4] - d[2], d[3] - d[1]
    return [
        even - 4 * (d[2] - d[0]),
        near + far,
        near - far,
        even + 2 * odd,
        even - 2 * odd,
        (d[5] - d[3]) - 4 * odd,
    ]


def interpolate(m: list[Lanes]) -> list[Lanes]:
    """Return Aᵀ·m for six products along one axis."""
    ones, twos = m[1] + m[2], m[3] + m[4]
    odd_ones, odd_twos = m[1] - m[2], m[3] - m[4]
    return [
        m[0] + ones + twos,
        odd_ones + 2 * odd_twos,
        ones + 4 * twos,
        odd_ones + 8 * odd_twos + m[5],
    ]


def both_ways(
    formula: Callable[[list[Lanes]], list[Lanes]], value: Callable[[int, int], Lanes], side: int = 6
) -> Iterator[tuple[int, int, Lanes]]:
    """Apply `formula` along both axes of the square `value(y, x)`, and yield (y, x, result)."""
    columns = [formula([value(y, x) for y in range(side)]) for x in range(side)]
    for y, row in enumerate(zip(*columns, strict=True)):
        for x, result in enumerate(formula(list(row))):
            yield y, x, result


def point(y: int, x: int) -> int:
    """Return the bytes from a square's value at the first point to that at the point (y, x)."""
    return (6 * y + x) * POINT_BYTES
