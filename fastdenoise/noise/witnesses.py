"""Other pictures of a sample's scene. Structure goes on in them, and most noise does not."""

from collections.abc import Iterator

import numpy as np

from fastdenoise.core.problem import Stack
from fastdenoise.noise.cutting import Witness

# A witness whose detail is less correlated than the first tells nothing, and from the second on
# it is a copy.
UNRELATED, COPY = 0.1, 1 - 1e-6


def partners(patches: Stack) -> np.ndarray | None:
    """For each patch, the one at its place in the nearest other frame; or else itself."""
    if not patches.origin or patches.origin.shape[0] == 1:
        return None
    items, places = patches.origin.starts[:, 0], patches.origin.starts[:, 1:]
    apart = np.where((places[:, None] == places).all(2), abs(items[:, None] - items), np.inf)
    np.fill_diagonal(apart, patches.origin.shape[0])
    found = apart.argmin(1)
    return found if np.mean(found != np.arange(len(found))) > 0.5 else None


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Of the detail in two arrays of (image, y, x): the median over some of the images."""
    every = -(-first.size // 2**16)
    with np.errstate(all="ignore"):
        a, b = (np.diff(one[::every].astype(float), axis=2) for one in (first, second))
        a, b = (np.where(np.isfinite(a + b), one, 0) for one in (a, b))
        sums = [np.einsum("iyx,iyx->i", *pair) for pair in ((a, b), (a, a), (b, b))]
        each = sums[0] / np.sqrt(sums[1]) / np.sqrt(sums[2])
    return float(np.median(each[np.isfinite(each)])) if np.isfinite(each).any() else 0.0


def _candidates(patches: Stack, planes: np.ndarray, channel: int) -> Iterator[Witness]:
    own = planes[:, channel]
    if (others := partners(patches)) is not None:
        lacking = (others == np.arange(len(others)))[:, None, None, None]
        yield Witness("frames", np.where(lacking, np.nan, own[others]))
    if own.shape[1] > 2:
        # The outer slices have one neighbour, and are left out.
        between = np.full_like(own, np.nan)
        between[:, 1:-1] = own[:, :-2] / 2 + own[:, 2:] / 2
        yield Witness("slices", between, 2)
    if planes.shape[1] > 1 and patches.color == "separate":
        yield Witness("channels", planes[:, abs(channel - 1)])


def best(patches: Stack, planes: np.ndarray, channel: int) -> Witness | None:
    """The one most like a channel of `planes`, the sample as (patch, channel, slice, y, x)."""
    own, found, most = planes[:, channel].reshape(-1, *planes.shape[3:]), None, UNRELATED
    for witness in _candidates(patches, planes, channel):
        images = witness.images.reshape(own.shape)
        if most < (likeness := abs(correlation(own, images))) < COPY:
            found, most = witness._replace(images=images), likeness
    return found
