"""Clean scenes: crops of photographs, and generated ones. Values lie in about 0 to 1."""

from pathlib import Path

import numba
import numpy as np
from PIL import Image
from scipy import fft, ndimage

import fastdenoise as fd

# Photographs are kept at these fractions of their size, as shrinking them makes new detail.
SHRINKS = (1, 0.8, 0.62, 0.48, 0.36)
LEAST_SIDE = 192


def spread(rng, low, high):
    """A draw that is uniform in its logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def pick(rng, chances):
    """A key of `chances`, drawn by its value."""
    weights = np.array(list(chances.values()), float)
    return list(chances)[rng.choice(len(weights), p=weights / weights.sum())]


def load_photographs(folder):
    """Each picture in `folder` at several sizes, as (y, x, 3)."""
    photographs = []
    for path in sorted(Path(folder).iterdir()):
        if path.name.startswith(".") or not fd.io.formats.by_suffix(path):
            continue
        values = np.atleast_3d(np.asarray(fd.io.read(path), np.float32))
        values = values[..., :3] if values.shape[2] > 2 else values[..., [0, 0, 0]]
        values = (values - values.min()) / (np.ptp(values) or 1)
        for shrink in SHRINKS:
            size = [round(n * shrink) for n in values.shape[1::-1]]
            if min(size) >= LEAST_SIDE:
                planes = (
                    Image.fromarray(values[..., c]).resize(size, Image.LANCZOS) for c in range(3)
                )
                photographs.append(np.dstack(list(planes)).clip(0, 1).astype(np.float16))
    if not photographs:
        raise ValueError(f"{folder} holds no picture of at least {LEAST_SIDE} pixels a side")
    return photographs


def field(rng, shape, widths):
    """Smooth random values of unit variance."""
    spectrum = fft.rfftn(rng.standard_normal(shape, np.float32))
    for axis, width in enumerate(np.broadcast_to(widths, len(shape))):
        waves = fft.fftfreq(shape[axis])[: spectrum.shape[axis]]
        gain = np.exp(-2 * (np.pi * width * waves) ** 2).astype(np.float32)
        spectrum *= gain.reshape(-1, *[1] * (len(shape) - 1 - axis))
    values = fft.irfftn(spectrum, shape)
    return (values - values.mean()) / (values.std() + 1e-20)


def crop(rng, photographs, side):
    photo = photographs[rng.integers(len(photographs))]
    photo = np.pad(photo, [(0, max(0, side - n)) for n in photo.shape[:2]] + [(0, 0)], "reflect")
    y, x = (rng.integers(n - side + 1) for n in photo.shape[:2])
    return np.rot90(photo[y : y + side, x : x + side], rng.integers(4)).astype(np.float32)


def photograph(rng, photographs, side):
    if rng.random() < 0.3:
        # Turned and stretched, so that the same edges come at new angles.
        wide = crop(rng, photographs, int(1.5 * side))
        angle, centre = rng.uniform(0, 6.3), np.full(2, 0.5)
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        turn *= rng.uniform(0.7, 1.05, 2)
        terms = np.c_[turn, centre * len(wide) - turn @ centre * side].ravel()
        planes = (Image.fromarray(wide[..., c]) for c in range(3))
        part = np.dstack(
            [p.transform((side, side), Image.AFFINE, terms, Image.BICUBIC) for p in planes]
        )
    else:
        part = crop(rng, photographs, side)
    part = part.clip(0, 1) ** np.float32(spread(rng, 0.7, 1.4))
    if rng.random() < 0.4:
        grey = part.mean(2, keepdims=True)
        part = grey + rng.uniform(0.3, 1.6) * (part[..., rng.permutation(3)] - grey)
    return (1 - part if rng.random() < 0.15 else part).clip(0, 1)


@numba.njit(fastmath=True)
def _paint(canvas, leaves, colours, texture):
    """From the front to the back, with edges that cover part of a pixel."""
    side = len(canvas)
    clear = np.ones((side, side), np.float32)
    for k in range(len(leaves)):
        cy, cx, long, short, angle, square, slope, stripes, wave, turn, grain = leaves[k]
        cos, sin, reach = np.cos(angle), np.sin(angle), long + short * square + 1
        wave_x, wave_y = wave * np.cos(turn), wave * np.sin(turn)
        for y in range(max(0, int(cy - reach)), min(side, int(cy + reach) + 1)):
            for x in range(max(0, int(cx - reach)), min(side, int(cx + reach) + 1)):
                if clear[y, x] < 1e-3:
                    continue
                u, v = cos * (x - cx) + sin * (y - cy), cos * (y - cy) - sin * (x - cx)
                if square:
                    depth = min(long - abs(u), short - abs(v))
                else:
                    radius = np.sqrt((u / long) ** 2 + (v / short) ** 2) + 1e-6
                    steep = np.sqrt((u / long**2) ** 2 + (v / short**2) ** 2) + 1e-6 / short
                    depth = (1 - radius) * radius / steep
                cover = min(depth + 0.5, 1.0) * clear[y, x]
                if cover > 0:
                    shade = slope * u / long + grain * texture[(y + 7 * k) % side, x]
                    if stripes:
                        shade += stripes * np.sin(wave_x * u + wave_y * v * (1 + 0.2 * u / long))
                    for c in range(3):
                        canvas[y, x, c] += cover * (colours[k, c] + shade)
                    clear[y, x] -= cover
    for c in range(3):
        canvas[:, :, c] += clear * colours[0, c]


def leaves(rng, photographs, side):
    """Dead leaves: overlapping shapes of all sizes, some shaded, striped or grainy."""
    least, plain = spread(rng, 1.5, 14), rng.random() < 0.25
    count = int(min(3000, spread(rng, 0.05, 0.6) * side**2 / least**2)) + 3
    long = np.minimum(least / np.sqrt(rng.uniform(1e-4, 1, count)), side)
    short = np.maximum(long * rng.uniform(0.05, 1, count) ** rng.uniform(0, 2), 0.5)

    def some(chance, size):
        return (rng.random(count) < chance * (not plain)) * rng.normal(0, size, count)

    aligned = rng.choice([0, rng.uniform(0, 3)]) + np.pi / 2 * rng.integers(2, size=count)
    columns = [
        *rng.uniform(-0.1 * side, 1.1 * side, (2, count)),
        long,
        short,
        np.where(rng.random(count) < rng.choice([0, 0.9]), aligned, rng.uniform(0, 7, count)),
        rng.random(count) < rng.random(),
        some(0.7, 0.08),
        some(rng.choice([0, 0.1, 0.6]), 0.12) * (long > 7),
        rng.uniform(0.4, 2.4, count),
        rng.uniform(0, 7, count),
        some(rng.random(), 0.4),
    ]
    source = crop(rng, photographs, side)
    texture = source.mean(2) - ndimage.gaussian_filter(source.mean(2), 4, mode="wrap")
    colours = source[*rng.integers(side, size=(2, count))] + rng.normal(
        0, spread(rng, 0.02, 0.2), (count, 1)
    )
    canvas = np.zeros((side, side, 3), np.float32)
    _paint(canvas, np.stack(columns, 1), colours.clip(0, 1), texture)
    width = rng.choice([0, rng.uniform(0.3, 0.7), spread(rng, 0.4, 1.6)])
    return ndimage.gaussian_filter(canvas, (width, width, 0)).clip(0, 1)


def blank(rng, _photographs, side):
    """Flat, or a gentle slope: what is left of the noise here is invented structure."""
    slope = field(rng, (side, side), side / 4)[..., None] * rng.choice(
        [0, 0, spread(rng, 0.005, 0.1)]
    )
    return (rng.uniform(0.1, 0.9, 3) + slope).clip(0.01, 1).astype(np.float32)


def _threads(rng, image, count, body):
    """Add `count` filaments, which in a volume wander through the slices."""
    common = rng.normal(size=image.ndim) * rng.choice([0, 3])
    for _ in range(count):
        bends = rng.normal(0, spread(rng, 0.004, 0.12), (rng.integers(10, 300), image.ndim))
        heading = rng.normal(size=image.ndim) + common
        steps = heading / np.linalg.norm(heading) + np.cumsum(bends, 0)
        path = np.cumsum(steps / np.linalg.norm(steps, axis=1, keepdims=True), 0) / 2
        places = tuple(((path + rng.uniform(0, image.shape)).astype(int) % image.shape).T)
        np.add.at(image, places, spread(rng, 0.05, 1) * (body[places] + 0.05))


def glowing(rng, shape):
    """Cells, filaments and spots on a dark ground, under a microscope's blur."""
    outline = field(rng, shape, rng.uniform(5, 20)) + rng.uniform(0, 0.2) * field(rng, shape, 2)
    body = 0.5 + 0.5 * np.tanh(spread(rng, 1, 12) * (outline - rng.uniform(-0.8, 1.3)))
    grain = np.exp(rng.uniform(0, 0.5) * field(rng, shape, spread(rng, 0.7, 4)))
    image = (spread(rng, 0.05, 1) * body * grain).astype(np.float32)
    _threads(rng, image, int(rng.choice([0, 0, 10, 40, 90]) * shape[-1] / 128), body)
    spots = rng.choice([0, 10, 80, 400]) * image.size // 128**2
    places = tuple(rng.integers(0, shape, (spots, len(shape))).T)
    np.add.at(image, places, rng.exponential(spread(rng, 1, 10), spots) * (body[places] + 0.03))
    haze = rng.uniform(0, 0.8) ** 2 * ndimage.gaussian_filter(
        image, rng.uniform(3, 7), truncate=2.5
    )
    image = ndimage.gaussian_filter(image, spread(rng, 0.55, 2.2)) + haze
    return image / (image.max() + 1e-9) + spread(rng, 0.001, 0.1)


def cells(rng, _photographs, side):
    stains = [
        glowing(rng, (side, side))[..., None] * rng.random(3) ** 2
        for _ in range(rng.integers(1, 3))
    ]
    return (sum(stains) / len(stains)).astype(np.float32)


def stars(rng, _photographs, side):
    count = int(spread(rng, 5, 150) * side**2 / 128**2)
    image = np.zeros((side, side), np.float32)
    np.add.at(
        image, tuple(rng.integers(side, size=(2, count))), np.exp(rng.uniform(-2.5, 2, count))
    )
    sky = spread(rng, 0.003, 0.1) * (1 + rng.uniform(0, 0.2) * field(rng, image.shape, 15)).clip(
        0.2
    )
    return np.dstack([ndimage.gaussian_filter(image, spread(rng, 0.7, 2)) + sky] * 3)


def tissue(rng, shape):
    """Folded layers of a few brightnesses, as in a scan of an organ."""
    width = spread(rng, 2, 10)
    depth = field(rng, shape, width) + rng.uniform(0, 0.4) * field(rng, shape, width / 3)
    image = rng.uniform(0, 0.05) * field(rng, shape, spread(rng, 0.6, 3))
    for level in rng.normal(size=rng.integers(1, 5)):
        image += rng.normal(0, 0.25) * np.tanh((depth - level) * width * spread(rng, 0.5, 3))
    if rng.random() < 0.5:
        return image
    # An organ is rough in places, and has an empty field around it.
    rough = field(rng, shape, spread(rng, 0.4, 1.2)) * np.exp(rng.uniform(0, 0.8) * depth)
    image = image - image.min() + 0.05
    image *= np.exp(spread(rng, 0.03, 0.3) * rough.clip(-4, 4))
    return image * (1 + np.tanh(15 * (field(rng, shape, 14) + rng.uniform(-0.5, 1.5))))


def density(rng, shape):
    """A smooth map of atoms or of a molecule's envelope."""
    width = spread(rng, 0.6, 3)
    values = field(rng, shape, width) + rng.uniform(0, 1.5) * field(rng, shape, 4 * width)
    values = np.logaddexp(0, rng.uniform(0, 3) * values) + 0.1 * values
    if rng.random() < 0.5:
        return values
    # A reconstruction ends sharply at its resolution.
    waves = np.meshgrid(
        *map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1]), indexing="ij", sparse=True
    )
    kept = sum(one**2 for one in waves) < spread(rng, 0.1, 0.45) ** 2
    rough = values + spread(rng, 0.1, 2) * values.std() * rng.standard_normal(shape, np.float32)
    return fft.irfftn(fft.rfftn(rough) * kept, shape)


def _drifting(rng, photographs, shape):
    """A picture that moves and turns into another from slice to slice."""
    pair = [pick(rng, {photograph: 2, leaves: 1})(rng, photographs, shape[1]).mean(2) for _ in "ab"]
    moves, fading = rng.normal(0, spread(rng, 0.1, 1.5), (2, 2)), spread(rng, 0.01, 0.5)
    return np.array([
        sum(
            np.cos(z * fading + phase) * ndimage.shift(one, z * move, order=1, mode="mirror")
            for one, move, phase in zip(pair, moves, (0, 1.6), strict=True)
        )
        for z in np.arange(shape[0]) - shape[0] // 2
    ])  # fmt: skip


def volume(rng, photographs, side, slices, ratio):
    """`slices` that lie `ratio` pixels apart."""
    kind = pick(rng, {tissue: 35, density: 20, glowing: 20, _drifting: 18, blank: 3, None: 4})
    if kind is None:
        values = np.array([photograph(rng, photographs, side).mean(2) for _ in range(slices)])
    elif kind is blank:
        return np.full((slices, side, side), 0.5, np.float32)
    elif kind is _drifting:
        values = _drifting(rng, photographs, (slices, side, side))
    else:
        deep = kind(rng, (max(24, slices * ratio), side, side))[: slices * ratio]
        values = deep.reshape(slices, ratio, side, side)[:, : rng.integers(ratio) + 1].mean(1)
    return ((values - values.min()) / (np.ptp(values) + 1e-9) + 0.01).astype(np.float32)
