"""Takes representative patches, so that the cost of choosing does not grow with the image."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from fastdenoise.core.problem import Origin, Stack

# The pixels in a sample, and the fewest that alpha must leave visible for the others to be ignored.
PIXELS, FEWEST_VISIBLE = 2**18, 2**10
# A patch's side, by the number of spatial axes.
SIDES = {1: 2**14, 2: 128, 3: 32}
# How many empty patches may be passed over for each one that is wanted.
PATIENCE = 16
# A survey's patches have this side, in a plane. It sees this many frames at most.
SURVEY_SIDE, MOST_FRAMES = 32, 64
# A series' sample has about this many pixels, in at most this many places.
SERIES_PIXELS, SERIES_PLACES = 2**20, 8

# Some successive items, and a box in them.
Place = tuple[slice, tuple[slice, ...]]
# The places to read, in order, and how many of them are wanted.
Design = tuple[Iterator[Place], int]


def grid_places(items: int, space: tuple[int, ...], patch: list[int]) -> Iterator[Place]:
    """Yield every cell of a grid, in an order whose first few are always spread evenly."""
    grid = (items, *(size // side for size, side in zip(space, patch, strict=True)))
    total = math.prod(grid)
    stride = max(1, round(total * 0.6180339887))
    while math.gcd(stride, total) != 1:
        stride += 1
    for k in range(total):
        number = (total // 2 + k * stride) % total
        item, *cell = (number // math.prod(grid[a + 1 :]) % n for a, n in enumerate(grid))
        starts = (
            (2 * i + 1) * size // (2 * n) - side // 2
            for i, n, size, side in zip(cell, grid[1:], space, patch, strict=True)
        )
        box = tuple(slice(start, start + side) for start, side in zip(starts, patch, strict=True))
        yield slice(item, item + 1), box


def _patch(space: tuple[int, ...], whole: bool) -> list[int]:
    count = len(space)
    sides = [SIDES[count]] * count if count < 4 else [6] * (count - 2) + [32, 32]
    return list(space if whole else map(min, space, sides))


def scattered(items: int, space: tuple[int, ...], _axes: tuple[int, ...]) -> Design:
    """Return patches spread evenly. Stored runs know their input by these, so never change them."""
    patch = _patch(space, math.prod(space) <= PIXELS // 2)
    return grid_places(items, space, patch), max(1, PIXELS // math.prod(patch))


def paired(items: int, space: tuple[int, ...], axes: tuple[int, ...]) -> Design:
    """Return each place in two successive frames, so that one is a reference for the other."""
    if items == 1 or items * math.prod(space) <= PIXELS:
        return scattered(items, space, axes)
    patch = _patch(space, False)
    pairs = grid_places(-(-items // 2), space, patch)
    firsts = ((min(2 * pair.start, items - 2), box) for pair, box in pairs)
    places = ((slice(item + k, item + k + 1), box) for item, box in firsts for k in (0, 1))
    return places, max(2, PIXELS // math.prod(patch) // 2 * 2)


def survey(items: int, space: tuple[int, ...], axes: tuple[int, ...]) -> Design:
    """Return small patches all over the image, and the same ones in many frames."""
    sides = dict.fromkeys(axes[:-2], 1) | dict.fromkeys(axes[-2:], SURVEY_SIDE)
    patch = [min(size, sides[axis]) for axis, size in enumerate(space)]
    frames = np.linspace(0, items - 1, min(items, MOST_FRAMES)).round().astype(int).tolist()
    places = (
        (slice(item, item + 1), box) for _, box in grid_places(1, space, patch) for item in frames
    )
    return places, PIXELS // SURVEY_SIDE**2


def broad(pixels: int, side: int) -> Callable[..., Design]:
    """Return the design that takes about so many `pixels`, in patches of at most that `side`."""

    def design(items: int, space: tuple[int, ...], axes: tuple[int, ...]) -> Design:
        sides = dict.fromkeys(axes[:-2], side // 8) | dict.fromkeys(
            axes[-2:], side // (len(axes) - 1)
        )
        patch = [min(size, sides[axis]) for axis, size in enumerate(space)]
        return grid_places(items, space, patch), max(1, pixels // math.prod(patch))

    return design


def through(frames: int) -> Callable[..., Design]:
    """Return the design that takes a few places, each in all the `frames` of a series."""

    def design(items: int, space: tuple[int, ...], axes: tuple[int, ...]) -> Design:
        side = 64 if frames <= 512 else 32
        side **= max(3 - len(axes), 1)
        sides = dict.fromkeys(axes[:-2], 1) | dict.fromkeys(axes[-2:], side)
        patch = [min(size, sides[axis]) for axis, size in enumerate(space)]
        places = grid_places(items // frames, space, patch)
        runs = ((slice(run.start * frames, run.stop * frames), box) for run, box in places)
        return runs, min(max(SERIES_PIXELS // (frames * math.prod(patch)), 1), SERIES_PLACES)

    return design


def gather(
    shape: tuple[int, ...],
    axes: tuple[int, ...],
    read: Callable[[Place], Stack],
    design: Callable[..., Design] = paired,
) -> Stack:
    """Return a sample of a stack of `shape`. `read` gives one patch with its per-pixel arrays.

    Patches that are constant or mostly missing say nothing of the noise, and come last.
    """
    items, _, *space = shape
    places, wanted = design(items, tuple(space), axes)
    useful: dict[tuple[int, ...], Stack] = {}
    spare: dict[tuple[int, ...], Stack] = {}
    for place in itertools.islice(places, wanted * PATIENCE):
        patch, start = read(place), (place[0].start, *(part.start for part in place[1]))
        low, high, missing = patch.extent
        if missing < 0.95 * patch.images.size and low < high:
            useful[start] = patch
        elif len(spare) < wanted:
            spare[start] = patch
        if len(useful) == wanted:
            break
    chosen = useful or spare
    first, *_ = each = list(chosen.values())
    starts = np.repeat(list(chosen), len(first.images), axis=0)
    starts[:, 0] += np.arange(len(starts)) % len(first.images)
    origin = Origin((items, *space), starts, lambda other: gather(shape, axes, read, other))
    # Only the patches in which alpha hides something say so.
    nothing, names = np.zeros(first.images.shape, bool), {n for one in each for n in one.per_pixel}
    arrays = {n: np.concatenate([one.per_pixel.get(n, nothing) for one in each]) for n in names}
    patches = first.sample(np.concatenate([one.images for one in each]), origin)
    return dataclasses.replace(patches, per_pixel=arrays)


def of(stack: Stack) -> Stack:
    """Return patches of `stack`, or the stack itself if it is a sample already."""

    def read(place: Place) -> Stack:
        box = place[0], slice(None), *place[1]
        arrays = {name: values[box] for name, values in stack.per_pixel.items()}
        return dataclasses.replace(stack, images=stack.images[box], per_pixel=arrays)

    return stack if stack.origin else gather(stack.images.shape, stack.axes, read)


def changed(patches: Stack, change: Callable[[Stack], Stack]) -> Stack:
    """Return a sample after a `change`, which further samples from its origin undergo too."""
    new, origin = change(patches), patches.origin
    if not (origin and new.origin):
        return new
    changing = new.origin._replace(read=lambda design: change(origin.read(design)))
    return dataclasses.replace(new, origin=changing)


def visible(stack: Stack) -> Stack:
    """Return the stack with NaN where alpha hides a pixel, unless that leaves almost none."""

    def uncovered(one: Stack) -> Stack:
        hidden = one.per_pixel.get("hidden")
        if hidden is None or hidden[:, 0].size - np.count_nonzero(hidden[:, 0]) < FEWEST_VISIBLE:
            return one
        return one.holding(np.where(hidden, np.nan, one.images))

    return changed(stack, uncovered) if "hidden" in stack.per_pixel else stack


def sheet(sample: np.ndarray, pixels: int) -> tuple[np.ndarray, np.ndarray]:
    """Return about `pixels` from the patches' middles as one image, and which are clear of seams.

    They lie side by side, as long rows are quicker to solve.
    """
    count, _, *space = sample.shape
    if count == 1:
        return sample, np.ones(space, bool)
    shrink = min(1.0, (pixels / (count * math.prod(space))) ** (1 / len(space)))
    sides = [min(size, max(16, 16 * round(size * shrink / 16))) for size in space]
    middle = (slice((n - side) // 2, (n + side) // 2) for n, side in zip(space, sides, strict=True))
    parts = sample[(slice(max(1, round(1.2 * pixels / math.prod(sides)))), slice(None), *middle)]
    clear = np.ones(sides, bool)
    if margin := min(3, (sides[-1] - 1) // 4):
        clear[..., :margin] = clear[..., -margin:] = False
    return np.concatenate(list(parts), -1)[None], np.tile(clear, len(parts))
