"""Draws the pictures of `compare` and `tune`."""

import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastdenoise.common import extras
from fastdenoise.io import atomic

# The zoomed crop has this many pixels a side.
ZOOM = 96
# The dots in an inch of a figure.
DPI = 110


class Panel(NamedTuple):
    title: str
    image: np.ndarray
    removed: np.ndarray | None


def new(width: float, height: float, layout: str | None = "constrained") -> Any:
    return extras.need("matplotlib.figure", "plot").Figure((width, height), DPI, layout=layout)


def save(figure: Any, path: str) -> None:
    with atomic.writing(Path(path)) as draft:
        # A library that writes the file itself may leave it short and raise nothing.
        figure.savefig(content := io.BytesIO(), dpi=DPI, format=draft.suffix[1:].lower() or None)
        with atomic.blaming(Path(path)):
            draft.write_bytes(content.getvalue())
            atomic.sync([draft])


def plane(values: np.ndarray, options: dict[str, Any]) -> np.ndarray:
    """Return the middle plane, in colour if it is RGB."""
    values, channel = np.ma.filled(values.astype(np.float32), np.nan), options["channel_axis"]
    values = values[..., None] if channel is None else np.moveaxis(values, channel, -1)
    others = [axis for axis in range(values.ndim - 1 + (channel is not None)) if axis != channel]
    while values.ndim > 3:
        batch = [i for i, axis in enumerate(others) if axis in options["batch_axes"]]
        axis = batch[0] if batch else int(np.argmin(values.shape[:-1]))
        values = values.take(values.shape[axis] // 2, axis)
        del others[axis]
    values = values[None] if values.ndim == 2 else values
    return values if options["color"] == "rgb" else values[..., 0]


def _busiest(image: np.ndarray) -> tuple[slice, slice]:
    """Return the crop with the most edges."""
    grey = np.nan_to_num(image.reshape(*image.shape[:2], -1).mean(axis=-1))
    edges = sum(abs(np.diff(grey, axis=a, prepend=grey.take([0], a))) for a in (0, 1))
    corners = [
        (y, x)
        for y in range(0, max(1, len(grey) - ZOOM), ZOOM // 2)
        for x in range(0, max(1, grey.shape[1] - ZOOM), ZOOM // 2)
    ]
    crops = [(slice(y, y + ZOOM), slice(x, x + ZOOM)) for y, x in corners]
    return max(crops, key=lambda crop: float(np.asarray(edges)[crop].sum()))


def sheet(panels: list[Panel], path: str) -> None:
    """Draw a column for each panel: the whole, a zoomed crop, and what was removed."""
    last = panels[-1]
    height = 2.6 * min(max(last.image.shape[0] / last.image.shape[1], 0.4), 1.6)
    figure = new(2.6 * len(panels), 2 * height + 3.2)
    grid = figure.subplots(3, len(panels), squeeze=False, height_ratios=[height, 2.6, height])
    low, high = np.nanpercentile(last.image, [0.1, 99.9])
    spread = 6 * max(float(np.nanstd(p.removed)) for p in panels if p.removed is not None) or 1.0
    crop = _busiest(last.image)
    for column, (title, image, removed) in zip(grid.T, panels, strict=True):
        shown = (image - low) / (high - low or 1)
        views = [shown, shown[crop], None if removed is None else removed / spread + 0.5]
        for axes, view in zip(column, views, strict=True):
            axes.set_axis_off()
            if view is not None:
                axes.imshow(np.nan_to_num(view).clip(0, 1), "gray", vmin=0, vmax=1)
        column[0].set_title(title, fontsize=9)
        if removed is not None:
            column[2].set_title("removed", fontsize=8)
    save(figure, path)


def risk_plot(weights: list[float], scores: list[float], best: int, label: str, path: str) -> None:
    """Plot the trials' scores against their weights, and mark number `best`."""
    figure = new(6, 4)
    axes = figure.subplots()
    axes.scatter(weights, scores, 16, label="trials")
    axes.scatter(weights[best], scores[best], 120, "tab:red", marker="*", label="best")
    axes.set(xscale="log", xlabel="weight", ylabel=label)
    axes.legend()
    save(figure, path)


def history_plot(histories: dict[str, dict[str, np.ndarray]], path: str) -> None:
    """Plot each model's objective, step, and gap or residuals, against iterations and time."""
    figure = new(12, 6.5)
    titles = "objective, above its least", "step", "gap or residuals"
    grid = figure.subplots(2, len(titles), sharey="col")
    for number, (model, history) in enumerate(histories.items()):
        lines = [("objective", 0, history["objective"] - history["objective"].min())]
        lines += [
            (n, 1 + (n != "step"), v) for n, v in history.items() if n not in ("objective", "time")
        ]
        for name, column, values in lines:
            look = {"color": f"C{number}", "linestyle": "--" if name == "dual_residual" else "-"}
            label = f"{model}, {name.replace('_', ' ')}" if column == 2 else model
            shown = np.where(values > 0, values, np.nan)
            grid[0, column].plot(np.arange(len(values)) + 1, shown, label=label, **look)
            grid[1, column].plot(1000 * history["time"], shown, **look)
    for (above, below), title in zip(grid.T, titles, strict=True):
        above.set(title=title, xlabel="iteration", yscale="log")
        below.set(xlabel="milliseconds")
        above.legend(fontsize=8)
    save(figure, path)
