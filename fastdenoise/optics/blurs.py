"""Checks the blur that a caller gives, and finds each channel's PSF on the image's grid."""

import functools
from typing import Any

import numpy as np

from fastdenoise.common.notices import warn
from fastdenoise.core.layout import Layout
from fastdenoise.models import PSF, Microscope
from fastdenoise.optics import computed, measured

# Two spacings count as equal within this share.
SAME_SPACING = 0.01
# The borders of a PSF are cut off if they hold less than this share of its light.
NEGLIGIBLE = 1e-9


def _by_channel(values: list[Any], layout: Layout, name: str) -> list[Any]:
    if len(values) not in (1, layout.channels):
        raise ValueError(
            f"there are {len(values)} {name}, but the image has {layout.channels} channel(s)"
        )
    return values


def _channels_of(psf: PSF, layout: Layout) -> list[PSF]:
    """Return one PSF for all channels, or one for each if it has the image's channel axis."""
    values, count = psf.values, len(layout.spatial)
    if layout.channel is not None and values.ndim == count + 1:
        axis = sum(one < layout.channel for one in layout.spatial)
        parts = _by_channel(list(np.moveaxis(values, axis, 0)), layout, "channels in the PSF")
        return [PSF(one, psf.spacing, psf.centre, psf.background) for one in parts]
    if values.ndim != count:
        advice = "name the others as a batch"
        if values.ndim > count:
            volume = "if its slices form one volume, leave them out of batch_axes, and otherwise "
            advice = f"{volume * bool(layout.batch)}give the PSF's plane in focus"
        raise ValueError(
            f"the PSF has {values.ndim} axes, but the image has {count} spatial axes; {advice}"
        )
    for name in ("spacing", "centre"):
        if len(given := getattr(psf, name) or values.shape) != count:
            raise ValueError(f"the PSF's {name} needs {count} numbers, not {len(given)}")
    if psf.centre and any(np.greater(psf.centre, np.subtract(values.shape, 1))):
        raise ValueError(f"the PSF's centre, {psf.centre}, lies outside its shape, {values.shape}")
    return [psf]


def _computed(optics: Microscope, layout: Layout, spacing: Any) -> list[PSF]:
    if spacing is None:
        raise ValueError("to compute the PSF, give the image's spacing in micrometres")
    if len(layout.spatial) not in (2, 3):
        raise ValueError("a microscope's PSF suits only planes and volumes")
    each = {
        name: _by_channel(np.atleast_1d(value).tolist(), layout, f"values of the {name}")
        for name, value in vars(optics).items()
    }
    # The optical axis is the one across the slices, wherever that lies.
    across = layout.space[layout.order[0]] if len(layout.space) == 3 else layout.spatial[0]
    order = sorted(range(len(spacing)), key=lambda place: layout.spatial[place] != across)
    sizes, count = tuple(float(spacing[place]) for place in order), max(map(len, each.values()))
    found = (computed.psf(*(v[c % len(v)] for v in each.values()), sizes) for c in range(count))
    return [PSF(one.transpose(np.argsort(order)), background=0) for one in found]


class Blurs:
    """Holds the PSF of all channels, or one for each. They come with their axes as (slice, y, x).

    A plain array is taken `as_given` by the models that have a regulariser, and is `prepared` like
    a `PSF` for Richardson–Lucy. Both warn of a background or of a spot that is off centre.
    """

    def __init__(self, given: Any, layout: Layout, spacing: Any) -> None:
        self.layout, self.spacing = layout, spacing
        is_list = isinstance(given, list | tuple) and any(isinstance(one, PSF) for one in given)
        self.is_plain = not (is_list or isinstance(given, PSF | Microscope))
        if isinstance(given, Microscope):
            self.each = _computed(given, layout, spacing)
        else:
            each = _by_channel(list(given), layout, "PSFs") if is_list else [given]
            each = [one if isinstance(one, PSF) else PSF(one) for one in each]
            self.each = [part for one in each for part in _channels_of(one, layout)]
            _by_channel(self.each, layout, "PSFs")
        for one in self.each:
            self._arranged(one.values)

    def _arranged(self, values: np.ndarray) -> np.ndarray:
        """Return a PSF with a sum of 1. Where the image has one slice, it keeps its middle one."""
        layout = self.layout
        order = [layout.spatial.index(layout.space[place]) for place in layout.order]
        values = np.moveaxis(values, order, range(len(order)))
        values = values[..., *(size // 2 for size in values.shape[len(order) :])]
        if abs(values.sum()) <= 1e-6 * abs(values).sum():
            raise ValueError("the PSF sums to zero, so it cannot be scaled to a sum of 1")
        return np.asarray(values / values.sum())

    def _steps(self, psf: PSF) -> list[float]:
        """Return the image's spacing in the PSF's pixels."""
        if psf.spacing is None:
            return [1.0] * psf.values.ndim
        if self.spacing is None:
            raise ValueError("the PSF has a spacing, so give the image's spacing too")
        steps = np.divide(self.spacing, psf.spacing)
        if not 1 / 20 < steps.min() <= steps.max() < 20:
            raise ValueError(
                f"the PSF's spacing, {psf.spacing}, is far from the image's, "
                f"{tuple(self.spacing)}; give both in one unit"
            )
        return [1.0 if abs(step - 1) < SAME_SPACING else float(step) for step in steps]

    def _cleaned(self, psf: PSF) -> tuple[np.ndarray, list[str]]:
        """Return a PSF without its faults, and those that the caller has not named."""
        values, faults = psf.values * np.sign(psf.values.sum()), []
        if (background := psf.background) is None and (
            background := measured.background_of(values)
        ):
            share = min(background * values.size / values.sum(), 1)
            faults.append(f"a background of {background:.4g}, which is {share:.0%} of its light")
        if background or measured.is_noisy(values):
            values = measured.without_background(values, background or 0.0)
        if not values.any():
            raise ValueError(f"the PSF has no light above its background of {background:g}")
        centre = psf.centre or measured.centre_of(values)
        if not psf.centre and centre != (usual := tuple(size // 2 for size in values.shape)):
            faults.append(f"its centre at {centre}, and not at {usual}")
        return self._arranged(measured.on_grid(values, centre, self._steps(psf))), faults

    @functools.cached_property
    def _all_cleaned(self) -> tuple[tuple[np.ndarray, ...], str]:
        each, faults = zip(*map(self._cleaned, self.each), strict=True)
        words = ", and ".join(dict.fromkeys(fault for some in faults for fault in some))
        return tuple(measured.trimmed(one, NEGLIGIBLE) for one in each), words

    @property
    def cleaned(self) -> tuple[np.ndarray, ...]:
        """Return the PSFs without their faults, and warn of nothing."""
        return self._all_cleaned[0]

    @property
    def is_positive(self) -> bool:
        """Return whether no PSF has negative values, other than those of noise or rounding."""
        return all(-one.clip(max=0).sum() < 0.01 for one in self.cleaned)

    def prepared(self) -> tuple[np.ndarray, ...]:
        """Return the PSFs for Richardson–Lucy."""
        each, faults = self._all_cleaned
        if not self.is_positive:
            raise ValueError("the PSF has negative values, which rl cannot take; use tv2")
        if faults and self.is_plain:
            warn(
                f"the PSF has {faults}; that was corrected. To use it as it is, "
                "give fd.PSF its centre and its background"
            )
        return tuple(one.clip(0) / one.clip(0).sum() for one in each)

    def as_given(self) -> np.ndarray:
        """Return the one PSF of all channels, with its axes in the solvers' order."""
        if len(self.each) > 1:
            raise ValueError('only "auto" and rl take a PSF for each channel')
        if self.is_plain and (faults := self._all_cleaned[1]):
            warn(f"the PSF has {faults}; it is used as it is. To correct that, pass fd.PSF(psf)")
        psf = self._arranged(self.each[0].values) if self.is_plain else self.cleaned[0]
        return psf.transpose(np.argsort(self.layout.order))
