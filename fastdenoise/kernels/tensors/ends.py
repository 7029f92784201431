"""Leads from images to the network and back, as `kernels.ends` and `kernels.balance` do."""

# The manual is built with a stand-in for PyTorch, on which annotations cannot be evaluated.
from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from fastdenoise.kernels import balance
from fastdenoise.kernels.ends import CELL, FURTHEST
from fastdenoise.kernels.pointwise import THIRD
from fastdenoise.kernels.tensors.arrays import DeviceArray, upload
from fastdenoise.kernels.tensors.colour import from_opponent, to_opponent
from fastdenoise.kernels.tensors.network import Network, folded, halved, unfolded


class Scaling(NamedTuple):
    """Holds what `kernels.ends` calls `scaling`. The centre and the unit may differ by item."""

    centre: Any
    unit: Any
    floor: float
    ceiling: float


class _Float32:
    """Keeps CUDA from TF32, whose ten bits lose a noise that is a thousandth of the contrast.

    The setting belongs to the process, so only the last thread to leave puts it back.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._before = threading.Lock(), 0, ""

    @contextlib.contextmanager
    def __call__(self, device: torch.device) -> Iterator[None]:
        setting = torch.backends.cudnn.conv
        with self._lock:
            self._before = self._before if self._users else setting.fp32_precision
            self._users, setting.fp32_precision = self._users + 1, "ieee"
        casts = torch.amp.is_autocast_available(device.type)
        try:
            with torch.autocast(device.type, enabled=False) if casts else contextlib.nullcontext():
                yield
        finally:
            with self._lock:
                self._users -= 1
                setting.fp32_precision = "ieee" if self._users else self._before


full_precision = _Float32()


def padded(x: Tensor, margins: list[tuple[int, int]], mode: Any) -> Tensor:
    """Return (item, y, x, plane) with margins along y and x, by any of `np.pad`'s modes."""
    for axis, margin in enumerate(margins, 1):
        if any(margin):
            places = np.pad(np.arange(x.shape[axis]), margin, mode)
            x = x.index_select(axis, upload(places, x.device))
    return x


def halved_factors(factors: Tensor) -> Tensor:
    """Return the root mean square of each 2×2 pixels of (item, y, x, plane)."""
    margins = [(0, side % 2) for side in factors.shape[1:3]]
    # The norm has a gradient at zero, which the root of a mean lacks.
    squares = folded(padded(factors, margins, "edge")).unflatten(3, (4, -1))
    return torch.linalg.vector_norm(squares, dim=3) / 2


def _levels(planes: Tensor, curves: np.ndarray) -> Tensor:
    """Return the noise's level at half the resolution, as `layers.level` looks it up."""
    first = planes[..., :1].detach()
    guide = padded(halved(first), [(1, 1), (1, 1)], "edge")
    guide = guide[:, :-2] + 2 * guide[:, 1:-1] + guide[:, 2:]
    guide = (guide[:, :, :-2] + 2 * guide[:, :, 1:-1] + guide[:, :, 2:]) / 16
    least, *pieces = upload(curves, planes.device).to(planes.dtype).permute(1, 2, 0)
    variance = least[0].expand(*guide.shape[:3], -1)
    for start, length, slope in pieces:
        variance = variance + (guide - start).clamp(min=0).minimum(length) * slope
    if not curves[0, 0, 1]:
        # Unless the noise is sparse, a flat patch has none.
        cells = folded(first)
        top, bottom = (functional.max_pool2d((s * cells).amax(3), 3, 1, 1) for s in (1, -1))
        variance = torch.where((top == -bottom)[..., None], 0.0, variance)
    return variance.clamp(min=0).sqrt()


def _balanced(change: Tensor, level: Tensor) -> Tensor:
    """Return the correction without its smooth part, which is shared out by the noise's level."""
    items, height, width, count = change.shape
    both = torch.stack([change, level], 4)
    both = functional.pad(both, (0, 0, 0, 0, 0, -width % CELL, 0, -height % CELL))
    cells = both.reshape(items, -1, CELL, both.shape[2] // CELL, CELL, count, 2).sum((2, 4))
    rates: Any = balance.ratios(DeviceArray(cells.movedim(0, 2)))  # type: ignore[arg-type]
    rates = functional.interpolate(rates.tensor.permute(2, 3, 0, 1), None, CELL, "bilinear")
    return change - level * rates[..., CELL : CELL + height, CELL : CELL + width].movedim(1, 3)


def opponent_levels(levels: Tensor) -> Tensor:
    """Return the noise in luma and chroma, from unrelated noise in (item, colour, y, x)."""
    rows = to_opponent(torch.eye(3, dtype=levels.dtype, device=levels.device), 0)
    return torch.linalg.vector_norm(rows[..., None, None] * levels[:, None], dim=2)


def denoised(
    network: Network,
    planes: Tensor,
    scaling: Scaling,
    curves: np.ndarray,
    conditioning: Tensor,
    factors: Tensor | None = None,
    present: Tensor | None = None,
) -> Tensor:
    """Return the first of (item, y, x, plane) without its noise, or all three if they are RGB.

    `curves` give the noise's level by brightness, and `factors` multiply it at half the resolution.
    Of a volume's neighbouring slices, only those that are `present` count.
    """
    (centre, unit, floor, ceiling), count = scaling, len(curves)
    x = ((planes - centre * (THIRD if count == 3 else 1)) / unit).to(conditioning.dtype)
    x = to_opponent(x, 3) if count == 3 else x if present is None else x * present
    shown = (x[..., :1] >= floor) & (x[..., :1] <= ceiling)
    if count == 3:
        x = torch.cat([x[..., :1].clamp(floor, ceiling), torch.where(shown, x[..., 1:], 0.0)], 3)
    else:
        x = x.clamp(floor, ceiling)
    sides, stride = planes.shape[1:3], 2 ** len(network.widths)
    levels = _levels(x := padded(x, [(0, -side % stride) for side in sides], "reflect"), curves)
    if factors is not None:
        rest = [(0, levels.shape[axis] - factors.shape[axis]) for axis in (1, 2)]
        levels = levels * padded(factors, rest, "edge")
    with full_precision(x.device):
        change = network(x, levels, conditioning)[:, : sides[0], : sides[1]]
    level = unfolded(levels.repeat(1, 1, 1, 4))[:, : sides[0], : sides[1]] * shown
    change = _balanced(change.clamp(-FURTHEST * level, FURTHEST * level), level)
    change = from_opponent(change, 3) if count == 3 else change
    return planes[..., :count] + unit * change.to(planes.dtype)
