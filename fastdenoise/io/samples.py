"""Converts between a file's stored samples and the intensities that are denoised."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastdenoise.core import axes, layout
from fastdenoise.io import units
from fastdenoise.io.image import Image, warn


def stored(image: Image, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return intensities as `dtype`, rounded and clipped. The image's own dtype is scaled back."""
    own = dtype.name == image.data.dtype.name
    if own and image.is_scaled:
        values = (values - np.float64(image.offset)) / image.scale
    if dtype.kind == "b":
        return values > 0.5
    if values.dtype.kind == "c" != dtype.kind:
        raise ValueError(f"a complex image cannot be written as {dtype.name}; keep its dtype")
    if dtype.kind in "fc":
        return values.astype(dtype, copy=False)
    limits = np.iinfo(dtype)
    low, high = (0, 2**image.bits - 1) if own and image.bits else (limits.min, limits.max)
    least, most = layout.round_into(whole := np.empty(values.shape, dtype), values, low, high)
    if np.isnan(least):
        raise ValueError(f"{dtype.name} cannot hold the image's NaN; choose a float dtype")
    if not own and (least < low or most > high):
        warn(
            f"values beyond {dtype.name}'s range, {low} to {high}, were clipped; use a float dtype"
        )
    return whole


def flattens(old: np.ndarray, new: np.ndarray) -> bool:
    """Return whether the integers `new` show next to nothing of the many values in `old`."""
    old, some = (one.ravel()[:: one.size // 2**16 | 1] for one in (old, new))
    levels = len(np.unique(some))
    if levels > 8 or len(np.unique(old[np.isfinite(old)])) <= 2 * levels:
        return False
    # A few pixels may differ, if only by a little.
    low, high = np.quantile(some, (0.01, 0.99))
    return bool(low == high and int(new.max()) - int(new.min()) < 8)


def _holds(dtype: np.dtype, value: float | None) -> bool:
    integers = dtype.kind in "iu" and value is not None
    return not integers or np.iinfo(dtype).min <= (value or 0) <= np.iinfo(dtype).max


def _within(values: np.ndarray, valid: tuple[float, float]) -> np.ndarray:
    ends = (end if _holds(values.dtype, end) else None for end in valid)
    low, high = (end if end is None else np.array(end).astype(values.dtype) for end in ends)
    return values if low is None and high is None else np.clip(values, low, high)


def stored_like(image: Image, values: np.ndarray) -> np.ndarray:
    """Return intensities as `image` stores them, clipped to its valid range except fill values."""
    new = stored(image, values, image.data.dtype)
    if not image.valid:
        return new
    fills = [value for value in (image.nodata, *image.more_nodata) if value is not None]
    meant = (new == np.asarray(image.data)) | np.isin(new, fills)
    return np.where(meant, new, _within(new, image.valid))


@dataclass(frozen=True)
class Samples:
    """Decodes and encodes any block of `image` that has all channels. `dtype` is the output's.

    With `fills`, missing pixels take their new values. `undeclared` are values that mark no data
    although the file does not say so. `series` and `stripes` are as the command's flags give them.
    """

    image: Image
    dtype: np.dtype
    per_slice: bool = False
    fills: bool = False
    undeclared: tuple[float, ...] = ()
    series: str | None = None
    stripes: str | None = None

    @property
    def description(self) -> str:
        """Return a text that says what the stored values mean. Stages on disk record it."""
        image = self.image
        # Stages that are on disk name netCDF's default fill only for these types.
        named = not image.implied or image.data.dtype.name in ("int16", "float32", "float64")
        numbers = [image.scale, image.offset, image.nodata if named else None, image.bits]
        numbers += (*image.alpha, *self.undeclared, *image.more_nodata, *(image.valid or ()))
        numbers += image.nodata_range or ()
        return " ".join([image.color, *(str(n if n is None else float(n)) for n in numbers)])

    @property
    def _axis(self) -> int | None:
        return axes.roles(self.image.axes).channel

    def _without_alpha(self, block: np.ndarray) -> tuple[Any, ...]:
        """Return the index that selects all channels but alpha."""
        if self._axis is None or not self.image.alpha:
            return (...,)
        kept = [i for i in range(block.shape[self._axis]) if i not in self.image.alpha]
        return (*[slice(None)] * self._axis, kept)

    def options(self) -> dict[str, Any]:
        """Return the options of `solve` that follow from the file's axes, spacing and mask."""
        image = self.image
        letters, more = list(image.axes), dict[str, Any]()
        if self.series:
            more["series_axis"] = axis = axes.series_in(image.axes, image.data.shape, self.series)
            if axis == self._axis and image.alpha:
                raise ValueError("channels with alpha cannot be a series; name another axis")
            letters[axis] = "T"
        if self.stripes:
            self.check_destriping()
            if image.angle is not None and self.stripes == "vertical":
                # A ring is a vertical stripe in a sinogram, which one row of the detector records.
                letters = ["I" if one in "ZY" else one for one in letters]
                letters[image.angle] = "Y"
            if not (ways := axes.STRIPES[self.stripes]) <= set(letters):
                raise ValueError(f"stripes need the axes Y and X, but the image has {image.axes}")
            more["stripe_axis"] = sorted(map(letters.index, ways))
        channel, batch, space = axes.roles(letters, "YX" if self.per_slice else "ZYX")
        sizes = [image.spacing.get(image.axes[axis]) for axis in space]
        channels = 1 if channel is None else image.data.shape[channel] - len(image.alpha)
        return {
            **({} if image.mask is None else {"mask": self._mask()}),
            **more,
            "channel_axis": channel,
            "batch_axes": batch,
            "spacing": sizes if all(size and 0 < size < np.inf for size in sizes) else None,
            # Left unset, three channels are RGB unless they prove to be unlike.
            "color": None if image.color == "rgb" and channels == 3 else "separate",
        }

    def micrometres(self) -> list[float] | None:
        """Return the spacing in micrometres, or None if the file does not state it with a unit."""
        sizes = [
            units.length(one, self.image.unit, "um") for one in self.options()["spacing"] or ()
        ]
        return [size for size in sizes if size] or None

    def check_destriping(self) -> None:
        if self.image.flats:
            raise ValueError(
                f"these projections have flat fields ({self.image.flats}), and dividing by those "
                "afterwards would put the stripes back; do the flat-field correction first"
            )

    def _mask(self) -> Any:
        mask = self.image.mask
        return np.asarray(mask)[self._without_alpha(mask)] if self.image.alpha else mask

    def _unsigned_chroma(self, block: np.ndarray) -> np.ndarray:
        """Flip the sign bit of Lab's a and b, which would jump at zero. It is its own inverse."""
        if self.image.color != "lab" or block.dtype.kind != "u" or self._axis is None:
            return block
        block = block.copy()
        np.moveaxis(block, self._axis, 0)[1:3] ^= 1 << 8 * block.itemsize - 1
        return block

    def _missing(self, block: np.ndarray) -> np.ndarray | None:
        return self.image.missing(block, self.undeclared)

    def decode(self, block: np.ndarray) -> np.ndarray:
        """Return a block's intensities without alpha, masked where they have no data."""
        colours = self._unsigned_chroma(block)[self._without_alpha(block)]
        values, missing = self.image.intensities(colours), self._missing(colours)
        if self.image.alpha and (hidden := block.take(self.image.alpha[0], self._axis) == 0).any():
            covered = layout.Covered(values, False if missing is None else missing)
            covered.hidden = hidden
            return covered
        return values if missing is None else np.ma.MaskedArray(values, missing)

    def _keep_as_data(self, new: np.ndarray, old: np.ndarray, known: np.ndarray) -> None:
        """Nudge each `known` pixel of `new` off any value that marks missing pixels."""
        output = self.holding(self.image.data)
        if (hit := output.missing(new, self.undeclared)) is None or not (hit := hit & known).any():
            return
        was = stored(self.image, self.image.intensities(old[hit]), self.dtype)
        near = new[hit]
        if self.dtype.kind == "f":
            near = np.nextafter(near, was)
        else:
            near = np.where((was > near) | (near == np.iinfo(self.dtype).min), near + 1, near - 1)
        still: Any = output.missing(near, self.undeclared)
        new[hit] = np.where(still, was, near)

    def _keep_as_missing(self, new: np.ndarray, old: np.ndarray, missing: np.ndarray) -> None:
        """Give missing pixels their old values, or the output's nodata if those mark none."""
        with np.errstate(all="ignore"):
            np.copyto(new, old, where=missing, casting="unsafe")
        if self.dtype.name == old.dtype.name:
            return
        output = self.holding(self.image.data)
        marked = output.missing(new, self.undeclared)
        if (lost := missing if marked is None else missing & ~marked).any():
            if output.nodata is None and self.dtype.kind != "f":
                raise ValueError(f"{self.dtype.name} cannot mark missing pixels; use a float dtype")
            new[lost] = np.nan if output.nodata is None else output.nodata

    def encode(self, block: np.ndarray, result: np.ndarray) -> np.ndarray:
        """Return `block` in the output's dtype, with the intensities `result` as its pixels."""
        image, wanted = self.image, self._without_alpha(block)
        own = self.dtype.name == block.dtype.name
        block, result = self._unsigned_chroma(block), np.ma.getdata(result)
        unpacks = image.is_scaled and not own
        if image.valid and unpacks:
            result = result.clip(*np.sort(image.intensities(np.array(image.valid))).tolist())
        old, new = block[wanted], stored(image, result, self.dtype)
        if own and (image.is_scaled or (block.itemsize == 8 and block.dtype.kind in "iu")):
            # Floats cannot carry every such value there and back.
            new = np.where(result == image.intensities(old), old, new)
        if (missing := self._missing(old)) is not None:
            new = _within(new, image.valid) if image.valid and not unpacks else new
            self._keep_as_data(new, old, ~missing)
            if not self.fills:
                self._keep_as_missing(new, old, missing)
        if image.alpha:
            whole = block.astype(self.dtype) if own else stored(image, block, self.dtype).copy()
            whole[wanted] = new
            new = whole
        return self._unsigned_chroma(new.astype(self.dtype, copy=False))

    def holding(self, data: Any) -> Image:
        """Return the image with `data`, of the output's dtype, as its pixels."""
        image = self.image
        if self.dtype.name == image.data.dtype.name:
            return image.replace(data=data)
        return image.replace(
            data=data,
            bits=None,
            scale=1.0,
            offset=0.0,
            valid=None if image.is_scaled else image.valid,
            nodata=image.nodata if _holds(self.dtype, image.nodata) else None,
        )


def samples_of(
    image: Image,
    dtype: Any = None,
    per_slice: bool = False,
    fills: bool = False,
    undeclared: tuple[float, ...] = (),
) -> Samples:
    """Return an image's `Samples`, or raise ValueError if it cannot be written as `dtype`."""
    samples = Samples(image, np.dtype(dtype or image.data.dtype), per_slice, fills, undeclared)
    if (chosen := samples.dtype).name != image.data.dtype.name:
        if image.color == "lab":
            raise ValueError("a Lab image cannot change its dtype; leave the dtype unset")
        for value in (None if image.implied else image.nodata, *undeclared):
            if not _holds(chosen, value):
                raise ValueError(
                    f"{chosen.name} cannot hold the nodata value {value:g}; use a float dtype"
                )
    return samples
