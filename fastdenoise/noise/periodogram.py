"""Power spectra that can show peaks. Noise has none, and a lattice is little else."""

import functools
from typing import Literal

import numpy as np

TILE, MOST_PIXELS = 64, 2**16
# Frequencies are pooled into zones between these shares of the highest one, along each axis.
EDGES = np.array([0, 1, 2, 4, 6, 8]) / 8
ZONES = (len(EDGES) - 1) ** 2
# For an image with its axes exchanged.
TRANSPOSED = np.arange(ZONES).reshape(len(EDGES) - 1, -1).T.ravel()
# A peak has this many times the power of the frequencies around it.
PEAK = 12


def pooling(frequencies: np.ndarray) -> np.ndarray:
    """The matrix that averages `frequencies`, from 0 to 1, over each zone of one axis."""
    inside = np.eye(len(EDGES) - 1)[np.searchsorted(EDGES[1:-1], frequencies, "right")]
    return np.asarray(inside / inside.sum(0), np.float32)


@functools.cache
def _window(side: int) -> np.ndarray:
    taper = np.hanning(side + 2)[1:-1].astype(np.float32)
    return np.outer(taper, taper)


def power(planes: np.ndarray) -> tuple[np.ndarray, int]:
    """Of (plane, y, x): the mean over some square tiles, and their number.

    Each tile counts alike, however loud. White noise gives about 1 at every frequency.
    """
    side = min(TILE, *planes.shape[1:])
    windows = np.lib.stride_tricks.sliding_window_view(planes, (side, side), (1, 2))
    windows = windows[:, ::side, ::side]
    total = int(np.prod(windows.shape[:3]))
    chosen = np.linspace(0, total - 1, min(total, MOST_PIXELS // side**2, 64)).astype(int)
    tiles = windows[np.unravel_index(chosen, windows.shape[:3])]
    with np.errstate(all="ignore"):
        if not (whole := np.isfinite(means := tiles.mean((1, 2), dtype=float)).all()):
            tiles[~(known := np.isfinite(tiles))] = 0
            means = tiles.sum((1, 2), dtype=float) / np.maximum(known.sum((1, 2)), 1)
        tiles -= means.astype(tiles.dtype)[:, None, None] * (whole or known)
        steps = abs(np.diff(tiles, axis=1)).mean((1, 2)) + abs(np.diff(tiles)).mean((1, 2))
    used = (steps > 0) & (steps < np.inf)
    tiles = (tiles[used] / steps[used, None, None]).astype(np.float32, copy=False) * _window(side)
    waves = np.fft.rfft2(tiles, (max(side, 16),) * 2)
    total_power = np.square(waves.real).sum(0) + np.square(waves.imag).sum(0)
    return total_power * (36 / side**2 / max(len(tiles), 1)) + 1e-6, len(tiles)


@functools.cache
def _zones(side: int) -> tuple[np.ndarray, np.ndarray]:
    return pooling(2 * abs(np.fft.fftfreq(side))), pooling(2 * np.fft.rfftfreq(side))


def described(planes: np.ndarray) -> np.ndarray:
    """For each zone, the logarithm of its floor, and how far its peaks lift it; then how few and
    how small the tiles were.
    """
    found, count = power(planes)
    side = len(found)
    rows, columns = _zones(side)
    floors = (rows.T @ np.log(found) @ columns).ravel()
    lifts = np.log(rows.T @ found @ columns).ravel() - floors
    return np.concatenate([floors / 3, np.arcsinh(lifts), (1 / max(count, 1), 16 / side)])


@functools.cache
def _beside(size: int, ends: Literal["wrap", "reflect"]) -> np.ndarray:
    """The matrix that averages the values three to five places away."""
    wide = np.pad(np.eye(size, dtype=np.float32), [(5, 5), (0, 0)], ends)
    return np.asarray(sum(wide[k : k + size] for k in (0, 1, 2, 8, 9, 10)) / 6)


def share_in_peaks(planes: np.ndarray) -> float:
    """Of all the power of (plane, y, x)."""
    found = power(planes)[0]
    logs = np.log(found)
    # Along the lesser direction a ridge is no peak, and a line scan's noise is a ridge.
    around = _beside(len(found), "wrap") @ logs, logs @ _beside(found.shape[1], "reflect").T
    return float(found[found > PEAK * np.exp(np.maximum(*around))].sum() / found.sum())
