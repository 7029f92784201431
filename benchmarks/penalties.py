"""The other penalties, colour, volumes and deblurring."""

import numpy as np
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle, wiener

import fastdenoise as fd

from . import core, scenes
from .measure import QUICK, SIGMA, extra_memory, noisy, per_iteration, samples, seconds, size, track


@track("ratio, lower is better", [20, 40, 80])
def track_scad_mse_over_tv_on_squares(sigma):
    clean = scenes.squares()
    f = scenes.gaussian(clean, sigma / 255)
    scad, tv = (
        scenes.best_weight(clean, lambda w, m=m: fd.denoise(f, m(w)), 0.03)[0]
        for m in (fd.SCAD, fd.TV)
    )
    return 10 ** ((tv - scad) / 10)


@track("dB better")
def track_colour_against_scikit_image():
    gains = []
    for path in samples("colour/*.png"):
        clean = scenes.load(path)[: size(768), : size(768)]
        f = scenes.gaussian(clean, 25 / 255)
        theirs = scenes.best_weight(
            clean, lambda w, f=f: denoise_tv_chambolle(f, w, channel_axis=-1), 0.03, 0.3
        )[0]
        gains.append(scenes.psnr(clean, fd.denoise(f, "tv")) - theirs)
    return np.mean(gains)


@track("times faster", [160, 256])
def track_volume_to_the_accuracy_of_scikit_image(side):
    return core.against_scikit_image(scenes.gaussian(scenes.volume(size(side)), SIGMA), 100)


@track("times the input")
def track_volume_peak_memory():
    f = scenes.gaussian(scenes.volume(size(256)), SIGMA)
    fd.denoise(f[:8], core.TV)
    return extra_memory(lambda: fd.denoise(f, core.TV)) / f.nbytes


@track("ratio, lower is better", ["mcp", "l1l2"])
def track_iteration_over_tl1(name):
    f = noisy()
    other, tl1 = per_iteration(
        *(core.solver(f, kind(SIGMA)) for kind in (fd.models.BY_NAME[name], fd.TL1))
    )
    return other / tl1


@track("ratio, lower is better", [SIGMA, None])
def track_scad_over_tv(weight):
    f = noisy()
    scad, tv = seconds(lambda: fd.denoise(f, fd.SCAD(weight)), lambda: fd.denoise(f, fd.TV(weight)))
    return scad / tv


@track("dB better", ["photograph", "periodic"])
def track_deblur_against_wiener(borders):
    """Wiener's filter assumes that the blur wraps, so it is raced on both kinds of border."""
    psf, gains = scenes.gaussian_psf(), []
    mode, boundary = ("wrap", "periodic") if borders == "periodic" else ("reflect", "reflect")
    for path in samples("classic/set12/*.png")[: 1 if QUICK else None]:
        clean = scenes.load(path, grey=True)
        f = scenes.gaussian(ndimage.convolve(clean, psf, mode=mode), 0.01)
        theirs = scenes.best_weight(clean, lambda b, f=f: wiener(f, psf, b), 1e-4, 1)[0]
        gains.append(scenes.psnr(clean, fd.deblur(f, psf, boundary=boundary)) - theirs)
    return np.mean(gains)
