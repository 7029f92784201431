"""Measures a sample's noise as profiles, by the gauge where it has enough to go on."""

import functools
from typing import Any, NamedTuple

import numpy as np

from fastdenoise.noise import bands, correlation, evidence, gauge, kinds
from fastdenoise.noise.kinds import ChannelNoise
from fastdenoise.profiles import WHITE, NoiseProfile
from fastdenoise.solvers import learned, networks, transforms
from fastdenoise.solvers.problem import Stack


class Measured(NamedTuple):
    """`blocky` is the chance that the scene is flat shapes; None if the gauge could not be used."""

    profiles: tuple[NoiseProfile, ...]
    blocky: float | None = None


@functools.cache
def _weights(kind: str) -> dict[str, np.ndarray]:
    arrays = networks.arrays_in((networks.FOLDER / "gauge.npz").read_bytes())
    return {name.split("/")[1]: values for name, values in arrays.items() if name.startswith(kind)}


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """In pieces too small for BLAS to start threads, which would spin on the kernels' cores."""
    if left.ndim < 3 or left.shape[1] <= 32:
        return np.asarray(left @ right)
    return np.concatenate(
        [left[:, i : i + 48] @ right for i in range(0, left.shape[1], 48)], axis=1
    )


def _gauged(planes: np.ndarray) -> Measured | None:
    """For (image, plane, y, x), with one plane or with luma and two chromas."""
    if (found := evidence.gather(planes)) is None:
        return None
    weights, spans = (
        _weights("colour" if planes.shape[1] == 3 else "grey"),
        found.spans.astype("f4"),
    )
    reading = gauge.read(
        weights, found.features[None], found.shares[None], spans[None], times=_times
    )
    levels, spectra, (white, even, blocky) = (part[0].astype(float) for part in reading)
    if white > 0:
        spectra[:] = 0
        if even > 0:
            levels[:] = np.average(levels[:, 1:-1], axis=1, weights=np.diff(bands.BINS)[1:-1])[
                :, None
            ]
    knots = np.maximum.accumulate(found.knots)
    distinct = np.diff(knots, prepend=-np.inf) > 0
    each = (
        NoiseProfile(
            knots[distinct],
            found.unit * np.exp(level[distinct]),
            np.exp(spectrum.clip(-3, 2.5)),
            found.sparse,
        )  # type: ignore[arg-type]
        for level, spectrum in zip(levels, spectra, strict=True)
    )
    return Measured(tuple(each), float(1 / (1 + np.exp(-np.clip(blocky, -30, 30)))))


def of_channel(noise: ChannelNoise, centre: float) -> NoiseProfile:
    """`centre` is a typical brightness."""
    spectrum: Any = WHITE
    if noise.correlation:
        draw = np.random.default_rng(0).standard_normal((1, 1, 256, 256))
        spectrum = np.sqrt(bands.energies(correlation.blurred(draw, noise.correlation)[0, 0]))
    if not noise.gain:
        return NoiseProfile((centre,), (noise.sigma,), spectrum)
    reach = max(centre - noise.dark, noise.gain) * np.arange(3)
    return NoiseProfile(noise.dark + reach, np.sqrt(noise.floor**2 + noise.gain * reach), spectrum)  # type: ignore[arg-type]


def _centre(values: np.ndarray) -> float:
    known = values.ravel()[:: values.size // 1024 | 1]
    known = known[np.isfinite(known)]
    return float(np.median(known)) if known.size else 0.0


def _by_blocks(images: np.ndarray, rgb: bool) -> Measured:
    """Where the sample is tiny, thin or riddled with holes."""
    found = (kinds.measure(images[:, c], uniform=rgb and c > 0) for c in range(images.shape[1]))
    return Measured(tuple(of_channel(one, _centre(images[:, c])) for c, one in enumerate(found)))


def measure(patches: Stack) -> Measured:
    """A profile for each channel, or for luma and chroma."""
    rgb, sigma = patches.color == "rgb", patches.options.sigma
    images = transforms.Opponent(patches.images).changed if rgb else patches.images
    if sigma is not None:
        levels = enumerate(np.broadcast_to(sigma, images.shape[1]))
        return Measured(tuple(NoiseProfile((_centre(images[:, c]),), (s,)) for c, s in levels), 0.5)
    planes = learned.as_planes(images, patches.axes).swapaxes(1, 2)
    planes = planes.reshape(-1, *planes.shape[2:])
    together = rgb and len(patches.spacing) == 2
    groups = [slice(None)] if together else [slice(c, c + 1) for c in range(images.shape[1])]
    each = [_gauged(planes[:, group]) or _by_blocks(images[:, group], together) for group in groups]
    chances = [one.blocky for one in each if one.blocky is not None]
    return Measured(tuple(p for one in each for p in one.profiles), min(chances, default=None))
