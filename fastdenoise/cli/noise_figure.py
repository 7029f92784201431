"""Draws the picture of `inspect`: a part of an image, its result, its noise and its error."""

from typing import Any

import numpy as np

from fastdenoise.cli import figures
from fastdenoise.common import notices
from fastdenoise.core.source import Source
from fastdenoise.noise import periodogram
from fastdenoise.run import reference, region
from fastdenoise.run.plan import Plan

# The part that is shown has this many pixels a side, unless a region is given; and at most so many.
USUAL_SIDE, LONGEST_SIDE = 512, 2048
# A cell of the noise's map has this many pixels a side.
CELL = 16
# The margin around each picture and the height of the plots, in dots, and the least width of both.
MARGIN, PLOTS, LEAST_WIDTH = 40, 380, 330
# The noise is plotted at this many levels of brightness.
BINS = 12


def _box(source: Source, given: list[slice] | None) -> tuple[slice, ...]:
    """Return the part of one plane to show. The `given` spans are for the last axes."""
    layout = source.layout
    plane = sorted(layout.space[axis] for axis in layout.order[-2:])
    others = [axis for axis in range(len(layout.shape)) if axis != layout.channel]
    if len(given := given or []) > len(others):
        raise ValueError(f"--region names {len(given)} axes, but there are {len(others)}")
    spans, box = dict(zip(reversed(others), reversed(given), strict=False)), []
    for axis, size in enumerate(layout.shape):
        if not (span := range(size)[spans.get(axis, slice(None))]):
            raise ValueError(f"--region holds no pixel of the image, whose shape is {layout.shape}")
        most = (LONGEST_SIDE if axis in spans else USUAL_SIDE) if axis in plane else 1
        if axis in plane and axis in spans and len(span) > most:
            raise ValueError(f"--region may be at most {most} pixels wide")
        side = size if axis == layout.channel else min(len(span), most)
        box.append(slice(first := span.start + (len(span) - side) // 2, first + side))
    return tuple(box)


def _views(source: Source, plan: Plan, box: tuple[slice, ...]) -> list[np.ndarray]:
    """Return the input, the result and its error as (channel, y, x). The error may be all NaN."""
    layout = source.layout
    with notices.silenced():
        each = [source.read(box), region.solve(source, plan.model, box, False).image]
        source.by_product = "uncertainty"
        has_map = reference.refusal(source, plan.recipe) is None
        each.append(region.solve(source, "auto", box, False).image if has_map else each[1] * np.nan)
    plane = sorted(layout.space[axis] for axis in layout.order[-2:])
    sides = ([1] + [box[axis].stop - box[axis].start for axis in plane])[-2:]
    filled = (np.ma.filled(np.real(one).astype(float), np.nan)[..., None] for one in each)
    channel = -1 if layout.channel is None else layout.channel
    return [np.moveaxis(one, channel, 0).reshape(-1, *sides) for one in filled]


def _pictures(views: dict[str, tuple[np.ndarray, str, float, float]]) -> tuple[Any, list[Any]]:
    """Return a figure that shows the views at full size or larger, and three empty plots."""
    shape = next(iter(views.values()))[0].shape
    height, width = np.multiply(shape, max(1, USUAL_SIDE // max(shape)))
    step, row = max(width, LEAST_WIDTH) + MARGIN, height + MARGIN
    size = np.array([len(views) * step + MARGIN, row + PLOTS + MARGIN])
    figure = figures.new(size[0] / figures.DPI, size[1] / figures.DPI, None)
    for place, (title, (image, colours, low, high)) in enumerate(views.items()):
        axes = figure.add_axes(
            [MARGIN + place * step, PLOTS + MARGIN, width, height] / np.tile(size, 2)
        )
        axes.imshow(image, colours, vmin=low, vmax=high, interpolation="nearest")
        axes.set_title(title, fontsize=10), axes.set_axis_off()
    below = {"left": 0.05, "right": 0.97, "bottom": 55 / size[1], "top": (PLOTS - 15) / size[1]}
    return figure, figure.subplots(1, 3, gridspec_kw=below | {"wspace": 0.25})


def _by_brightness(axes: Any, clean: np.ndarray, removed: np.ndarray) -> None:
    """Plot the removed noise's standard deviation against brightness, for up to 8 channels."""
    for channel, (light, noise) in enumerate(zip(clean[:8], removed, strict=False)):
        known = np.isfinite(noise)
        order = np.argsort(light[known])
        parts = np.array_split(np.c_[light[known], noise[known]][order], BINS)
        points = [(part[:, 0].mean(), part[:, 1].std()) for part in parts if len(part)]
        axes.plot(*np.transpose(points), "o-", label=f"channel {channel}")
    axes.set(title="Noise against brightness", xlabel="brightness", ylabel="standard deviation")
    axes.set_ylim(0, 1.2 * axes.get_ylim()[1])
    if len(clean) > 1:
        axes.legend()


def _level_map(removed: np.ndarray) -> np.ndarray:
    """Return the RMS of the removed noise in each cell."""
    squares, cell = np.nan_to_num(removed * removed).mean(0), min(CELL, *removed.shape[1:])
    height, width = (size // cell for size in squares.shape)
    cells = squares[: height * cell, : width * cell].reshape(height, cell, width, cell)
    return np.asarray(np.sqrt(cells.mean((1, 3))))


def draw(source: Source, plan: Plan, given: list[slice] | None, path: str) -> None:
    before, after, error = _views(source, plan, _box(source, given))
    removed, (low, high) = before - after, np.nanpercentile(before[0], [0.5, 99.5])
    reach, has_map = 3 * float(np.nanstd(removed[0])) or 1.0, np.isfinite(error).any()
    most = float(np.nanpercentile(error[0], 99.9)) if has_map else 1.0
    title = f"Expected error, from 0 to {most:.3g}" if has_map else "This model has no error map"
    figure, plots = _pictures(
        {
            "Input": (before[0], "gray", low, high),
            "Result": (after[0], "gray", low, high),
            "What would be removed": (removed[0], "gray", -reach, reach),
            title: (error[0], "magma", 0, most),
        }
    )
    _by_brightness(plots[0], after, removed)
    with np.errstate(all="ignore"):
        power = np.fft.fftshift(periodogram.power(removed[:1])[0], 0)
    shown = plots[1].imshow(
        10 * np.log10(power / power.mean()),
        extent=(0, 0.5, 0.5, -0.5),
        aspect=0.5,
        vmin=-12,
        vmax=12,
    )
    plots[1].set(
        title="The noise's spectrum; flat for white noise",
        xlabel="cycles a pixel along x",
        ylabel="along y",
    )
    figure.colorbar(shown, label="dB")
    figure.colorbar(plots[2].imshow(_level_map(removed), vmin=0), label="standard deviation")
    plots[2].set(title="The noise's level by place", xticks=[], yticks=[])
    figures.save(figure, path)
