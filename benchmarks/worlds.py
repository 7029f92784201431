"""Random images, each a scene through an instrument and some mishaps, for the property "no harm".

Nothing here is shared with the training simulator. The `UNSEEN` families also shaped no decision:
they are only ever reported.
"""

import io
import warnings
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage, signal, spatial

import fastdenoise as fd

from . import scenes

# A result that is this many decibels worse than its input is harmed.
HARM = 0.5


def _between(rng, low, high):
    return float(low * (high / low) ** rng.random())


def _smooth(rng, shape, width):
    values = ndimage.gaussian_filter(rng.normal(size=shape), width, mode="wrap")
    return (values - values.mean()) / values.std()


def _lines(rng, shape, count, length, width=1):
    pen = ImageDraw.Draw(sheet := Image.new("L", shape[::-1]))
    for _ in range(count):
        start = rng.uniform(0, shape[::-1])
        pen.line([*start, *(start + rng.normal(0, length, 2))], int(rng.integers(90, 256)), width)
    return np.asarray(sheet, float)


def _part_of(rng, shape, names):
    photo = scenes.photo(rng.choice(names))
    photo = np.pad(photo.mean(2) if photo.ndim == 3 else photo, [(0, n) for n in shape], "reflect")
    y, x = (
        rng.integers(n - 2 * size + 1) if n > 2 * size else 0
        for n, size in zip(photo.shape, shape, strict=True)
    )
    return photo[y : y + shape[0], x : x + shape[1]]


# Scenes. The photographs have faint noise of their own, which a slight blur takes away.


def photograph(rng, shape):
    return ndimage.gaussian_filter(
        _part_of(rng, shape, ["camera", "astronaut", "chelsea", "coins"]), 0.6
    )


def ground(rng, shape):
    return _part_of(rng, shape, ["grass", "gravel", "brick"])


def lattice(rng, shape):
    (y, x), pitch, turn = np.indices(shape), _between(rng, 3, 12), rng.uniform(0, 3)
    along, across = (
        np.sin(np.pi / pitch * (y * np.cos(t) + x * np.sin(t)))
        for t in (turn, turn + rng.uniform(1, 2))
    )
    return (along * across) ** 2 * (3 + 0.5 * _smooth(rng, shape, 25))


def stars(rng, shape):
    count = int(_between(rng, 0.001, 0.2) * np.prod(shape)) + 1
    sky = np.histogram2d(*rng.random((2, count)), shape, weights=rng.lognormal(0, 1.3, count))[0]
    return ndimage.gaussian_filter(sky, _between(rng, 0.5, 1.6))


def chart(rng, shape):
    marks = _lines(rng, shape, int(_between(rng, 5, 150)), 60)
    marks[:: rng.integers(12, 50), ::3] = 200
    return -marks


def fibres(rng, shape):
    return ndimage.gaussian_filter(
        _lines(rng, shape, int(_between(rng, 0.001, 0.03) * np.prod(shape)) + 1, 15), 0.7
    )


def grains(rng, shape):
    """A metal's crystals, with dark borders."""
    seeds = rng.uniform(0, shape, (int(np.prod(shape) / _between(rng, 20, 600)) + 3, 2))
    apart, nearest = spatial.KDTree(seeds).query(np.moveaxis(np.indices(shape), 0, 2), 2)
    return rng.uniform(0.4, 1, len(seeds))[nearest[..., 0]] * np.tanh(apart[..., 1] - apart[..., 0])


def code(rng, shape):
    """A matrix code under a lens."""
    size = rng.integers(3, 9)
    cells = rng.integers(2, size=[n // size + 1 for n in shape]).repeat(size, 0).repeat(size, 1)
    return ndimage.gaussian_filter(1.0 * cells[: shape[0], : shape[1]], rng.uniform(0, 1))


def diffraction(rng, shape):
    """Rings and spots, of which some are thousands of times the ground."""
    radius = np.hypot(*(np.indices(shape) - rng.uniform(0, shape)[:, None, None]))
    rings = sum(
        _between(rng, 1, 100) / (1 + (radius - r) ** 2) for r in rng.uniform(0, max(shape), 25)
    )
    return rings * np.exp(0.5 * _smooth(rng, shape, 2)) + 3000 / (20 + radius)


def strata(rng, shape):
    """A seismic section: folded, faulted reflectors through a wavelet."""
    (y, x), times = np.indices(shape), np.arange(-12, 13) / _between(rng, 1.2, 4)
    trace = np.convolve(
        rng.laplace(size=3 * shape[0] + 99), (1 - times**2) * np.exp(-(times**2) / 2)
    )
    depth = y + 8 * _smooth(rng, shape, 25) + 9 * (x > 0.6 * y + shape[1] / 3) + 50
    return np.interp(depth, np.arange(len(trace)), trace)


def sinogram(rng, shape):
    places, angles = np.meshgrid(np.linspace(-1, 1, shape[1]), np.linspace(0, np.pi, shape[0]))
    discs = zip(
        rng.uniform(0, 0.7, 60), rng.uniform(0, 7, 60), rng.uniform(0.1, 0.55, 60) ** 2, strict=True
    )
    return sum(
        np.sqrt(np.maximum(r**2 - (places - d * np.cos(angles + t)) ** 2, 0)) for d, t, r in discs
    )


def spectrogram(rng, shape):
    times = np.arange(shape[1] * 32 + 2 * shape[0]) / 32
    pitch = np.cumsum(rng.uniform(0.02, 0.06) * (1 + 0.3 * np.sin(times / rng.uniform(5, 30))))
    sound = sum(np.sin(k * pitch) / k for k in range(1, 40)) * (1.1 + np.sin(times / 7))
    found = signal.stft(sound, nperseg=2 * shape[0], noverlap=max(2 * shape[0] - 32, 0))[2]
    return np.resize(abs(found)[: shape[0], : shape[1]] ** 0.5, shape)


def ridges(rng, shape):
    """A fingerprint, or a maze of magnetic domains."""
    values, width = rng.normal(size=shape), _between(rng, 1, 2.5)
    for _ in range(12):
        values = ndimage.gaussian_filter(values, width) - ndimage.gaussian_filter(
            values, 1.6 * width
        )
        values = np.tanh(2 * values / values.std())
    return values


def cracks(rng, shape):
    """Bone or foam: thin walls around pores of many sizes."""
    pores = ndimage.distance_transform_edt(rng.random(shape) > _between(rng, 0.004, 0.04))
    return np.abs(ndimage.laplace(pores)) * (pores > 1.5)


def cloth(rng, shape):
    """Threads of uneven shade, over and under each other."""
    y, x = (
        one / _between(rng, 2, 7) + 0.3 * _smooth(rng, shape, 9) + 3 for one in np.indices(shape)
    )
    shades = rng.uniform(0.5, 1, (2, max(shape)))
    weft, warp = (
        s[v.astype(int)] * np.sin(np.pi * v) ** 2 for s, v in zip(shades, (y, x), strict=True)
    )
    return np.where((y // 1 + x // 1) % rng.integers(2, 5) == 0, weft, warp)


def circuit(rng, shape):
    """A chip's tracks and contacts, in layers."""
    layers = [
        ndimage.maximum_filter(rng.random(shape) < _between(rng, 0.002, 0.01), size)
        for size in ((rng.integers(1, 4), 30), (30, rng.integers(1, 4)), 3)
    ]
    return ndimage.gaussian_filter(np.tensordot([1, 0.6, 1.5], layers, 1), rng.uniform(0, 0.9))


def hologram(rng, shape):
    """The rings of many small particles, which interfere."""
    y, x = np.indices(shape)
    squares = (
        (y - a) ** 2 + (x - b) ** 2 for a, b in rng.uniform(0, shape, (rng.integers(5, 60), 2))
    )
    depth = _between(rng, 15, 100)
    return abs(3 + sum(np.exp(1j * r / depth) / (1 + (r / depth**2) ** 2) for r in squares)) ** 2


def gel(rng, shape):
    """Lanes of bands, which smile."""
    (y, x), width = np.indices(shape), rng.integers(6, 30)
    bands = rng.lognormal(0, 1, (shape[0] + 9, 99)) * (rng.random((shape[0] + 9, 99)) < 0.12)
    rows = y + np.rint(8 * (2 * x / shape[1] - 1) ** 2).astype(int)
    lanes = bands[rows, x // width] * (x % width > 1)
    return ndimage.gaussian_filter(lanes, _between(rng, 0.5, 1.5))


def foam(rng, shape):
    """The rims of bubbles, which overlap."""
    pen, size = ImageDraw.Draw(sheet := Image.new("L", shape[::-1])), _between(rng, 3, 14)
    for x, y in rng.uniform(0, shape[::-1], (int(np.prod(shape) / size**2 / 2), 2)):
        radius = size * rng.uniform(0.3, 1.5)
        box = x - radius, y - radius, x + radius, y + radius
        pen.ellipse(box, int(rng.integers(40, 90)), int(rng.integers(150, 256)))
    return ndimage.gaussian_filter(np.asarray(sheet, float), rng.uniform(0, 0.9))


def relief(rng, shape):
    """Hills under a low sun, with contour lines."""
    height = sum(width * _smooth(rng, shape, width) for width in (1.5, 4, 12, 30))
    contours = np.diff(height // _between(rng, 6, 30), prepend=0) != 0
    return np.tanh(np.gradient(height)[0] / 2) - rng.uniform(0, 1) * contours


SEEN = (photograph, ground, lattice, stars, chart, fibres)
HARDER = (grains, code, diffraction, strata, sinogram, spectrogram, ridges, cracks)
UNSEEN = (cloth, circuit, hologram, gel, foam, relief)


# Instruments. Each returns the noise for a clean image from 0 to 1, at about a level.


def electronics(rng, clean, level):
    return rng.normal(0, level, clean.shape)


def counter(rng, clean, level):
    gain = level**2 / (clean.mean() + 0.02)
    return gain * rng.poisson((clean + 0.02) / gain) - clean - 0.02


def scanner(rng, clean, level):
    widths = np.zeros(clean.ndim)
    widths[-2:] = rng.uniform(0.3, 1.1, 2)
    return level * _smooth(rng, clean.shape, widths)


def radar(rng, clean, level):
    return (clean + 0.1) * (rng.gamma(0.2 / level**2, 5 * level**2, clean.shape) - 1)


def coils(rng, clean, level):
    y, x = np.indices(clean.shape[-2:]) / np.array(clean.shape[-2:])[:, None, None] - rng.random(
        (2, 1, 1)
    )
    return electronics(rng, clean, level) * _between(rng, 2, 8) ** (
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
    return [np.rint(pair[0] * (steps := _between(rng, 60, 1000))) / steps, pair[1]]


def hot_pixels(rng, pair):
    hot = rng.random(pair[0].shape) < _between(rng, 1e-4, 3e-3)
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
    clean, level = (clean - clean.min()) / np.ptp(clean), _between(rng, 0.006, 0.15)
    if form in ("tiny frames", "small"):
        clean = clean[40:, 40:][: rng.integers(12, 60), : rng.integers(12, 60)]
    if form.endswith("frames"):
        count, drift = (4 if form == "frames" else 30), rng.choice([0, 1])
        clean = np.array([np.roll(clean, drift * k, 1) for k in range(count)])
    elif form == "colour":
        clean = clean * (0.7 + 0.1 * _smooth(rng, (3, *clean.shape), (0, 9, 9))).clip(0, 1)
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
