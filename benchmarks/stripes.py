"""Stripes: what each kind costs beside a picture without them, false alarms, and the time."""

import warnings

import numpy as np

import fastdenoise as fd

from . import scenes
from .measure import QUICK, peer, samples, seconds, size, track


def offsets(rng, clean, level=10):
    return clean + rng.normal(0, level, clean.shape[1])


def faint(rng, clean):
    return offsets(rng, clean, 3)


def gains(rng, clean):
    return clean * rng.normal(1, 0.08, clean.shape[1])


def few_strong(rng, clean):
    return clean + rng.normal(0, 40, clean.shape[1]) * (rng.random(clean.shape[1]) < 0.04)


def periodic(rng, clean):
    return clean + np.resize(rng.normal(0, 10, 4), clean.shape[1])


def starting(rng, clean):
    starts = rng.integers(len(clean), size=clean.shape[1])
    return clean + rng.normal(0, 14, clean.shape[1]) * (np.arange(len(clean))[:, None] >= starts)


def fading(rng, clean):
    return clean + rng.normal(0, 14, clean.shape[1]) * np.linspace(1, 0, len(clean))[:, None]


def wide(rng, clean):
    return clean + rng.normal(0, 6, clean.shape[1]).repeat(4)[: clean.shape[1]]


def none(rng, clean):
    return clean


KINDS = {
    one.__name__: one
    for one in (offsets, faint, gains, few_strong, periodic, starting, fading, wide, none)
}


def striped(kind, clean, seed):
    """With noise of σ = 5, and the clean picture's mean; and the same without the stripes."""
    rng = np.random.default_rng(seed)
    noise, spoilt = rng.normal(0, 5, clean.shape), KINDS[kind](rng, clean)
    return np.float32(spoilt - spoilt.mean() + clean.mean() + noise), np.float32(clean + noise)


def _pictures(pattern="classic/set12/*.png"):
    return [255 * scenes.load(path, True) for path in samples(pattern)[: 2 if QUICK else None]]


def _quietly(call, *args, **options):
    with warnings.catch_warnings(action="ignore"):
        return call(*args, **options)


@track("dB below the same picture without stripes", list(KINDS), ["set12", "unseen"])
def track_lost(kind, pictures, model="auto"):
    """Set12 and the even validation pictures shaped the constants."""
    lost, chosen = [], _pictures() if pictures == "set12" else _pictures("validation/*.png")[1::2]
    for seed, clean in enumerate(chosen):
        f, plain = striped(kind, clean, seed)
        results = _quietly(fd.denoise, f, model, stripe_axis=0), _quietly(fd.denoise, plain, model)
        lost.append(10 * np.log10(scenes.mse(results[0], clean) / scenes.mse(results[1], clean)))
    print(f"worst: {max(lost):.2f}")
    return np.mean(lost)


@track("share of pictures", ["offsets", "none"], [5, 25])
def track_default_warns(kind, sigma):
    said = []
    for seed, clean in enumerate(_pictures() + _pictures("validation/*.png")):
        f = np.random.default_rng(seed).normal(
            KINDS[kind](np.random.default_rng(seed), clean), sigma
        )
        with warnings.catch_warnings(record=True, action="always") as caught:
            fd.denoise(f, "fast", region=np.s_[:1, :1])
        said.append(any("stripe_axis" in str(one.message) for one in caught))
    return np.mean(said)


@track("times TV's time, on a stack of 2048² sinograms")
def track_time():
    rng, clean = np.random.default_rng(0), 255 * scenes.tiled(size(2048))
    stack = np.float32([offsets(rng, rng.normal(clean, 5)) for _ in range(8)])
    calls = (
        lambda: fd.destripe(stack, 1, batch_axes=0),
        lambda: fd.denoise(stack, "tv", batch_axes=0),
    )
    return np.divide(*seconds(*calls, rounds=2))


def _algotom(f):
    removal = peer("algotom.prep.removal")
    for side in (5, 11, 21, 41):
        yield lambda side=side: removal.remove_stripe_based_sorting(f, side)
        yield lambda side=side: removal.remove_stripe_based_filtering(f, 3, side)
        yield lambda side=side: removal.remove_stripe_based_normalization(f, side)
        yield lambda side=side: removal.remove_stripe_based_wavelet_fft(f, 5, side / 10)


def _pyvsnr(f):
    for level in (1, 3, 10, 30, 100, 300):
        for sigma in ((1, 100), (0.1, 1000), (1000, 0.1), (100, 1)):
            filters = [{"name": "Gabor", "noise_level": level, "sigma": sigma, "theta": 0}]
            yield lambda filters=filters: peer("pyvsnr").vsnr2d(
                f, filters, algo="numpy", norm=False
            )


@track(
    "on modis_clean.png, at the rival's best setting",
    ["algotom", "pyvsnr"],
    ["dB above", "times faster"],
)
def track_against(rival, measure):
    (clean,) = _pictures("stripes/modis_clean.png")
    f = np.float32(offsets(np.random.default_rng(0), clean, 8))
    trials = {"algotom": _algotom, "pyvsnr": _pyvsnr}[rival](f)
    error, best = min(((np.var(call() - clean), call) for call in trials), key=lambda one: one[0])
    if measure == "dB above":
        return 10 * np.log10(error / np.var(fd.destripe(f, 0) - clean))
    return np.divide(*seconds(best, lambda: fd.destripe(f, 0), rounds=2))
