"""What those pay who benchmark methods, or embed them in scripts."""

import functools
import math
import tempfile

import numba
import numpy as np
from PIL import Image
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

import fastdenoise as fd
from fastdenoise.jit import tv

from . import release, scenes
from .core import solver
from .measure import QUICK, SIGMA, noisy, per_iteration, process, seconds, size, track

BEFORE = "2715a40"


def soft(z, step):
    return math.copysign(max(abs(z) - step, 0.0), z)


@track("times an iteration of TL1, at 2048²", ["with its prox", "tabulated"])
def track_own_penalty(how):
    own = fd.Penalized(SIGMA, abs, soft if how == "with its prox" else None)
    return np.divide(*per_iteration(solver(noisy(), own), solver(noisy(), fd.TL1(SIGMA))))


@numba.njit
def _compiled_tv(image, iterations):
    return tv(image, SIGMA, iterations)


@track("times denoise on one thread, for 30 iterations", [64, 1024])
def track_jit(side):
    f, counted = noisy()[:side, :side].copy(), {"tol": 0, "max_iter": 30, "threads": 1}
    calls = lambda: _compiled_tv(f, 30), lambda: fd.denoise(f, fd.TV(SIGMA), **counted)
    return np.divide(*seconds(*calls, rounds=200 if side == 64 else 10))


@track("times faster than scikit-image's default, over 16 crops of 64²")
def track_small_tv():
    corners = [(128 * y, 128 * x) for y in range(4) for x in range(4)]
    crops = [np.resize(noisy(512), (512, 512))[y : y + 64, x : x + 64].copy() for y, x in corners]
    theirs, ours = seconds(
        lambda: [denoise_tv_chambolle(one) for one in crops],
        lambda: [fd.denoise(one, fd.TV(0.1)) for one in crops],
        rounds=20,
    )
    print(f"{1000 * theirs / 16:.2f} ms, and ours {1000 * ours / 16:.3f} ms")
    return theirs / ours


@track("a pixel's cost at 64², over that at 2048²")
def track_small_network():
    large, small = noisy(), noisy()[:64, :64].copy()
    model = fd.solve(large).model
    took = seconds(
        lambda: [fd.denoise(small, model) for _ in range(50)],
        lambda: fd.denoise(large, model),
        rounds=9,
    )
    print(f"{20 * took[0]:.2f} ms, and {1000 * took[1]:.0f} ms")
    return took[0] / (50 * small.size) / (took[1] / large.size)


@track(f"times faster than {BEFORE}, on a PNG of 256²")
def track_command():
    with release.old_tree(BEFORE) as old, tempfile.TemporaryDirectory() as folder:
        Image.fromarray(np.uint8(noisy(512)[:256, :256].clip(0, 1) * 255)).save(f"{folder}/a.png")
        words = (
            "-m",
            "fastdenoise",
            "run",
            f"{folder}/a.png",
            "-o",
            f"{folder}/b.png",
            "--overwrite",
        )
        # The old tree is new on the disk, and must be allowed to keep its bytecode too.
        run = functools.partial(process, *words, PYTHONDONTWRITEBYTECODE="")
        took = seconds(lambda: run(cwd=old), lambda: run(cwd=release.ROOT), rounds=9)
    print(f"{took[0]:.2f} s, and now {took[1]:.2f} s")
    return np.divide(*took)


# How the blur continues the image, and what the prior is told.
BORDERS = {
    "reflected": ("reflect", {}),
    "periodic": ("wrap", {"boundary": "periodic"}),
    "periodic, but not declared": ("wrap", {}),
}


def _plug_and_play(clean, renoise, border):
    """The PSNR at each proximal gradient step of deblurring."""
    psf, (mode, options) = scenes.gaussian_psf(), BORDERS[border]

    def blurred(image):
        return ndimage.convolve(image, psf, mode=mode)

    x = f = scenes.gaussian(blurred(clean), 0.02)
    prox, scores = fd.Prox("learned", f.shape, sigma=0.02, renoise=renoise, **options), []
    for _ in range(10 if QUICK else 300):
        x = prox(x - blurred(blurred(x) - f))
        scores.append(scenes.psnr(clean, x))
    return scores


@track(
    "dB below the peak after 300 steps, the worst of three pictures",
    [False, True],
    list(BORDERS),
)
def track_plug_and_play(renoise, border):
    side = size(256)
    names = "camera", "astronaut", "chelsea"
    pictures = [scenes.photo(name)[:side, 100 : 100 + side] for name in names]
    each = [
        _plug_and_play(one.reshape(side, side, -1).mean(2), renoise, border) for one in pictures
    ]
    print("peak and last:", [np.round([max(one), one[-1]], 2) for one in each])
    return max(max(one) - one[-1] for one in each)
