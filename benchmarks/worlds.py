"""Random images for the property "no harm": each a scene through an instrument and mishaps."""

import io
import warnings
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage

import fastdenoise as fd

from . import scenes
from .families import SEEN, between, smooth

# A result that is this many decibels worse than its input is harmed.
HARM = 0.5


# Instruments. Each returns the noise for a clean image from 0 to 1, at about a level.


def electronics(rng, clean, level):
    return rng.normal(0, level, clean.shape)


def counter(rng, clean, level):
    gain = level**2 / (clean.mean() + 0.02)
    return gain * rng.poisson((clean + 0.02) / gain) - clean - 0.02


def scanner(rng, clean, level):
    widths = np.zeros(clean.ndim)
    widths[-2:] = rng.uniform(0.3, 1.1, 2)
    return level * smooth(rng, clean.shape, widths)


def radar(rng, clean, level):
    return (clean + 0.1) * (rng.gamma(0.2 / level**2, 5 * level**2, clean.shape) - 1)


def coils(rng, clean, level):
    y, x = np.indices(clean.shape[-2:]) / np.array(clean.shape[-2:])[:, None, None] - rng.random(
        (2, 1, 1)
    )
    return electronics(rng, clean, level) * between(rng, 2, 8) ** (
        np.exp(-8 * (y * y + x * x)) - 0.7
    )


INSTRUMENTS = (electronics, electronics, counter, counter, scanner, radar, coils)


# Mishaps. Each takes the noisy and the clean image as (..., y, x), and returns both.


def resampling(rng, pair):
    zoom, order = [1] * (pair[0].ndim - 2) + [rng.uniform(0.8, 2)] * 2, rng.choice([0, 1, 3])
    return [ndimage.zoom(one, zoom, order=order, mode="nearest") for one in pair]


def clipping(rng, pair):
    ends = np.quantile(pair[0], (rng.uniform(0, 0.1), rng.uniform(0.85, 1)))
    return [one.clip(*ends) for one in pair]


def compression(rng, pair):
    quality, planes = int(rng.integers(75, 99)), []
    for plane in np.uint8(np.rint(255 * pair[0].clip(0, 1))).reshape(-1, *pair[0].shape[-2:]):
        Image.fromarray(plane).save(file := io.BytesIO(), "JPEG", quality=quality)
        planes.append(np.asarray(Image.open(file)) / 255)
    return [np.reshape(planes, pair[0].shape), pair[1].clip(0, 1)]


def padding(rng, pair):
    margins = [(0, 0)] * (pair[0].ndim - 2) + rng.integers(0, 60, (2, 2)).tolist()
    return [np.pad(one, margins) for one in pair]


def rounding(rng, pair):
    return [np.rint(pair[0] * (steps := between(rng, 60, 1000))) / steps, pair[1]]


def hot_pixels(rng, pair):
    hot = rng.random(pair[0].shape) < between(rng, 1e-4, 3e-3)
    return [pair[0] + hot * rng.uniform(0.5, 5, hot.shape), pair[1]]


MISHAPS = (resampling, clipping, compression, padding, rounding, hot_pixels)
FORMS = ("grey", "grey", "grey", "colour", "tinted", "frames", "tiny frames", "small")


class World(NamedTuple):
    noisy: np.ndarray
    clean: np.ndarray
    options: dict[str, Any]
    story: str

    def outcome(self):
        """The default's gain over the input in dB, and whether it warned of a doubt."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = fd.denoise(self.noisy, **self.options)
        before, after = (scenes.mse(one, self.clean) + 1e-12 for one in (self.noisy, result))
        return 10 * np.log10(before / after), any(one.category is fd.DoubtWarning for one in caught)


def world(seed, families=SEEN):
    rng = np.random.default_rng(seed)
    family, instrument, form = (
        one[rng.integers(len(one))] for one in (families, INSTRUMENTS, FORMS)
    )
    clean = family(rng, tuple(rng.integers(150, 280, 2).tolist()))
    clean, level = (clean - clean.min()) / np.ptp(clean), between(rng, 0.006, 0.15)
    if form in ("tiny frames", "small"):
        clean = clean[40:, 40:][: rng.integers(12, 60), : rng.integers(12, 60)]
    if form.endswith("frames"):
        count, drift = (4 if form == "frames" else 30), rng.choice([0, 1])
        clean = np.array([np.roll(clean, drift * k, 1) for k in range(count)])
    elif form == "colour":
        clean = clean * (0.7 + 0.1 * smooth(rng, (3, *clean.shape), (0, 9, 9))).clip(0, 1)
    pair, befallen = [clean + instrument(rng, clean, level), clean], []
    for mishap in MISHAPS:
        if rng.random() < 0.15:
            pair, befallen = mishap(rng, pair), [*befallen, mishap.__name__]
    if form == "tinted":
        tint = rng.uniform(0.3, 1, (3, 1, 1)) ** rng.integers(2)
        pair = [one * tint for one in pair]
    options = (
        {"channel_axis": 0}
        if form in ("colour", "tinted")
        else {"batch_axes": 0}
        if clean.ndim == 3
        else {}
    )
    story = " ".join([family.__name__, form, instrument.__name__, f"{level:.3f}", *befallen])
    return World(pair[0].astype(np.float32), pair[1], options, story)
