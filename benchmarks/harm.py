"""How often the default leaves an image worse than it was, and how often it voices a doubt."""

import functools

import numpy as np

import fastdenoise as fd

from . import automatic, families, scenes, worlds
from .measure import QUICK, noisy, samples, seconds, track

FAMILIES = {"seen": families.SEEN, "harder": families.HARDER, "unseen": families.UNSEEN}
# The tests and our own trials use lower seeds.
SEEDS = range(10_000, 10_020 if QUICK else 10_400)


def _report(outcomes):
    gains, warned = np.transpose(outcomes)
    harmed = gains < -worlds.HARM
    print(
        f"of {len(gains)}: mean {gains.mean():+.2f} dB, worst {gains.min():+.1f}; "
        f"{harmed.sum()} harmed, {np.sum(harmed & (warned == 0))} in silence; "
        f"{warned.sum():.0f} warned of"
    )
    return harmed, warned > 0


@track("per cent harmed without a warning", list(FAMILIES))
def track_random_worlds(among):
    harmed, warned = _report([worlds.world(seed, FAMILIES[among]).outcome() for seed in SEEDS])
    return 100 * np.mean(harmed & ~warned)


@functools.cache
def _on_photographs(sigma):
    cleans = [
        scenes.load(path, grey=True) for path in samples("validation/*")[: 3 if QUICK else None]
    ]
    pairs = ((scenes.gaussian(c, sigma / 255, seed), c) for seed, c in enumerate(cleans))
    return _report([worlds.World(*pair, {}, "").outcome() for pair in pairs])


@track("pictures harmed", [2, 3, 5])
def track_faint_noise(sigma):
    return int(_on_photographs(sigma)[0].sum())


@track("per cent warned of", ["white 15", "real"])
def track_doubts(kind):
    if kind != "real":
        return 100 * _on_photographs(15)[1].mean()
    pairs = [pair for name in automatic.REAL for pair in automatic.pairs(name, held_out=False)]
    return 100 * _report([worlds.World(f, clean, {}, "").outcome() for clean, f in pairs])[1].mean()


@track("milliseconds", [64, 512, 2048])
def track_measuring(side):
    f = noisy(side)
    return 1e3 * seconds(lambda: fd.estimate_noise(f))[0]
