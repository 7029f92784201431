"""Scenes with detail everywhere, which is the easiest to take for noise. Each is (y, x, 3)."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import fft, ndimage

from training import scenes
from training.scenes import field, pick, spread


def tinted(rng, values):
    """Between two colours, or two greys."""
    values = ((values - values.min()) / (np.ptp(values) or 1))[..., None]
    dark, light = rng.uniform(0, 0.15, 3), rng.uniform(0.5, 1, 3)
    dark, light = (dark, light) if rng.random() < 0.6 else (dark[[0, 0, 0]], light[[0, 0, 0]])
    return (dark + values * (light - dark)).astype(np.float32)


def on_a_ground(rng, photographs, pattern):
    """The pattern alone, or over all or part of a picture."""
    side, pattern = len(pattern), (pattern - pattern.mean()) / (pattern.std() or 1)
    if rng.random() < 0.4:
        return tinted(rng, pattern)
    ground = pick(rng, {soft: 2, scenes.photograph: 1, scenes.blank: 1})(rng, photographs, side)
    if rng.random() < 0.3:
        pattern = pattern * (field(rng, pattern.shape, spread(rng, 8, 40)) > rng.uniform(-1.5, 0.5))
    depth = spread(rng, 0.01, 0.25) * (1 if rng.random() < 0.5 else 2 * ground)
    picture = ground + depth * pattern[..., None]
    low, high = min(picture.min(), 0), max(picture.max(), 1)
    return ((picture - low) / (high - low)).astype(np.float32)


def bent(rng, side):
    """Coordinates y and x that are turned, and often wavy."""
    y, x = np.indices((side, side), np.float32)
    if rng.random() < 0.5:
        size = spread(rng, 0.3, 10)
        y, x = (one + size * field(rng, y.shape, spread(rng, 12, 60)) for one in (y, x))
    angle = rng.choice([0, rng.uniform(0, 7), rng.uniform(0, 7)])
    return np.cos(angle) * y + np.sin(angle) * x, np.cos(angle) * x - np.sin(angle) * y


def soft(rng, photographs, side):
    photo = scenes.photograph(rng, photographs, side)
    return ndimage.gaussian_filter(photo, (*[spread(rng, 0.5, 2.5)] * 2, 0))


def _sharpened(rng, photo):
    detail = photo - ndimage.gaussian_filter(photo, (1, 1, 0))
    return (photo + rng.uniform(0.3, 1.5) * detail).clip(0, 1)


def crisp(rng, photographs, side):
    return _sharpened(rng, scenes.photograph(rng, photographs, side))


def _least_detail(crop):
    bends = abs(np.diff(crop[..., 1], 2))[: len(crop) // 8 * 8, : (len(crop) - 2) // 8 * 8]
    return np.quantile(bends.reshape(len(bends) // 8, 8, -1, 8).mean((1, 3)), 0.15)


def rough(rng, photographs, side):
    """A quilt of those parts of photographs whose smoothest places are roughest."""
    size, shrink = rng.choice([48, 64, 96, 144]), rng.choice([1, 1, 1, 2])
    crops = [scenes.crop(rng, photographs, size) for _ in range(rng.choice([8, 20, 40]))]
    best = max(crops, key=_least_detail)[::shrink, ::shrink]
    count = -(-side // len(best))
    turned = [
        [np.rot90(best, rng.choice([0, 2]))[:, :: rng.choice([1, -1])] for _ in range(count)]
        for _ in range(count)
    ]
    quilt = np.vstack([np.hstack(row) for row in turned])[:side, :side]
    quilt = _sharpened(rng, quilt) if rng.random() < 0.3 else quilt
    return quilt.clip(0, 1) ** np.float32(spread(rng, 0.6, 1.6))


def things(rng, photographs, side):
    """Textured things on a smooth ground, so that some brightnesses show no bare noise."""
    ground = soft(rng, photographs, side)
    ground = ground.mean((0, 1)) + spread(rng, 0.05, 0.6) * (ground - ground.mean((0, 1)))
    fine = rough(rng, photographs, side)
    fine = fine - rng.uniform(0.5, 1) * ndimage.gaussian_filter(fine, (3, 3, 0))
    inside = field(rng, (side, side), spread(rng, 6, 25)) > rng.uniform(-1, 1)
    low, high = rng.uniform(0.1, 0.6), rng.uniform(0.5, 0.8)
    picture = np.where(inside[..., None], high + fine - fine.mean(), low * ground).clip(0, 1)
    return (1 - picture if rng.random() < 0.25 else picture).astype(np.float32)


def periodic(rng, photographs, side):
    """Fringes, weaves and crystals: a few waves, or one cell that repeats."""
    y, x = bent(rng, side)
    if rng.random() < 0.3:
        cell = rng.random(rng.integers(2, 14, 2)) ** spread(rng, 1, 8)
        return on_a_ground(
            rng, photographs, ndimage.map_coordinates(cell, [y, x], order=1, mode="grid-wrap")
        )
    count, wave = rng.integers(1, 5), spread(rng, 0.4, 3)
    regular = rng.random() < 0.6
    angles = np.arange(count) * np.pi / count if regular else rng.uniform(0, 7, count)
    waves = np.full(count, wave) if regular else np.exp(rng.uniform(-0.9, 1.1, count))
    pattern = sum(
        np.cos(k * (x * np.cos(t) + y * np.sin(t))) for k, t in zip(waves, angles, strict=True)
    )
    bend = pick(rng, {np.positive: 3, np.exp: 1, np.tanh: 1})
    return on_a_ground(rng, photographs, bend(spread(rng, 0.5, 2) * pattern))


def _scattered(rng, side, density, tail):
    return (rng.random((side, side)) < density) * (1 + rng.pareto(tail, (side, side)))


def crowd(rng, photographs, side):
    """Points of all brightnesses, up to so many that they overlap."""
    points = _scattered(rng, side, spread(rng, 0.003, 0.7), spread(rng, 0.9, 4))
    if rng.random() < 0.4:
        points *= np.exp(rng.uniform(0, 1) * field(rng, points.shape, spread(rng, 5, 40)))
    values = ndimage.gaussian_filter(points, spread(rng, 0.35, 1.8))
    values = values.clip(max=np.quantile(values, 1 - spread(rng, 1e-4, 0.02)))
    if rng.random() < 0.25:
        return on_a_ground(rng, photographs, values * rng.choice([1, -1]))
    return tinted(rng, values)


def throng(rng, _photographs, side):
    """So many points that no sky shows between them, as towards the centre of the galaxy."""
    count = int(spread(rng, 0.05, 2) * side**2)
    fluxes = (
        1 + rng.pareto(rng.uniform(0.8, 2.2), count)
        if rng.random() < 0.7
        else rng.lognormal(0, rng.uniform(1, 2), count)
    )
    points = np.bincount(rng.integers(side**2, size=count), fluxes, side**2).reshape(side, side)
    values = ndimage.gaussian_filter(points, spread(rng, 0.35, 1.3))
    return tinted(rng, values.clip(max=np.quantile(values, 1 - spread(rng, 3e-4, 0.03))))


def _shaped(rng, values, kind):
    """`values` through a random filter, which may have a direction."""
    y, x = fft.fftfreq(len(values))[:, None], fft.rfftfreq(len(values))
    angle, stretch = rng.uniform(0, 7), rng.choice([1, spread(rng, 1, 8)])
    radius = np.hypot(
        np.cos(angle) * x + np.sin(angle) * y, stretch * (np.cos(angle) * y - np.sin(angle) * x)
    )
    if kind == "fractal":
        gain = (radius + spread(rng, 0.003, 0.04)) ** -rng.uniform(0.8, 2)
    elif kind == "ring":
        gain = np.exp(-np.square((radius / spread(rng, 0.05, 0.35) - 1) / spread(rng, 0.06, 0.5)))
    else:
        gain = np.exp(-2 * (np.pi * spread(rng, 0.3, 1.5) * radius) ** 2)
    values = fft.irfft2(fft.rfft2(values - values.mean()) * gain, values.shape)
    return values / (values.std() + 1e-20)


def matter(rng, photographs, side):
    """Fibres, pores, grains and terrain: filtered randomness, made unlike any noise."""
    kind, shape = pick(rng, {"fractal": 3, "ring": 2, "blur": 3}), (side, side)
    sparse = rng.random() < 0.35
    source = (
        _scattered(rng, side, spread(rng, 0.005, 0.15), 3) if sparse else rng.normal(size=shape)
    )
    values = _shaped(rng, source, kind)
    ways = {"folded": 2, "cut": 3, "patchy": 4, "plain": 4 * (sparse or kind == "fractal")}
    way = pick(rng, ways)
    if way == "folded":
        values = abs(values) ** rng.uniform(0.5, 2) * rng.choice([1, -1])
    elif way == "cut":
        values = np.tanh(spread(rng, 1.5, 10) * (values + rng.normal(0, 0.7)))
    elif way == "patchy":
        values = values * np.exp(rng.uniform(0.3, 0.8) * field(rng, shape, spread(rng, 1.5, 8)))
    if kind != "fractal" and not sparse:
        values = values / values.std() + spread(rng, 0.2, 2) * _shaped(
            rng, rng.normal(size=shape), "fractal"
        )
    return on_a_ground(rng, photographs, ndimage.gaussian_filter(values, rng.choice([0, 0.5])))


def turf(rng, photographs, side):
    """Grass, sand or asphalt from afar: nearly normal, but a little skewed and uneven."""
    shape, ground = (side, side), pick(rng, {soft: 2, scenes.leaves: 1, scenes.blank: 2})
    radius = np.hypot(fft.fftfreq(side)[:, None], fft.rfftfreq(side) * spread(rng, 0.75, 1.33))
    values = _shaped(rng, rng.normal(size=shape), "blur") * rng.uniform(0, 1) ** 2
    gain = (radius + spread(rng, 0.01, 0.1)) ** -rng.uniform(0.1, 1.3)
    fractal = fft.irfft2(fft.rfft2(rng.normal(size=shape)) * gain, shape)
    values = values + fractal / fractal.std()
    bend = rng.uniform(0.1, 0.4) * rng.choice([-1, -1, 1])
    values = np.expm1(bend * (values / values.std()).clip(-4, 4)) / bend
    values *= np.exp(rng.uniform(0.05, 0.3) * field(rng, shape, spread(rng, 1, 20)))
    values = ndimage.gaussian_filter(values, rng.choice([0, rng.uniform(0.3, 0.6)]))
    picture = ground(rng, photographs, side)
    picture = picture.mean((0, 1)) + spread(rng, 0.1, 1) * (picture - picture.mean((0, 1))) + 0.1
    depth = spread(rng, 0.03, 0.35) * picture ** rng.uniform(0, 1)
    return ((picture + depth * (values / values.std())[..., None]) / 1.2).clip(0, 1).astype("f4")


def lettering(rng, side):
    """Lines of dark print, smooth or crisp."""
    sheet, size = Image.new("L", (side, side), 255), int(spread(rng, 7, 30))
    letters = [*"abcdefghijklmnopqrstuvwxyzABEHMS0123456789.,:-", *" " * rng.integers(4, 30)]
    lines = ("".join(rng.choice(letters, 2 * side // size)) for _ in range(side // size))
    font, gap = ImageFont.load_default(size), rng.uniform(0, size)
    ImageDraw.Draw(sheet).multiline_text((0, 0), "\n".join(lines), 0, font, spacing=gap)
    return np.asarray(sheet) if rng.random() < 0.6 else np.asarray(sheet) > rng.integers(90, 170)


def page(rng, photographs, side):
    """Print, or a picture as a printer's screen of dots."""
    if rng.random() < 0.25:
        tone = soft(rng, photographs, side).mean(2)
        y, x = (one * spread(rng, 0.7, 2) for one in bent(rng, side))
        dithered = np.asarray(Image.fromarray(np.uint8(255 * tone.clip(0, 1))).convert("1"))
        ink = dithered if rng.random() < 0.3 else 4 * tone - 2 > np.cos(y) + np.cos(x)
    else:
        ink = lettering(rng, side)
    return tinted(rng, np.rot90(ink.astype(np.float32), rng.integers(2)) * rng.choice([1, 1, -1]))


def drawing(rng, _photographs, side):
    """A few shades in crisp shapes: frames, strokes or regions."""
    y, x = abs(np.indices((side, side)) - rng.uniform(0, side, (2, 1, 1)))
    kind = rng.integers(4)
    if kind == 0:
        regions = (np.maximum(y, x) if rng.random() < 0.7 else np.hypot(y, x)) // spread(rng, 3, 40)
    elif kind == 1:
        regions = abs(field(rng, y.shape, spread(rng, 1, 12))) < spread(rng, 0.03, 0.4)
    elif kind == 2:
        regions = y // spread(rng, 3, 90) + 3 * (x // spread(rng, 3, 90))
    else:
        regions = np.floor(field(rng, y.shape, spread(rng, 2, 40)) * rng.uniform(0.3, 2))
    shades = rng.random((rng.integers(2, 7), rng.choice([1, 3]))) * np.ones(3)
    return shades[regions.astype(int) % len(shades)].astype(np.float32)


def section(rng, _photographs, side):
    return tinted(rng, pick(rng, {scenes.tissue: 2, scenes.density: 1})(rng, (side, side)))


def distant(rng, photographs, side):
    """Any made-up scene from so far away that its details are a pixel or two wide."""
    scene = pick(rng, dict.fromkeys((scenes.leaves, drawing, page, periodic, matter, section), 1))
    size, method = int(side / spread(rng, 1.3, 3)), rng.choice([Image.BOX, Image.BICUBIC])
    planes = np.moveaxis(scene(rng, photographs, side), 2, 0).astype(np.float32)
    small = np.dstack([Image.fromarray(one).resize((size, size), method) for one in planes])
    return np.pad(small.clip(0, 1), [(0, side - size)] * 2 + [(0, 0)], "reflect")


def grain(rng, photographs, side):
    """Exactly like noise. Only a second picture of it can show that it is not."""
    return on_a_ground(rng, photographs, field(rng, (side, side), spread(rng, 0.1, 2)))


def altered(rng, picture):
    """With what a detector or a scan adds to the scene, and is no noise."""
    side, kind = (
        len(picture),
        pick(rng, {"filters": 3, "rows": 2, "stripes": 2, "range": 3, "gaps": 1}),
    )
    if kind == "filters":
        cell = rng.uniform(rng.uniform(0.2, 0.9), 1, 4)[rng.integers(4, size=rng.integers(1, 7, 2))]
        cell = cell.repeat(size := rng.choice([1, 1, 2]), 0).repeat(size, 1)
        return picture * np.tile(cell, (side, side))[:side, :side, None].astype(np.float32)
    if kind == "rows":
        shifts = (
            np.arange(side) % 2 * rng.integers(1, 12)
            if rng.random() < 0.5
            else rng.integers(-2, 3, side)
        )
        picture = np.array([np.roll(row, by, 0) for row, by in zip(picture, shifts, strict=True)])
    elif kind == "stripes":
        picture = (picture + np.float32(rng.normal(0, spread(rng, 0.005, 0.08), (side, 1)))).clip(0)
    elif kind == "range":
        picture = np.expm1(picture / picture.max() * (power := rng.uniform(2, 8))) / np.expm1(power)
    else:
        picture = (
            picture
            * (field(rng, (side, side), spread(rng, 0.8, 6)) < rng.uniform(1, 2.5))[..., None]
        )
    return np.rot90(picture, rng.integers(2)).astype(np.float32)
