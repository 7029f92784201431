"""A layer's pixels and axes, apart from the layer, so that other threads can use them."""

import contextlib
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastdenoise.core import axes
from fastdenoise.io.image import holding_warnings
from fastdenoise.io.reading import opened

SPACE, TIME, SERIES, CHANNEL = ROLES = "space", "time", "series", "channel"
NO_STRIPES = "none"
Region = tuple[slice, ...]


def said_by_file(path: str | None, shape: tuple[int, ...]) -> tuple[str, dict[str, float]]:
    """The letters and pixel sizes of a layer's axes, if its file has an image of that shape.

    A reader may have dropped axes of length 1, and made layers of the channels.
    """
    with contextlib.suppress(OSError, ValueError, ImportError, MemoryError):
        with holding_warnings(), opened(path) if path else contextlib.nullcontext() as file:
            images = file.all if file else []
        for image, dropped, least in itertools.product(images, ("", "S", "C", "CS"), (1, 2)):
            each = zip(image.axes, image.data.shape, strict=True)
            kept = [(axis, size) for axis, size in each if axis not in dropped and size >= least]
            if tuple(size for _, size in kept) == shape:
                return "".join(axis for axis, _ in kept), image.spacing
    return "", {}


def guessed_roles(shape: tuple[int, ...], labels: list[str], letters: str = "") -> list[str]:
    """What the panel shows at first: by the file's `letters`, or else by the `labels`."""
    names = dict.fromkeys("ZYX", SPACE) | dict.fromkeys("CS", CHANNEL)
    return [names.get(letter, TIME) for letter in letters or axes.of_layer(shape, labels)][
        : len(shape)
    ]


@dataclass(frozen=True, eq=False)
class Layer:
    """`levels` go from fine to coarse. `roles` and `scale` leave out an RGB layer's colours."""

    levels: list[Any]
    roles: tuple[str, ...]
    scale: tuple[float, ...]
    rgb: bool
    name: str
    path: str | None
    stripes: str = NO_STRIPES

    @classmethod
    def of(cls, layer: Any, roles: tuple[str, ...], stripes: str, sizes: list[float]) -> "Layer":
        """`sizes` are the file's, which count unless the layer has a scale of its own."""
        if roles.count(SERIES) > 1:
            raise ValueError("only one axis can be a series")
        levels = list(layer.data) if layer.multiscale else [layer.data]
        scale = tuple(abs(float(size)) for size in layer.scale)
        scale = tuple(sizes) if sizes and set(scale) == {1} else scale
        return cls(levels, roles, scale, bool(layer.rgb), layer.name, layer.source.path, stripes)

    @property
    def is_lazy(self) -> bool:
        return not isinstance(self.levels[0], np.ndarray)

    @property
    def letters(self) -> str:
        """Its axes, as the command spells them. Further axes of channels are a batch."""
        channel = self.roles.index(CHANNEL) if CHANNEL in self.roles and not self.rgb else None
        space = [axis for axis, role in enumerate(self.roles) if role == SPACE]
        return axes.spelt(len(self.roles), channel, space) + "S" * self.rgb

    @property
    def channel(self) -> int | None:
        return axes.roles(self.letters).channel

    def shrinkage(self, level: int) -> np.ndarray:
        top, own = (self.levels[k].shape[: len(self.roles)] for k in (0, level))
        return np.asarray(np.divide(top, own))

    def pixels(self, level: int) -> Any:
        """Without alpha, and as lazy as they came."""
        data = self.levels[level]
        if not isinstance(data, np.ndarray):
            import dask.array as da

            # Hashing it for a name would read it all.
            chunks = getattr(data, "chunks", None) or "auto"
            data = data if isinstance(data, da.Array) else da.from_array(data, chunks, name=False)
        return data[..., :3] if self.rgb else data

    def options(self, level: int = 0) -> dict[str, Any]:
        sizes = (self.shrinkage(level) * self.scale).tolist()
        roles = list(enumerate(self.roles))
        more: dict[str, Any] = {}
        if SERIES in self.roles:
            more["series_axis"] = self.roles.index(SERIES)
        if self.stripes != NO_STRIPES:
            more["stripe_axis"] = tuple(sorted(map(self.letters.index, axes.STRIPES[self.stripes])))
        return more | {
            "channel_axis": self.channel,
            "batch_axes": tuple(a for a, role in roles if role != SPACE and a != self.channel),
            "spacing": tuple(sizes[axis] for axis, role in roles if role == SPACE),
            "color": None if self.rgb else "separate",
        }

    def shown(self, result: Any, level: int, region: Any = ...) -> Any:
        """A result as the layer would hold it: an RGB one gets its type and its alpha back."""
        if not self.rgb:
            return result
        data = self.levels[level]
        if data.dtype.kind in "iu":
            result = np.rint(result).clip(np.iinfo(data.dtype).min, np.iinfo(data.dtype).max)
        result = result.astype(data.dtype)
        if data.shape[-1] == 3:
            return result
        if region is ... and self.is_lazy:
            import dask.array as da

            data = da.asarray(data, name=False) if not isinstance(data, da.Array) else data
        alpha = data[..., 3:] if region is ... else np.asarray(data[region])[..., 3:]
        return np.concatenate([result, alpha], axis=-1)
