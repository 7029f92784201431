"""What befalls an image after its instrument. Each takes an `Example`, and returns another."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from training import scenes
from training.scenes import pick, spread


class Example(NamedTuple):
    """`noisy` and `clean` are (plane, y, x).

    `even` noise is white and the same at every brightness, and `white` noise may grow with it.
    `field` is a factor on the level by place. `ratio` is the distance between a volume's slices.
    """

    noisy: np.ndarray
    clean: np.ndarray
    white: bool
    even: bool
    field: np.ndarray | float = 1.0
    ratio: float = 1.0
    camera: bool = False

    def holding(self, noise, **changes):
        return self._replace(noisy=self.clean + noise, **changes)


def patchy(rng, example):
    """The level varies by place, as after a flat-field correction or from coils, or by tile."""
    shape, kind = example.clean.shape[1:], pick(rng, {"smooth": 5, "step": 2, "tiles": 3})
    logs = scenes.field(rng, [2 * n for n in shape], spread(rng, 14, 70))[: shape[0], : shape[1]]
    if kind == "step":
        logs = np.tanh((logs - np.quantile(logs, rng.uniform(0.15, 0.85))) * spread(rng, 2, 20))
    elif kind == "tiles":
        size = rng.choice([32, 64, 96])
        logs = rng.normal(size=(9, 9)).repeat(size, 0).repeat(size, 1)[: shape[0], : shape[1]]
    logs = (logs - logs.mean()) / (logs.std() + 1e-6) * spread(rng, 0.15, 1.5)
    field = np.exp(logs - rng.random() * np.quantile(logs, 0.9)).astype(np.float32)
    return example.holding((example.noisy - example.clean) * field, field=field)


def fainter(rng, example):
    """As in a mean of many exposures."""
    return example.holding((example.noisy - example.clean) * spread(rng, 0.05, 0.6))


def shared(rng, example):
    """Colours whose noise is alike, or unequal."""
    noise = example.noisy - example.clean
    if rng.random() < 0.7:
        own = rng.choice([0, spread(rng, 0.05, 1)])
        tint = rng.choice([0, 0, 0.2]) * rng.normal(size=(len(noise), 1, 1)) + 1
        return example.holding((own * noise + noise[:1] * tint) / np.hypot(own, 1))
    return example.holding(noise * np.exp(rng.normal(0, 0.4, (len(noise), 1, 1))))


def blotched(rng, example):
    """With coarse noise in the colours alone, which is what many cameras leave."""
    noise, width = example.noisy - example.clean, spread(rng, 0.8, 3)
    blotches = scenes.field(rng, noise.shape, (0, width, width))
    blotches = (blotches - blotches.mean(0)) * noise.std() * spread(rng, 0.5, 5)
    faint = min(1, spread(rng, 0.02, 0.08) / (blotches.std() + 1e-9))
    return example.holding(faint * (noise + blotches), white=False, even=False)


def false_coloured(rng, example):
    """Its grey values through a colour map."""
    stops = np.linspace(0, 1, count := rng.integers(3, 7))
    colours = stops * rng.uniform(0.3, 0.8) + rng.uniform(0, 0.5, (3, count))
    noisy, clean = (
        np.array([np.interp(one[1], stops, colour) for colour in colours]) for one in example[:2]
    )
    return example._replace(noisy=noisy, clean=clean, even=False)


def toned(rng, example):
    """Through a display's curve."""
    toe, power = spread(rng, 0.01, 0.2) * example.clean.max(), spread(rng, 0.3, 2.2)
    noisy, clean = ((one.clip(0) + toe) ** power for one in example[:2])
    return example._replace(noisy=noisy, clean=clean, even=False)


def resampled(rng, example):
    """Registered, turned or resized."""
    angle, zoom = (
        rng.choice([0, rng.normal(0, 0.05), rng.uniform(0, 7)]),
        rng.choice([1, spread(rng, 0.5, 1.2)]),
    )
    turn = zoom * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    middle, order = np.array(example.clean.shape[1:]) / 2, rng.choice([1, 3])
    offset = middle - turn @ middle + rng.random(2)
    noisy, clean = (
        np.array(
            [ndimage.affine_transform(p, turn, offset, order=order, mode="mirror") for p in one]
        )
        for one in example[:2]
    )
    return example._replace(noisy=noisy, clean=clean, white=False, even=False)


def saturated(rng, example):
    ends = np.quantile(
        example.noisy, (rng.choice([0, spread(rng, 0.01, 0.25)]), 1 - rng.uniform(0.05, 0.85) ** 2)
    )
    return example._replace(
        noisy=example.noisy.clip(*ends), clean=example.clean.clip(*ends), even=False
    )


def holed(rng, example):
    """With zeros where nothing was measured, singly or in clumps."""
    chance = scenes.field(rng, example.clean.shape[1:], rng.choice([0, 0, spread(rng, 0.4, 3)]))
    known = chance > np.quantile(chance, rng.uniform(0.1, 0.95) ** 2)
    floor = spread(rng, 0.05, 3) * example.clean.std() + 4 * np.std(example.noisy - example.clean)
    noisy, clean = ((one + floor) * known for one in example[:2])
    return example._replace(noisy=noisy, clean=clean, even=False)


def rounded(rng, example):
    """To steps that are as large as the noise, or less."""
    step = spread(rng, 0.3, 4.5) * np.median(abs(example.noisy - example.clean)) + 1e-9
    return example._replace(noisy=step * np.rint(example.noisy / step))


# The chance of each, in the order in which they happen.
CHANCES = {
    fainter: 0.12,
    toned: 0.05,
    resampled: 0.05,
    patchy: 0.22,
    saturated: 0.07,
    rounded: 0.12,
    holed: 0.025,
}


COLOUR_MISHAPS = {shared: 6, blotched: 2, false_coloured: 1}


def befall(rng, example):
    for mishap, chance in CHANCES.items():
        # A camera's own processing is the last that happens to most of its pictures.
        chance *= 0.3 if example.camera else 1
        example = mishap(rng, example) if rng.random() < chance else example
    return example
