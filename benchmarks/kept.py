"""What users measure in a series: the share of a signal that survives, and false activity."""

import functools
import runpy
import warnings

import numpy as np

import fastdenoise as fd

from . import planted, scenes
from .measure import QUICK, samples, track

STRENGTHS, SEEDS = (15, 20, 30), range(100, 101 if QUICK else 103)
GROUNDS = {"generated": planted.GENERATED, "real": planted.REAL}
WORKFLOWS = (
    "voltage_spikes", "calcium_transients", "registered_movie", "task_activation",
    "x_ray_spectra", "lifetimes", "diffraction_scan", "calibrated_ion_counts", "pin_on_the_axis",
)  # fmt: skip


@track("share kept", list(planted.FAMILIES), STRENGTHS, list(GROUNDS))
def track_planted(family, strength, grounds):
    """Return the mean over all signals, and print the mean of the worst ground."""
    if grounds == "real":
        samples("series/*.npz")

    def shares(ground, seed):
        made = planted.trial(family, ground, strength, seed)
        return planted.shares_kept(made, *map(planted.denoised, (made.without, made.having)))

    means = [np.mean([shares(ground, seed) for seed in SEEDS]) for ground in GROUNDS[grounds]]
    print("by ground:", dict(zip(GROUNDS[grounds], np.round(means, 2).tolist(), strict=True)))
    return np.mean(means)


def _trials(family):
    return [planted.trial(family, one, 30, seed) for one in planted.GENERATED for seed in SEEDS]


@track("the largest false change in a trace, as a share of the raw data's", list(planted.FAMILIES))
def track_false_activity(family):
    trials = _trials(family)
    return max(planted.false_activity(made, planted.denoised(made.without)) for made in trials)


@track("dB over single frames, at t = 30", list(planted.FAMILIES))
def track_gain(family):
    gains = [
        planted.gain(made, planted.denoised(made.having))
        - planted.gain(made, planted.denoised(made.having, "batch_axes"))
        for made in _trials(family)
    ]
    print(f"worst: {min(gains):.1f}")
    return np.mean(gains)


@functools.cache
def _workflows():
    found = runpy.run_path(str(samples("../cases/measured.py")[0]))["SCENES"]
    return {scene.__name__: (scene, measure) for scene, measure in found.items()}


@track("of simulated experiments", WORKFLOWS, ["share kept", "dB over single frames"])
def track_workflow(name, figure):
    scene, measure = _workflows()[name]
    noisy, clean, options = scene(np.random.default_rng(0))
    with warnings.catch_warnings(action="ignore"):
        result = fd.denoise(noisy, **options)
        if figure == "share kept":
            return measure(result, clean)
        apart = {name.replace("series_axis", "batch_axes"): one for name, one in options.items()}
        return 10 * np.log10(
            scenes.mse(fd.denoise(noisy, **apart), clean) / scenes.mse(result, clean)
        )
