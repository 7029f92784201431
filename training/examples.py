"""Pairs a scene with an instrument, and describes the noise as the network is told it."""

from typing import NamedTuple

import numpy as np

from fastdenoise.noise import bands
from training import scenes, sensors
from training.scenes import pick

SLICES = 7
SCENES = {
    "grey": {
        scenes.photograph: 50,
        scenes.leaves: 22,
        scenes.cells: 21,
        scenes.blank: 4,
        scenes.stars: 3,
    },
    "colour": {scenes.photograph: 70, scenes.leaves: 22, scenes.cells: 4, scenes.blank: 4},
}
SENSORS = {
    "grey": {
        sensors.white: 60, sensors.photons: 10, sensors.filtered: 14, sensors.speckle: 5,
        sensors.camera: 5, sensors.jpeg: 2, sensors.one_colour: 2, sensors.magnitude: 2,
        sensors.enlarged: 2,
    },
    "colour": {
        sensors.white: 45, sensors.camera: 42, sensors.photons: 6, sensors.jpeg: 5,
        sensors.filtered: 4, sensors.speckle: 1, sensors.enlarged: 1,
    },
    "volume": {
        sensors.white: 52, sensors.photons: 20, sensors.filtered: 16, sensors.magnitude: 9,
        sensors.speckle: 3,
    },
    "glow": {sensors.photons: 54, sensors.white: 9, sensors.filtered: 21, sensors.one_colour: 16},
}  # fmt: skip


class Example(NamedTuple):
    """Planes are luma and two chromas, one grey plane, or slices. `even` noise is white and the
    same everywhere; `white` noise may grow with brightness.
    """

    noisy: np.ndarray
    clean: np.ndarray
    white: bool
    even: bool
    ratio: float = 1.0


def observe(rng, kind, scene, picture, chances, noiseless=False):
    """What an instrument drawn from `chances` makes of a `picture` of (y, x, 3), or of a volume."""
    clean = picture if kind == "volume" else np.moveaxis(picture, 2, 0)
    if kind == "grey":
        clean = np.tensordot(rng.dirichlet((3, 5, 2)), clean, 1)[None]
    clean = clean / (clean.max() + 1e-9) if scene is scenes.cells else clean
    sensor = pick(rng, SENSORS["glow"] if scene in (scenes.cells, scenes.stars) else chances)
    sensor = sensors.rounding if noiseless else sensor
    noisy, expected = sensor(rng, clean := np.ascontiguousarray(clean, np.float32))
    even = (sensor is sensors.white and expected is clean) or noiseless
    white = even or sensor in (sensors.white, sensors.photons, sensors.speckle, sensors.magnitude)
    if kind == "colour":
        noisy, expected = (np.tensordot(sensors.OPPONENT, one, 1) for one in (noisy, expected))
    return Example(noisy.astype(np.float32), expected.astype(np.float32), white, even)


def simulate(rng, photographs, kind, side):
    if kind != "volume":
        scene = pick(rng, SCENES[kind])
        return observe(rng, kind, scene, scene(rng, photographs, side), SENSORS[kind])
    ratio = pick(rng, {1: 60, 2: 18, 3: 12, 5: 10})
    slices = scenes.volume(rng, photographs, side, SLICES, ratio)
    # Many stacks come without their spacing.
    told = 1 if ratio == 1 or rng.random() < 0.3 else ratio * scenes.spread(rng, 0.75, 1.4)
    return observe(rng, kind, None, slices, SENSORS[kind])._replace(ratio=told)


def truth(example, planes, guide):
    """For each of `planes`: the noise's variance by the brightness `guide`, and its spectrum."""
    noise = (example.noisy - example.clean)[planes]
    order = np.argsort(guide, axis=None, kind="stable")
    starts = (bands.BINS[:-1] * order.size).astype(int)
    sizes = np.diff(starts, append=order.size)
    energy = bands.halved(noise * noise).reshape(len(noise), -1)
    brightness = np.add.reduceat(guide.ravel()[order], starts) / sizes
    variance = np.add.reduceat(energy[:, order], starts, axis=1) / sizes
    mean = energy.mean(axis=1, keepdims=True) + 1e-12
    variance = np.maximum(mean + 0 * variance if example.even else variance, 1e-3 * mean)
    spectrum = np.sqrt(bands.energies(noise) / mean).clip(bands.FAINTEST)
    return brightness, variance, np.ones_like(spectrum) if example.white else spectrum
