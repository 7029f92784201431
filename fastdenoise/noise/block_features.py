"""What each block of a sample shows of the noise: its spectrum, brightness and evenness.

Every figure is relative to the sample's own detail, so none depends on scale or offset.
"""

import functools
from typing import NamedTuple

import numpy as np

from fastdenoise.kernels import block_sums
from fastdenoise.kernels.block_sums import BRIGHT, ENERGY, FINE, PIXELS, REST, ROOTS, TIES
from fastdenoise.noise import bands, periodogram
from fastdenoise.noise.periodogram import ZONES
from fastdenoise.noise.quick import quantile, times

SIDE, SMALL_SIDE, MOST = 16, 8, 1280
KNOTS = len(bands.BINS) - 1
# A block with less than this share of a busy block's detail is padding, even if resampled.
SILENT = 1e-5
# Of a busy block's noise: a pixel this near to the padding's value lies in its ripples.
RIPPLE = 0.015
# Such ripples have less than this share of the subject's brightness, and of its detail.
COPY = 0.4
# A block with more than this share of missing pixels is left out.
HOLEY = 0.04
WITNESSES = ("frames", "slices", "channels")
# The features of one plane, of which the first `LOGS` are logarithms of energies; and of a sample.
FEATURES, LOGS = ZONES + 18, ZONES + 6
OVERALL = 3 * ZONES + 2 * KNOTS + len(WITNESSES) + 5


class Witness(NamedTuple):
    """Other pictures of the same scene, as (image, y, x), each the mean of some `neighbours`."""

    kind: str
    images: np.ndarray
    neighbours: int = 1


class Blocks(NamedTuple):
    """`values` is (block, plane, y, x), less the `means` of the first plane and in units of
    `scale`. A witness is its last plane. `detail` is the first plane's mean energy, its lowest
    frequencies aside. `kept` marks the blocks on a grid of (image, row, column), whose cells lie
    `step` pixels apart.
    """

    values: np.ndarray
    means: np.ndarray
    detail: np.ndarray
    scale: float
    kept: np.ndarray
    step: int
    silent: float
    spectrum: np.ndarray
    witness: Witness | None

    @property
    def places(self) -> np.ndarray:
        """The image of each block, and the y and x of its middle."""
        middle = np.array([0, 0.5, 0.5]) * self.values.shape[-1]
        return np.asarray(np.argwhere(self.kept) * (1, self.step, self.step) + middle)


class BlockFeatures(NamedTuple):
    """`features` is (block, feature): the first plane's, the witness's, and any chromas'.

    `shares` is each block's weight at each of the `knots` of brightness, and `overall` describes
    the whole sample. `unit` is the level of detail that all are relative to.
    """

    features: np.ndarray
    shares: np.ndarray
    overall: np.ndarray
    knots: np.ndarray
    unit: float

    @property
    def sparse(self) -> bool:
        """Whether many pixels equal their neighbours, in more blocks than a padding's rim has."""
        return quantile(self.features[:, FEATURES - 1], 0.7) > 1


def _mended(blocks: np.ndarray) -> np.ndarray:
    """In a block with few holes, each takes a neighbour's value."""
    holes = ~np.isfinite(blocks)
    blocks = np.where(holes, np.nan, blocks)
    few = holes.mean(axis=(1, 2, 3), keepdims=True) < HOLEY
    for axis in (3, 2):
        pairs = np.take(blocks, np.arange(blocks.shape[axis]) ^ 1, axis)
        blocks = np.where(np.isnan(blocks) & few, pairs, blocks)
    return blocks


def _inside_padding(pixels: np.ndarray, heard: np.ndarray, detail: np.ndarray) -> np.ndarray:
    """The `heard` blocks less those on a padding's rim, or in the ripples that resampling left."""
    heights = abs(pixels - np.median(pixels[~heard].mean(axis=(1, 2))))
    quiet = heights < RIPPLE * np.quantile(detail, 0.9) ** 0.5
    # Between slices a whole block can be one ripple: a faint copy of the subject.
    faint = heights.mean(axis=(1, 2)) < COPY * np.quantile(heights.mean(axis=(1, 2)), 0.9)
    inner = (
        heard
        & (quiet.mean(axis=(1, 2)) < 0.1)
        & ~(faint & (detail < COPY * np.quantile(detail, 0.9)))
    )
    rim = quiet[heard & ~inner]
    # Among counts and in clipped noise the zeros are data, and are scattered.
    scattered = rim.size and np.diff(rim).mean() > min(rim.mean(), 1 - rim.mean()) / 2
    return heard if scattered or inner.sum() < 6 else inner


def cut(planes: np.ndarray, witness: Witness | None = None) -> Blocks | None:
    """The blocks of (image, plane, y, x) that have detail and no gaps; None if there are none."""
    if (least := min(planes.shape[2:])) < SMALL_SIDE:
        return None
    side = SIDE if least >= SIDE else SMALL_SIDE
    # In a small sample the blocks overlap.
    step = side if planes[:, 0].size >= 2**14 else side // 2
    both = planes if witness is None else np.concatenate([planes, witness.images[:, None]], axis=1)
    windows = np.lib.stride_tricks.sliding_window_view(both, (side, side), (2, 3))
    windows = np.moveaxis(windows[:, :, ::step, ::step], 1, 3)
    kept, every = np.zeros(windows.shape[:3], bool), -(-windows[..., 0, 0, 0].size // MOST)
    values = windows[::every].reshape(-1, *windows.shape[3:])
    with np.errstate(all="ignore"):
        whole = np.isfinite(means := values.mean((2, 3), dtype=float)).all(1)
        if not whole.all():
            values = _mended(values)
            whole = np.isfinite(means := values.mean((2, 3), dtype=float)).all(1)
            values, means = values[whole], means[whole]
        values = values - means.astype(values.dtype)[..., None, None]
        if not (sizes := np.sort(abs(values[:, 0]).max((1, 2)))).any():
            return None
        scale = float(sizes[-1 - np.count_nonzero(sizes) // 10])
        # A stray huge value must not overflow float32 in its fourth power.
        values /= scale
        values = np.clip(values, -1e3, 1e3, out=values).astype(np.float32, copy=False)
    sums = block_sums.of(values[:, 0], 1, _matrices(side).groups)[0]
    fine, detail = times(sums.reshape(len(sums), -1), _matrices(side).details).T
    if not (heard := fine > max(SILENT * quantile(fine, 0.9), 1e-10)).any():
        return None
    if (silent := float(1 - heard.mean())) > 0.03:
        pixels = values[:, 0] + (means[:, :1, None] - means[0, 0]) / scale
        heard = _inside_padding(pixels, heard, fine)
    taken = whole.copy()
    taken[whole] = heard
    kept[::every] = taken.reshape(kept[::every].shape)
    # A rim that crosses the slices leaves its ripples in the blocks above and below it.
    inner = kept & np.roll(kept, 1, 0) & np.roll(kept, -1, 0)
    if silent > 0.03 and witness and witness.kind == "slices" and inner.sum() >= 6:
        kept, heard = inner, inner[::every].ravel()[whole]
    used, spectrum = slice(None) if heard.all() else heard, periodogram.described(planes[:, 0])
    each = values[used], means[used, 0], detail[used]
    return Blocks(*each, scale, kept, step, silent, spectrum, witness)


class _Matrices(NamedTuple):
    """The linear maps for blocks of one side.

    From the pixels to some of their `guide`; from the frequencies along one axis to their `zones`,
    which `groups` numbers; and from `block_sums` to the `means` that they stand for, and to the two
    measures of `details`.
    """

    guide: np.ndarray
    zones: np.ndarray
    means: np.ndarray
    details: np.ndarray
    groups: np.ndarray


@functools.cache
def _matrices(side: int) -> _Matrices:
    guide = bands.guide(np.eye(side * side).reshape(-1, side, side))[:, 1::2, 1::2]
    along, half = periodogram.pooling(np.arange(side) / side), side // 2
    details = np.zeros((ENERGY + along.shape[1], side, 2))
    details[FINE:ROOTS, :-1, 0] = 4 / (side - 1) ** 2
    details[ENERGY + 1 :, :, 1] = np.outer(along.max(0)[1:] / 4, along[:, 1:].mean(1))
    # Each mean's row, its columns, and how many rows of pixels went into it.
    parts = [
        *((FINE + y, x * half, side - 1 if x else half, half - y) for y, x in np.ndindex(2, 2)),
        *((ROOTS + y, x * half, (x + 1) * half, half) for y, x in np.ndindex(2, 2)),
        *((row, 0, side - 2, side - 2) for row in range(REST, PIXELS)),
        *((row, 0, side, side) for row in range(PIXELS, BRIGHT)),
        (BRIGHT, 0, side - 2, side - 2),
        (TIES, 0, side - 1, side),
    ]
    means = np.zeros((ENERGY, side, len(parts)))
    for index, (row, first, end, rows) in enumerate(parts):
        means[row, first:end, index] = 1 / (rows * (end - first))
    return _Matrices(
        guide.reshape(side**2, -1).astype("f4"),
        along,
        means.reshape(-1, len(parts)).astype("f4"),
        details.reshape(-1, 2).astype("f4"),
        along.argmax(1),
    )


def _knots(guide: np.ndarray, unit: float) -> np.ndarray:
    ordered = np.sort(guide, axis=None)
    ordered = ordered.repeat(-(-64 // ordered.size))
    starts = (bands.BINS * ordered.size).astype(int)
    means = np.add.reduceat(ordered, starts[:-1]) / (starts[1:] - starts[:-1])
    # Counts are often tied, and the knots must differ.
    return np.asarray(means + 0.01 * unit * np.arange(KNOTS))


def _shares(guide: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Each value of a block's `guide` is shared between the two knots around it."""
    place = np.interp(guide, knots, np.arange(KNOTS))
    below, size = np.minimum(place.astype(int), KNOTS - 2), len(guide) * KNOTS
    slots, above = (below + np.arange(0, size, KNOTS)[:, None]).ravel(), (place - below).ravel()
    shares = np.bincount(slots, 1 - above, size) + np.bincount(slots + 1, above, size)
    return np.asarray(shares.reshape(-1, KNOTS) / guide.shape[1], np.float32)


def _pooled(energies: np.ndarray) -> np.ndarray:
    """(..., y, x) of cosine frequencies as (..., zone)."""
    zones = _matrices(energies.shape[-1]).zones
    return np.asarray(zones.T @ times(energies, zones)).reshape(*energies.shape[:-2], ZONES)


def _log(energies: np.ndarray) -> np.ndarray:
    return np.asarray(np.log(energies + np.float32(1e-4)) / np.float32(3))


def _moments(means: np.ndarray) -> list[np.ndarray]:
    """Skew, kurtosis and mean size, each about 0 for normal values."""
    squares, cubes, fourths, sizes = means
    power = squares + 1e-4
    return [
        np.arcsinh(cubes / power / np.sqrt(power)),
        np.log(fourths / power / power / 3 + 0.1),
        4 * (sizes / np.sqrt(power) - 0.8),
    ]


def _among_neighbours(logs: np.ndarray, kept: np.ndarray) -> list[np.ndarray]:
    """For (block, plane): the least and the mean around each block and in its image, less its own.

    Texture comes and goes from block to block, and the noise's level changes slowly.
    """
    grid = np.full((*kept.shape, logs.shape[1]), np.nan, np.float32)
    grid[kept] = logs
    image, *place = np.nonzero(kept)
    steps = np.arange(-1, 2)[:, None]
    rows, columns = (
        np.clip(at + steps, 0, n - 1) for at, n in zip(place, kept.shape[1:], strict=True)
    )
    near = grid[image, rows[:, None], columns].reshape(9, *logs.shape)
    whole, each = grid.reshape(len(grid), -1, logs.shape[1]).swapaxes(0, 1), []
    for values, own in ((near, ...), (whole, image)):
        known = values == values
        mean = np.where(known, values, 0).sum(0)[own] / known.sum(0)[own]
        each += [np.fmin.reduce(values)[own], mean]
    return [2 * (one - logs) for one in each]


def _of_planes(sums: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """(block, plane, feature), from what `block_sums` gives."""
    sums[:, :, ROOTS:REST] = np.log(sums[:, :, ROOTS:REST])
    matrices = _matrices(sums.shape[-1])
    zones = times(sums[:, :, ENERGY:], matrices.zones) * matrices.zones.max(0)[:, None]
    means = times(sums[:, :, :ENERGY].reshape(*sums.shape[:2], -1), matrices.means)
    means = np.ascontiguousarray(means.transpose(2, 0, 1))
    corners, logs, rest, pixels = means[:16].reshape(4, 4, *sums.shape[:2])
    bright, ties, power = *means[16:], pixels[0] + 1e-4
    columns = [
        _log(corners.min(0)),
        _log(corners.max(0)),
        # Few coefficients hold a pattern, and their geometric mean is low.
        *logs * (4 / 3),
        # Counts and speckle are skewed, and edges have long tails.
        *_moments(rest),
        *_moments(pixels),
        np.arcsinh(bright / power / np.sqrt(power)),
        *_among_neighbours(_log(corners.mean(0)), kept),
        2 * ties,
    ]
    others = np.array(columns, np.float32).transpose(1, 2, 0)
    return np.concatenate([_log(zones.reshape(*sums.shape[:2], ZONES)), others], axis=2)


def _unshared(own: np.ndarray, other: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """By zone: each block's energy that a witness does not explain, and their correlation."""
    aa, ab, bb = _pooled(own * own), _pooled(own * other), _pooled(other * other)
    # Loud blocks must not decide alone.
    weights = 1 / (aa.mean(1, keepdims=True) + bb.mean(1, keepdims=True) + 1e-4)
    a, both, b = ((weights * one).sum(0) + np.float32(1e-12) for one in (aa, ab, bb))
    slope, correlation = both / b, both / np.sqrt(a) / np.sqrt(b)
    rest = np.maximum(aa - 2 * slope * ab + slope * slope * bb, 0) / (1 + correlation**2 / count)
    return _log(rest), correlation


def describe(blocks: Blocks, field: np.ndarray | None = None) -> BlockFeatures:
    """`field` is a factor on the noise's level for each block, which is divided out."""
    witness, values, side = blocks.witness, blocks.values, blocks.values.shape[-1]
    planes, factors = values.shape[1] - bool(witness), np.ones(1) if field is None else field
    guide = times(values[:, 0].reshape(len(values), -1), _matrices(side).guide)
    guide, detail = (
        guide * np.float64(blocks.scale) + blocks.means[:, None],
        blocks.detail / factors**2,
    )
    level = max(quantile(detail, 0.25), 1e-10) ** 0.5
    sums, waves = block_sums.of(values, 1 / (level * factors[:, None]), _matrices(side).groups)
    own, unit = _of_planes(sums[:, :planes], blocks.kept), level * blocks.scale
    rest, correlation = np.zeros((len(own), ZONES), np.float32), np.zeros(ZONES)
    if witness:
        rest, correlation = _unshared(waves[:, 0], waves[:, -1], witness.neighbours)
        rest -= own[:, 0, :ZONES]
    knots = _knots(guide, unit)
    reach = (knots[1:] - knots[0]) / unit
    overall = np.r_[
        correlation,
        blocks.spectrum,
        np.arcsinh(reach) / 2,
        reach[:-1] / reach[-1],
        np.arcsinh(4 * side / blocks.step / len(own) ** 0.5),
        [bool(witness and witness.kind == kind) for kind in WITNESSES],
        side < SIDE,
        planes > 1,
        blocks.silent,
        abs(correlation).mean(),
        np.log(detail.mean() / level**2 + 1) / 3,
    ]
    features = np.hstack([own[:, 0], rest, own[:, 1:].reshape(len(own), -1)])
    return BlockFeatures(features, _shares(guide, knots), overall.astype(np.float32), knots, unit)
