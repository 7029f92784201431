"""Scenes that are composed at random from sources and operators, so that no two are of one kind.

A list of kinds teaches a network those kinds. These teach it that structure can look like anything
except noise. Sources and operators work on square planes.
"""

import numpy as np
from scipy import fft, ndimage, spatial

from training import scenes, textures
from training.scenes import field, pick, spread

# A plane's detail is like noise if its kurtosis and its skew are this near to a normal law's.
KURTOSIS, SKEW = 0.45, 0.2


def _unit(values):
    return ((values - values.mean()) / (values.std() + 1e-12)).astype(np.float32)


def _slope(values):
    """The typical step between neighbours."""
    return np.sqrt(np.mean(np.square(np.gradient(values))) * 2) + 1e-9


# Sources


def _hills(rng, side, _photographs):
    width = spread(rng, 1, 25)
    values = field(rng, (side, side), (width, width * rng.choice([1, 1, spread(rng, 0.3, 10)])))
    return values + rng.choice([0, spread(rng, 0.02, 0.5)]) * field(rng, values.shape, width / 4)


def _axis(rng, side, _photographs):
    y, x = textures.bent(rng, side)
    if rng.random() < 0.6:
        return y
    middle = [rng.uniform(one.min(), one.max()) for one in (y, x)]
    return np.hypot(y - middle[0], x - middle[1]) ** rng.choice([1, 2])


def _points(rng, side, apart):
    """At random, or on a grid from which they stray."""
    if rng.random() < 0.7:
        return rng.uniform(0, side, (int((side / apart) ** 2) + 3, 2))
    grid = np.mgrid[0 : side + apart : apart, 0 : side + apart : apart].reshape(2, -1).T
    return grid + rng.normal(0, apart * spread(rng, 0.01, 0.3), grid.shape)


def _stamps(rng, side, _photographs):
    """Copies of a few random marks: dots, dashes, rings, wavelets and whatever else results."""
    size, total = spread(rng, 0.7, 10), 0
    place = fft.fftfreq(side, 1 / side).astype(np.float32)
    stretch, power = rng.choice([1, spread(rng, 1, 12)]), rng.choice([1, 2, 2, 2, 8])
    count, apart = rng.integers(1, 5), size * spread(rng, 1.5, 8) + 1.5
    profile = pick(rng, {"solid": 3, "rim": 3, "soft": 2, "ripples": 2})
    for _ in range(count):
        angle = rng.choice([0, np.pi / 2, rng.uniform(0, 7), rng.uniform(0, 7)])
        u = np.cos(angle) * place + np.sin(angle) * place[:, None]
        v = (np.cos(angle) * place[:, None] - np.sin(angle) * place) * stretch
        beyond = (abs(u) ** power + abs(v) ** power) ** (1 / power) - size * spread(rng, 0.6, 1.6)
        radius = (beyond - beyond.min()) / size
        mark = {
            "solid": lambda b, _: (0.5 - b).clip(0, 1),
            "rim": lambda b, _: (1 - abs(b)).clip(0),
            "soft": lambda _, r: np.exp(-r * r),
            "ripples": lambda b, r: np.cos(b * spread(rng, 0.5, 2.5)) / (1 + r**3),
        }[profile](beyond, radius)
        spots = np.zeros((side, side), np.float32)
        places = _points(rng, side, apart * count**0.5).astype(int) % side
        spots[*places.T] = rng.lognormal(0, rng.choice([0, 0.3, 1]), len(places))
        total = total + fft.rfft2(spots) * fft.rfft2(mark)
    return fft.irfft2(total, (side, side))


def _cells(rng, side, _photographs):
    """What each pixel knows of the two nearest points."""
    seeds = _points(rng, side, spread(rng, 3, 30))
    pixels = np.moveaxis(np.indices((side, side)), 0, 2)
    apart, nearest = spatial.KDTree(seeds).query(pixels, 2, p=rng.choice([1, 2, 2]))
    shades = rng.random(len(seeds))[nearest[..., 0]]
    return [apart[..., 0], apart[..., 1] - apart[..., 0], shades][rng.integers(3)]


def _tiles(rng, side, _photographs):
    """Rows of random values, in a few shades or in any."""
    y, x = textures.bent(rng, side)
    height = rng.choice([rng.integers(2, 10), spread(rng, 1.5, 16)])
    width = height * rng.choice([1, 1, spread(rng, 1, 30)])
    rows = (y // height).astype(int) % 128
    columns = (x / width + rng.choice([0, 0, 1]) * rng.random(128)[rows]) // 1
    shades = rng.random((128, 128)) ** spread(rng, 0.5, 4)
    shades = shades > np.quantile(shades, rng.uniform(0.3, 0.8)) if rng.random() < 0.5 else shades
    return shades[rows, columns.astype(int) % 128]


def _known(rng, side, photographs):
    kinds = {scenes.photograph: 4, scenes.leaves: 3, textures.page: 1, textures.periodic: 1}
    return pick(rng, kinds)(rng, photographs, side).mean(2)


SOURCES = {_hills: 5, _axis: 1.5, _stamps: 5, _cells: 2, _tiles: 2.5, _known: 2}


# Operators. Each takes a plane of unit variance.


def _cut(rng, values):
    level = np.quantile(values, rng.uniform(0.1, 0.9))
    return np.tanh((values - level) * spread(rng, 0.5, 20) / _slope(values))


def _folded(rng, values):
    return abs(values - rng.normal(0, 0.4)) ** spread(rng, 0.5, 2)


def _clipped(rng, values):
    return np.maximum(values, np.quantile(values, rng.uniform(0.2, 0.85)))


def _raised(rng, values):
    return np.exp(values.clip(-4, 4) * rng.uniform(0.4, 1.6))


def _fringes(rng, values):
    phase = values * spread(rng, 0.2, 1.8) / _slope(values)
    return np.cos(phase) if rng.random() < 0.75 else phase % (2 * np.pi)


def _terraces(rng, values):
    return values // (_slope(values) * spread(rng, 2, 15))


def _outlines(rng, values):
    steps = _terraces(rng, values) if rng.random() < 0.6 else 1.0 * (values > rng.normal(0, 0.5))
    edges = [steps != np.roll(steps, 1, axis) for axis in (0, 1)]
    return edges[0] | edges[rng.integers(2)]


def _derived(rng, values):
    down, across = np.gradient(values)
    angle = rng.uniform(0, 7)
    lit = np.cos(angle) * down + np.sin(angle) * across
    return [lit, np.hypot(down, across), ndimage.laplace(values)][rng.integers(3)]


def _grown(rng, values):
    return ndimage.maximum_filter(values, rng.integers(1, [4, 12])[:: rng.choice([1, -1])] + 1)


def _tuned(rng, values):
    """Through a band-pass filter, which rings."""
    width = spread(rng, 0.6, 3)
    return ndimage.gaussian_filter(values, width) - ndimage.gaussian_filter(values, 1.7 * width)


def _moved(rng, values):
    return ndimage.map_coordinates(values, textures.bent(rng, len(values)), order=1, mode="mirror")


OPERATORS = {
    _cut: 3, _folded: 2, _clipped: 2, _raised: 1, _fringes: 3, _terraces: 1, _outlines: 3,
    _derived: 2, _grown: 1, _tuned: 1, _moved: 1.5,
}  # fmt: skip


def _chain(rng, side, photographs):
    source = pick(rng, SOURCES)
    values = _unit(source(rng, side, photographs))
    for _ in range(rng.integers(3) + (source in (_hills, _axis))):
        values = _unit(pick(rng, OPERATORS)(rng, values * rng.choice([1, -1])))
    return values * rng.choice([1, -1])


def _joined(rng, first, second):
    way = pick(rng, {"sum": 4, "product": 2, "top": 1, "parts": 1})
    if way == "sum":
        return first + spread(rng, 0.2, 3) * second
    if way == "product":
        return (first - rng.random() * first.min()) * (second - second.min())
    if way == "top":
        return np.maximum(first, second)
    return np.where(field(rng, first.shape, spread(rng, 2, 30)) > 0, first, second)


def is_like_noise(values):
    """Whether the finest detail follows a normal law, so that nothing could tell the two apart."""
    detail = _unit(np.diff(np.diff(values), axis=0)), _unit(ndimage.laplace(values))
    return all(
        abs(np.mean(one**4) - 3) < KURTOSIS and abs(np.mean(one**3)) < SKEW for one in detail
    )


def composed(rng, photographs, side):
    """As (y, x, 3)."""
    while True:
        values = _chain(rng, side, photographs)
        for _ in range(pick(rng, {0: 5, 1: 4, 2: 1})):
            values = _unit(_joined(rng, values, _chain(rng, side, photographs)))
        values = ndimage.gaussian_filter(values, rng.choice([0, spread(rng, 0.35, 1.5)]))
        if np.ptp(values) > 1e-3 and not is_like_noise(values):
            break
    if rng.random() < 0.7:
        return textures.tinted(rng, values)
    return textures.on_a_ground(rng, photographs, values)
