"""Finds what a viewer shows of a layer, and places previews and results among its layers."""

import copy
import weakref
from typing import Any

import numpy as np

from fastdenoise.plugin.source import Layer, Region
from fastdenoise.plugin.work import Preview

# A preview has at most this many pixels a side, from the middle of the view.
LONGEST_SIDE = 2048
_LOOK = ("colormap", "contrast_limits", "gamma", "blending", "opacity", "interpolation2d")
_PLACE = ("scale", "translate", "rotate", "shear", "units", "axis_labels")


def visible(viewer: Any, layer: Any) -> tuple[int, Region] | None:
    """Return the level and the region that are in view, or None if no plane of the layer is."""
    dims, level = viewer.dims, int(layer.data_level) if layer.multiscale else 0
    displayed = [axis - (dims.ndim - layer.ndim) for axis in dims.displayed]
    if dims.ndisplay != 2 or min(displayed) < 0:
        return None
    point = layer.world_to_data(dims.point) / layer.downsample_factors[level]
    region = []
    for axis, size in enumerate(layer.level_shapes[level]):
        first, last = (
            layer.corner_pixels[:, axis] if axis in displayed else [np.rint(point[axis])] * 2
        )
        first, end = max(int(first), 0), min(int(last) + 1, int(size))
        spare = max(end - first - LONGEST_SIDE, 0)
        region.append(slice(first + spare // 2, end - (spare + 1) // 2))
    return (level, tuple(region)) if all(part.start < part.stop for part in region) else None


def like(layer: Any) -> dict[str, Any]:
    """Return the settings that put a new layer where `layer` is, and make it look the same."""
    names = [name for name in (*_LOOK, *_PLACE) if not (layer.rgb and name == "colormap")]
    found = {name: copy.copy(getattr(layer, name)) for name in names}
    return found | {"affine": layer.affine.affine_matrix.copy(), "rgb": layer.rgb}


def slice_in_the_background(viewer: Any, layer: Any) -> None:
    """Make napari slice `layer` off the GUI thread, since slicing a lazy result denoises it.

    napari's own setting for this would be saved for all its windows.
    """
    if (slicer := getattr(viewer, "_layer_slicer", None)) and hasattr(layer.events, "reload"):
        slicer._force_sync, own = False, weakref.proxy(layer)
        layer.refresh = lambda *_, **__: own.events.reload(layer=own.events.source)


class Overlay:
    """Shows previews in a layer that lies right above their source and that source's results.

    It blends as its source does. So where they would show through it, they are made transparent.
    """

    def __init__(self, viewer: Any) -> None:
        self.viewer = viewer
        self.layer: Any = None
        self.results: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
        self._opacities: dict[Any, float] = {}

    def remove(self) -> None:
        """Remove the preview, and give the layers below it their opacity back."""
        while self._opacities:
            layer, opacity = self._opacities.popitem()
            layer.opacity = layer.opacity or opacity
        layer, self.layer = self.layer, None
        if layer is not None and layer in self.viewer.layers:
            self.viewer.layers.remove(layer)

    @property
    def was_deleted(self) -> bool:
        return self.layer is not None and self.layer not in self.viewer.layers

    def _place(self, above: Any, source: Layer, preview: Preview) -> dict[str, Any]:
        """Return the scale and translation that put the preview over its region."""
        shrinkage = source.shrinkage(preview.level)
        corner = (np.array([part.start for part in preview.region]) + 0.5) * shrinkage - 0.5
        translate = above.affine.inverse(above.data_to_world(corner))
        return {"scale": above.scale * shrinkage, "translate": translate}

    def add_error_map(self, above: Any, source: Layer, preview: Preview, error: Any) -> None:
        """Add a layer that shows the `error` of a preview, over the layer `above`."""
        place = {name: value for name, value in like(above).items() if name not in _LOOK}
        place |= self._place(above, source, preview) | {"rgb": False, "colormap": "magma"}
        limits = 0, float(np.nanmax(error, initial=0)) or 1.0
        self.viewer.add_image(error, name=f"{above.name} error", contrast_limits=limits, **place)

    def show(self, above: Any, source: Layer, preview: Preview, removed: bool) -> None:
        """Show the preview's result, or the noise that was `removed`, over the layer `above`."""
        look = {name: value for name, value in like(above).items() if name in _LOOK}
        if removed:
            data = np.nan_to_num(np.subtract(preview.before, preview.after, dtype=np.float32))
            reach = 3 * float(data.std()) or 1.0
            data, look = (
                (data / (2 * reach) + 0.5).clip(0, 1),
                {"contrast_limits": (0, 1), "gamma": 1},
            )
            look |= {} if source.rgb else {"colormap": "gray"}
        else:
            data = source.shown(preview.after, preview.level, preview.region)
        settings = look | self._place(above, source, preview)
        layers = self.viewer.layers
        family = [one for one in layers if above in (one, self.results.get(one))]
        opacity = above.opacity or self._opacities.get(above, 1.0)
        settings |= {"blending": "translucent", "opacity": 1.0} if removed else {"opacity": opacity}
        if opacity < 1 or above.blending in ("additive", "minimum"):
            for one in (one for one in family if one.opacity):
                self._opacities[one], one.opacity = one.opacity, 0.0
        if self.layer is None:
            from napari.layers import Image

            selected = set(layers.selection)
            self.layer = Image(data, name=f"{above.name} preview", **like(above) | settings)
            layers.insert(layers.index(family[-1]) + 1, self.layer)
            layers.selection = selected
            return
        self.layer.data = data
        for name, value in settings.items():
            old = getattr(self.layer, name)
            if not (old == value if name == "colormap" else np.array_equal(old, value)):
                setattr(self.layer, name, value)
