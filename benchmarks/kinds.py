"""No parameters on what instruments produce. The pictures are Set12's, which shaped nothing."""

import functools

import numpy as np
from PIL import Image, ImageDraw

import fastdenoise as fd

from . import instruments, scenes
from .measure import QUICK, samples, size, track

KINDS = {kind.__name__: kind for kind in instruments.KINDS}
MODELS = ["auto", "variational"]


def _pictures():
    paths = samples("classic/set12/*.png")[: 1 if QUICK else 6]
    return [scenes.load(path, grey=True)[: size(512), : size(512)] for path in paths]


@functools.cache
def scores(kind, model):
    """For each picture: the gain over tuned TV and over the input, and the drift in per cent."""
    rows = []
    for seed, picture in enumerate(_pictures()):
        shot = KINDS[kind](np.random.default_rng(seed), picture)
        gain = shot.gain(result := fd.denoise(shot.noisy, model))
        rows.append((gain - shot.tuned_tv(kind == "mosaic"), gain, 100 * shot.drift(result)))
    return np.transpose(rows)


@track("dB above tuned TV", list(KINDS), MODELS)
def track_mean(kind, model):
    above, gains, drifts = scores(kind, model)
    print(f"worst {above.min():+.2f} dB; least gain {gains.min():+.1f}; drift {drifts.max():.2f}%")
    return above.mean()


@track("median share of the flux", MODELS)
def track_stars(model):
    return np.median(instruments.star_flux(lambda f: fd.denoise(f, model)))


def clean_images(kind):
    if kind == "photographs":
        return [scenes.load(path, grey=True) for path in samples("classic/set12/*.png")]
    if kind == "masks":
        return [np.float32(picture > level) for picture in _pictures() for level in (0.3, 0.6)]
    pages = []
    for points in (9, 13, 20, 32):
        page = ImageDraw.Draw(image := Image.new("L", (500, 400), 255))
        page.text((9, 9), "\n".join(__doc__[k:] * 2 for k in range(40)), 0, font_size=points)
        pages.append(np.asarray(image) / np.float32(255))
    return pages


@track("dB from the input", ["photographs", "text", "masks"])
def track_clean(kind):
    each = [scenes.psnr(clean, fd.denoise(clean)) for clean in clean_images(kind)]
    print(f"worst of {len(each)}: {min(each):.1f} dB")
    return np.mean(each)
