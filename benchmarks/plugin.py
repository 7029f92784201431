"""The napari plugin's preview. It needs a display, such as `xvfb-run` gives."""

import contextlib

import dask.array as da
import numpy as np

import fastdenoise as fd

from . import scenes, window
from .measure import SIGMA, noisy, peer, seconds, size, skip, timed, track


@contextlib.contextmanager
def _showing(data, *coarser):
    """A panel whose view is 1024² in the middle of `data`."""
    peer("napari"), window.HAS_DISPLAY or skip("there is no display")
    with window.opened() as panel:
        layer = panel.viewer.add_image(
            [data, *coarser] if coarser else data, contrast_limits=(0, 1)
        )
        window.settle(panel)
        first = (len(data) - size(1024)) // 2
        # The canvas is not square, so the view is set here, where napari would set it.
        layer._update_draw, layer._data_level = lambda *_, **__: None, 0
        layer.corner_pixels = np.array([[first] * 2, [first + size(1024) - 1] * 2])
        window.settle(panel)
        yield panel


def _latency(panel):
    def move():
        last = panel.last
        panel.strength.setValue(1 - panel.strength.value())
        window.until(lambda: panel.last is not last)

    def settled_move():
        panel.viewer.screenshot(flash=False)
        return timed(move)[0]

    return min(settled_move() for _ in range(8))


@track("ratio, lower is better", [1024, 2048])
def track_slider_over_bare_call(side):
    """Until the layer has the new pixels. In the larger image, the view has a margin all round."""
    with _showing(noisy(side)) as panel:
        moved, last = _latency(panel), panel.last
    view = last.before.copy()
    return moved / seconds(lambda: fd.denoise(view, last.model))[0]


@track("ratio, lower is better")
def track_lazy_over_small():
    small = noisy(1024)
    with _showing(small) as panel:
        plain = _latency(panel)
    # A texture cannot be this large, so napari shows such an image as a pyramid.
    with _showing(da.tile(da.from_array(small), (16, 16)), da.from_array(small)) as panel:
        return _latency(panel) / plain


@track("σ", ["auto", "variational", "tv"], ["RMS", "largest"])
def track_preview_against_the_run(name, measure):
    f, region = noisy(), np.s_[size(512) + 3 : size(1536), size(512) + 5 : size(1536)]
    model, out = fd.solve(f, name).model, np.empty_like(f)
    preview, whole = (
        fd.denoise(f, model, region=region),
        fd.denoise_large(f, out, model).image[region],
    )
    return (
        scenes.mse(preview, whole) ** 0.5 if measure == "RMS" else abs(preview - whole).max()
    ) / SIGMA
