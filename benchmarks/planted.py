"""Plants signals of random shape, size and time course in a series, and scores what survives.

A signal's strength is its t in the raw data: its norm in units of the noise. That is what a test
would find that knew the signal's shape and time course exactly.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

import fastdenoise as fd

from . import scenes

# The signals lie in the cells of a grid of about this side, one in each.
CELL = 32


def _grain(rng, blur, shape):
    noise = ndimage.gaussian_filter(rng.normal(size=shape), blur, mode="wrap")
    return noise / noise.std()


def _place(rng):
    return rng.uniform(0.3 * CELL, 0.7 * CELL, 2)


def _distance(place):
    y, x = np.indices((CELL, CELL))
    return np.hypot(y - place[0], x - place[1])


def _spot(place, width):
    return np.exp(-((_distance(place) / width) ** 2) / 2)


def _any_spot(rng):
    return _spot(_place(rng), np.exp(rng.uniform(0, 1.4)))


def _ring(rng):
    return np.exp(-(((_distance(_place(rng)) - rng.uniform(3, 7)) / 1.2) ** 2))


def _fibre(rng):
    """Return a curved line that is one or two pixels wide and about 24 long."""
    angles = rng.uniform(0, 7) + np.cumsum(rng.normal(0, 0.1, 48))
    path = np.cumsum([np.sin(angles), np.cos(angles)], 1).T / 2
    width = rng.uniform(0.5, 0.9)
    return np.max([_spot(one, width) for one in path - path.mean(0) + CELL / 2], 0)


def _patch(rng):
    """Return an irregular region with a sharp edge."""
    edge = rng.uniform(4, 9) + 1.5 * _grain(rng, 2, (CELL, CELL))
    return 1.0 * (_distance(_place(rng)) < edge)


def _spikes(rng, frames, count=None):
    course = np.zeros(frames)
    count = count or rng.integers(2, 9)
    course[rng.choice(np.arange(2, frames - 4), count, replace=False)] = rng.uniform(0.6, 1, count)
    return course


def _transients(rng, frames):
    return signal.lfilter([1], [1, -rng.uniform(0.7, 0.93)], _spikes(rng, frames))


def _task(rng, frames):
    blocks = (np.arange(frames) + rng.integers(40)) // rng.integers(6, 20) % 2
    return ndimage.gaussian_filter(1.0 * blocks, 1.5)


def _bump(rng, frames, width):
    return np.exp(-(((np.arange(frames) - rng.uniform(0.2, 0.8) * frames) / width) ** 2) / 2)


def _mover(rng, frames):
    """Return a spot that crosses the cell in 12 to 40 frames."""
    count = min(rng.integers(12, 40), frames - 2)
    angle, width, first = rng.uniform(0, 7), rng.uniform(1, 2), rng.integers(frames - count)
    steps = np.outer(np.linspace(-11, 11, count), [np.sin(angle), np.cos(angle)])
    movie = np.zeros((frames, CELL, CELL))
    movie[first : first + count] = [_spot(CELL / 2 + step, width) for step in steps]
    return movie


def _wave(rng, frames):
    """Return a ring that spreads from a point."""
    radius = (np.arange(frames) - rng.uniform(0.1, 0.6) * frames) * rng.uniform(0.4, 1.2)
    distance = _distance(_place(rng))
    return np.exp(-(((distance - radius[:, None, None]) / 2) ** 2) - (distance / 11) ** 4)


def _blinks(rng, frames):
    """Return eight small emitters, each of which is on once, for up to three frames."""
    movie = np.zeros((frames, CELL, CELL))
    for first in rng.integers(frames - 3, size=8):
        movie[first : first + rng.integers(1, 4)] += _spot(rng.uniform(4, CELL - 4, 2), 1.2)
    return movie


def _product(shape, course):
    return lambda rng, frames: np.multiply.outer(course(rng, frames), shape(rng))


# Each returns (frame, y, x). The first families shaped the method's constants.
SEEN = {
    "cells": _product(_any_spot, _transients),
    "membranes": _product(_ring, _spikes),
    "dendrites": _product(_fibre, _transients),
    "task": _product(_any_spot, _task),
    "sparks": _product(_any_spot, lambda rng, n: _bump(rng, n, rng.uniform(0.4, 2))),
    "movers": _mover,
}
UNSEEN = {
    "waves": _wave,
    "blinks": _blinks,
    "pulses": _product(_fibre, lambda rng, n: 1 + np.sin(np.arange(n) * rng.uniform(0.3, 2.5))),
    "edges": _product(_patch, lambda rng, n: 1.0 * (np.arange(n) > rng.uniform(0.2, 0.8) * n)),
    "lines": _product(_patch, lambda rng, n: _bump(rng, n, rng.uniform(1, 4))),
}
FAMILIES = SEEN | UNSEEN
# These things also show at rest, so that the mean image has their outline.
VISIBLE = ("cells", "membranes", "dendrites")
GENERATED, REAL = ("white", "photons"), ("calcium", "fmri", "eels", "jasper")


class Trial(NamedTuple):
    """A noisy series `without` the `signals` and one `having` them, as (frame, y, x).

    Each signal comes with its box. A generated series has the `clean` form of `without`.
    """

    without: np.ndarray
    having: np.ndarray
    signals: list
    clean: np.ndarray | None


def _boxes(shape):
    starts = (range(0, max(size - CELL, 0) + 1, CELL) for size in shape)
    rows, columns = starts
    return [np.s_[:, y : y + CELL, x : x + CELL] for y in rows for x in columns]


def _real(name, rng):
    """Return a real series and the variance of its noise at each place."""
    series = np.load(scenes.DATA / f"series/{name}.npz")["data"].astype("f4")
    series = series.reshape(len(series), *series.shape[-2:])[:240]
    if name == "jasper":
        # Its own noise is far below its detail.
        series += rng.normal(0, 100, series.shape)
    bends = np.diff(series, 2, 0)
    bends -= ndimage.uniform_filter(bends, (1, 15, 15))
    return series, ndimage.uniform_filter(np.median(abs(bends), 0) ** 2 / 0.455 / 6, 3)


def _norm(pattern, variance, name):
    """Return the t of a pattern. In the calcium movie, neighbours along x share their noise."""
    pattern = (pattern - pattern.mean(0)) / np.sqrt(np.maximum(variance, variance.mean() / 10))
    taps = 0.56 ** abs(np.arange(-6, 7)) if name == "calcium" else [1.0]
    return np.sum(pattern**2) / np.sqrt(np.sum(pattern * ndimage.convolve1d(pattern, taps)))


def trial(family, ground, strength, seed=0, shape=(160, 96, 96)):
    """Return a series with one signal of the `family` in each cell, each at t = `strength`."""
    rng = np.random.default_rng([seed, list(FAMILIES).index(family)])
    if ground in REAL:
        (without, variance), clean = _real(ground, rng), None
    else:
        scene = 3 + 0.5 * _grain(rng, 4, shape[1:]).clip(-3)
        without = clean = np.multiply.outer(np.linspace(1.05, 0.95, shape[0]), scene)
    boxes = _boxes(without.shape[1:])
    _, height, width = without[boxes[0]].shape
    top, left = (CELL - height) // 2, (CELL - width) // 2
    patterns = [FAMILIES[family](rng, len(without)) for _ in boxes]
    patterns = [one[:, top : top + height, left : left + width] for one in patterns]
    if clean is not None:
        for box, pattern in zip(boxes, patterns, strict=True):
            clean[box] += (family in VISIBLE) * 2 * pattern.max(0) / pattern.max()
        variance = clean.mean(0) if ground == "photons" else np.ones(shape[1:])
        without = rng.poisson(clean) if ground == "photons" else rng.normal(clean)
    having, signals = without.astype("f4"), []
    for box, pattern in zip(boxes, patterns, strict=True):
        pattern = pattern * strength / _norm(pattern, variance[box[1:]], ground)
        having[box] += rng.poisson(pattern) if ground == "photons" else pattern
        signals.append((box, pattern))
    return Trial(without.astype("f4"), having, signals, clean)


def denoised(series, how="series_axis", model="auto"):
    with warnings.catch_warnings(action="ignore"):
        return fd.denoise(series, model, channel_axis=None, **{how: 0})


def shares_kept(made, before, after):
    """Return how much of each signal's change over time the results keep, beside the raw data."""

    def along(change, pattern):
        return np.sum(change * (pattern - pattern.mean(0)))

    raw, kept = made.having - made.without, after - before
    return np.array([along(kept[box], one) / along(raw[box], one) for box, one in made.signals])


def false_activity(made, result):
    """Return the largest change in the trace of any 4×4 pixels of a series in which none is true.

    It is a share of the largest such change in the raw data.
    """

    def largest(series):
        traces = ndimage.uniform_filter(series - made.clean, (1, 4, 4))[:, 2:-2, 2:-2]
        return abs(traces - traces.mean(0)).max()

    return largest(result) / largest(made.without)


def gain(made, result):
    """Return the decibels that a result gains on a generated series that has its signals."""
    truth = made.clean.copy()
    for box, pattern in made.signals:
        truth[box] += pattern
    return 10 * np.log10(scenes.mse(made.having, truth) / scenes.mse(result, truth))
