"""Families of clean scenes, each a function of a generator and a shape.

Nothing here is shared with the training simulator. The `UNSEEN` families also shaped no decision:
they are only ever reported.
"""

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage, signal, spatial

from . import scenes


def between(rng, low, high):
    return float(low * (high / low) ** rng.random())


def smooth(rng, shape, width):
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


# The photographs have faint noise of their own, which a slight blur takes away.


def photograph(rng, shape):
    return ndimage.gaussian_filter(
        _part_of(rng, shape, ["camera", "astronaut", "chelsea", "coins"]), 0.6
    )


def ground(rng, shape):
    return _part_of(rng, shape, ["grass", "gravel", "brick"])


def lattice(rng, shape):
    (y, x), pitch, turn = np.indices(shape), between(rng, 3, 12), rng.uniform(0, 3)
    along, across = (
        np.sin(np.pi / pitch * (y * np.cos(t) + x * np.sin(t)))
        for t in (turn, turn + rng.uniform(1, 2))
    )
    return (along * across) ** 2 * (3 + 0.5 * smooth(rng, shape, 25))


def stars(rng, shape):
    count = int(between(rng, 0.001, 0.2) * np.prod(shape)) + 1
    sky = np.histogram2d(*rng.random((2, count)), shape, weights=rng.lognormal(0, 1.3, count))[0]
    return ndimage.gaussian_filter(sky, between(rng, 0.5, 1.6))


def chart(rng, shape):
    marks = _lines(rng, shape, int(between(rng, 5, 150)), 60)
    marks[:: rng.integers(12, 50), ::3] = 200
    return -marks


def fibres(rng, shape):
    return ndimage.gaussian_filter(
        _lines(rng, shape, int(between(rng, 0.001, 0.03) * np.prod(shape)) + 1, 15), 0.7
    )


def grains(rng, shape):
    """A metal's crystals, with dark borders."""
    seeds = rng.uniform(0, shape, (int(np.prod(shape) / between(rng, 20, 600)) + 3, 2))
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
        between(rng, 1, 100) / (1 + (radius - r) ** 2) for r in rng.uniform(0, max(shape), 25)
    )
    return rings * np.exp(0.5 * smooth(rng, shape, 2)) + 3000 / (20 + radius)


def strata(rng, shape):
    """A seismic section: folded, faulted reflectors through a wavelet."""
    (y, x), times = np.indices(shape), np.arange(-12, 13) / between(rng, 1.2, 4)
    trace = np.convolve(
        rng.laplace(size=3 * shape[0] + 99), (1 - times**2) * np.exp(-(times**2) / 2)
    )
    depth = y + 8 * smooth(rng, shape, 25) + 9 * (x > 0.6 * y + shape[1] / 3) + 50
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
    values, width = rng.normal(size=shape), between(rng, 1, 2.5)
    for _ in range(12):
        values = ndimage.gaussian_filter(values, width) - ndimage.gaussian_filter(
            values, 1.6 * width
        )
        values = np.tanh(2 * values / values.std())
    return values


def cracks(rng, shape):
    """Bone or foam: thin walls around pores of many sizes."""
    pores = ndimage.distance_transform_edt(rng.random(shape) > between(rng, 0.004, 0.04))
    return np.abs(ndimage.laplace(pores)) * (pores > 1.5)


def cloth(rng, shape):
    """Threads of uneven shade, over and under each other."""
    y, x = (one / between(rng, 2, 7) + 0.3 * smooth(rng, shape, 9) + 3 for one in np.indices(shape))
    shades = rng.uniform(0.5, 1, (2, max(shape)))
    weft, warp = (
        s[v.astype(int)] * np.sin(np.pi * v) ** 2 for s, v in zip(shades, (y, x), strict=True)
    )
    return np.where((y // 1 + x // 1) % rng.integers(2, 5) == 0, weft, warp)


def circuit(rng, shape):
    """A chip's tracks and contacts, in layers."""
    layers = [
        ndimage.maximum_filter(rng.random(shape) < between(rng, 0.002, 0.01), size)
        for size in ((rng.integers(1, 4), 30), (30, rng.integers(1, 4)), 3)
    ]
    return ndimage.gaussian_filter(np.tensordot([1, 0.6, 1.5], layers, 1), rng.uniform(0, 0.9))


def hologram(rng, shape):
    """The rings of many small particles, which interfere."""
    y, x = np.indices(shape)
    squares = (
        (y - a) ** 2 + (x - b) ** 2 for a, b in rng.uniform(0, shape, (rng.integers(5, 60), 2))
    )
    depth = between(rng, 15, 100)
    return abs(3 + sum(np.exp(1j * r / depth) / (1 + (r / depth**2) ** 2) for r in squares)) ** 2


def gel(rng, shape):
    """Lanes of bands, which smile."""
    (y, x), width = np.indices(shape), rng.integers(6, 30)
    bands = rng.lognormal(0, 1, (shape[0] + 9, 99)) * (rng.random((shape[0] + 9, 99)) < 0.12)
    rows = y + np.rint(8 * (2 * x / shape[1] - 1) ** 2).astype(int)
    lanes = bands[rows, x // width] * (x % width > 1)
    return ndimage.gaussian_filter(lanes, between(rng, 0.5, 1.5))


def foam(rng, shape):
    """The rims of bubbles, which overlap."""
    pen, size = ImageDraw.Draw(sheet := Image.new("L", shape[::-1])), between(rng, 3, 14)
    for x, y in rng.uniform(0, shape[::-1], (int(np.prod(shape) / size**2 / 2), 2)):
        radius = size * rng.uniform(0.3, 1.5)
        box = x - radius, y - radius, x + radius, y + radius
        pen.ellipse(box, int(rng.integers(40, 90)), int(rng.integers(150, 256)))
    return ndimage.gaussian_filter(np.asarray(sheet, float), rng.uniform(0, 0.9))


def relief(rng, shape):
    """Hills under a low sun, with contour lines."""
    height = sum(width * smooth(rng, shape, width) for width in (1.5, 4, 12, 30))
    contours = np.diff(height // between(rng, 6, 30), prepend=0) != 0
    return np.tanh(np.gradient(height)[0] / 2) - rng.uniform(0, 1) * contours


def dendrites(rng, shape):
    """Neurons, roots or frost: branches that fork and grow thinner."""
    pen = ImageDraw.Draw(sheet := Image.new("L", (2 * shape[1], 2 * shape[0])))
    reach = between(rng, 12, 60)
    tips = [(rng.uniform(0, sheet.size), rng.uniform(0, 7), 7) for _ in range(int(900 / reach))]
    while tips:
        start, angle, depth = tips.pop()
        end = start + reach * 0.8 ** (7 - depth) * np.array([np.cos(angle), np.sin(angle)])
        pen.line([*start, *end], 80 + 25 * depth, 1 + depth // 2)
        tips += [(end, angle + rng.normal(0, 0.6), depth - 1) for _ in range(2 * (depth > 1))]
    return np.asarray(sheet.reduce(2), float)


def nuclei(rng, shape):
    """A stained section: crowded nuclei with clumps of chromatin, in fibrous tissue."""
    size = between(rng, 2, 7)
    inside = smooth(rng, shape, size) - smooth(rng, shape, 3 * size) / 3 > rng.uniform(0, 0.8)
    fibres = abs(smooth(rng, shape, (0.8, 5))) ** 0.5
    chromatin = np.exp(0.4 * smooth(rng, shape, between(rng, 0.7, 1.5)))
    return -ndimage.gaussian_filter(np.where(inside, 1 + chromatin, fibres / 2), 0.6)


def wood(rng, shape):
    """End grain: uneven rings, with pores in the early wood, and rays across them."""
    y, x = np.indices(shape) + rng.uniform(20, 400, (2, 1, 1))
    radius = np.hypot(y, x) + 3 * smooth(rng, shape, 15) + 20
    years = np.cumsum(rng.uniform(0.5, 1.5, 400) * between(rng, 5, 20))
    season = np.interp(radius, years, np.arange(400)) % 1
    pores = ndimage.gaussian_filter(1.0 * (rng.random(shape) < 0.12 * (1 - season) ** 3), 0.6)
    rays = (rng.random(1300) < 0.15)[(np.arctan2(y, x) * 600).astype(int)]
    return 0.3 * rays - season**2 - 2 * pores


def town(rng, shape):
    """Roofs and their shadows, from above."""
    heights, shades, size = np.zeros(shape), np.full(shape, 0.4), between(rng, 3, 12)
    for y, x in rng.integers(0, shape, (int(np.prod(shape) / size**2), 2)):
        house = tuple(slice(at, at + 1 + int(size * rng.uniform(0.4, 1.3))) for at in (y, x))
        heights[house], shades[house] = rng.uniform(1, 4), rng.uniform(0.3, 1)
    lit = np.all([np.roll(heights, (k, k), (0, 1)) - k <= heights for k in (1, 2, 3)], axis=0)
    return ndimage.rotate(shades * (0.3 + lit), rng.uniform(0, 45), reshape=False, mode="mirror")


def kymograph(rng, shape):
    """Particles that run, pause and turn, with time down the page."""
    count = int(between(rng, 0.04, 0.5) * shape[1])
    speeds = rng.choice([-1.5, 0, 0, 1], (shape[0] // 15 + 1, count)).repeat(15, 0)[: shape[0]]
    places = rng.uniform(0, shape[1], count) + np.cumsum(rng.normal(speeds, 0.4), 0)
    picture, rows = np.zeros(shape), np.arange(shape[0])[:, None]
    np.add.at(picture, (rows, places.astype(int) % shape[1]), rng.lognormal(0, 0.6, count))
    return ndimage.gaussian_filter1d(picture, between(rng, 0.6, 1.5), 1)


def caustics(rng, shape):
    """Sunlight on the floor of a pool."""
    fine, width = (3 * shape[0], 3 * shape[1]), between(rng, 6, 24)
    bent = np.array(np.gradient(smooth(rng, fine, width))) * width**2 * rng.uniform(1, 3)
    y, x = ((np.indices(fine) + bent) / 3 % np.reshape(shape, (2, 1, 1))).reshape(2, -1)
    return ndimage.gaussian_filter(np.histogram2d(y, x, shape)[0], 0.6)


SEEN = (photograph, ground, lattice, stars, chart, fibres)
HARDER = (
    grains, code, diffraction, strata, sinogram, spectrogram, ridges, cracks, cloth, circuit,
    hologram, gel, foam, relief,
)  # fmt: skip
UNSEEN = (dendrites, nuclei, wood, town, kymograph, caustics)
