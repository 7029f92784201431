"""The error map against the true error, and `assess` against spots that are planted here."""

import functools

import numpy as np

import fastdenoise as fd

from . import scenes
from .measure import QUICK, noisy, rms, samples, seconds, track


def _pairs(data):
    if data == "microscopes":
        each = samples("real/fmd/*_noisy.png")
        return [
            [scenes.load(p.with_name(p.name.replace("noisy", n)), True) for n in ("noisy", "clean")]
            for p in each
        ]
    # Set12 shaped the map's constants.
    each = [scenes.load(path, grey=True) for path in samples("validation/*.png")]
    return [(scenes.gaussian(one, data / 255, seed), one) for seed, one in enumerate(each)]


def calibration(image, clean, model="auto", **options):
    """The true error over the map's, the share within twice the map, and the map's contrast."""
    error = abs(fd.denoise(image, model, **options) - clean)
    expected = fd.uncertainty(image, model, **options)
    best, worst = np.quantile(expected, [0.2, 0.8])
    contrast = rms(error[expected >= worst], 0) / rms(error[expected <= best], 0)
    return rms(error, 0) / rms(expected, 0), np.mean(error < 2 * expected), contrast


@functools.cache
def _calibrations(data, model):
    return np.array([calibration(*pair, model) for pair in _pairs(data)[: 1 if QUICK else None]]).T


MEASURES = ["true / expected error", "within twice the map", "worst fifth / best fifth"]


@track("median", [10, 25, 50, "microscopes"], ["auto", "tv"], MEASURES)
def track_map(data, model, measure):
    each = _calibrations(data, model)[MEASURES.index(measure)]
    print(f"from {each.min():.2f} to {each.max():.2f}:", np.sort(each).round(2))
    return np.median(each)


def planted(clean, sigma, model, width, height, rounds=4):
    """The share of flux that is kept of spots at random places, with new noise in each round."""
    (y, x), kept, whole = np.indices(clean.shape), 0, 0
    for seed in range(100, 100 + rounds):
        rng, spots, near = np.random.default_rng(seed), np.zeros_like(clean), False
        for corner in np.ndindex(*np.array(clean.shape) // 40):
            cy, cx = 40 * np.array(corner) + rng.uniform(14, 26, 2)
            squares = ((y - cy) ** 2 + (x - cx) ** 2) / width**2
            spots += height * sigma * np.exp(-squares / 2)
            near = near | (squares < 3.3**2)
        image = clean + rng.normal(0, sigma, clean.shape)
        kept += np.sum((fd.denoise(image + spots, model) - fd.denoise(image, model))[near])
        whole += spots[near].sum()
    return kept / whole


@track("the largest difference", ["auto", "fast", "tv"], ["flat", "photograph"])
def track_flux_against_planted(model, ground):
    clean = scenes.photo() if ground == "photograph" else np.full((512, 512), 0.5, np.float32)
    report = fd.assess(scenes.gaussian(clean, 0.05), model)
    each = [(1, 3), (1.5, 2), (1.5, 3), (2, 1.5), (1.5, 6), (3, 1)][: 1 if QUICK else None]
    return max(
        abs(report.flux_kept(*one) - planted(clean, 0.05, report.model, *one)) for one in each
    )


@track("times a default call", ["uncertainty", "assess"])
def track_time(name):
    image = noisy()
    ours, default = seconds(lambda: getattr(fd, name)(image), lambda: fd.denoise(image), rounds=2)
    return ours / default
