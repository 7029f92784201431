"""L1TV, its detector and inpainting."""

import numpy as np
from skimage import color, transform
from skimage.restoration import inpaint_biharmonic

import fastdenoise as fd

from . import scenes
from .measure import QUICK, extra_memory, peer, samples, seconds, size, timed, track
from .reproduce import l1tv as paper


def spotted(side, density):
    clean = scenes.tiled(size(side))
    return clean, scenes.salt_and_pepper(clean, density)


@track("dB above the paper, at the worst density", [1, 2, 3, 4])
def track_algorithm_against_the_paper(number):
    clean, name = (
        scenes.load(samples("classic/cameraman256.png")[0], grey=True),
        f"Algorithm {number}",
    )
    printed = list(paper.PRINTED["cameraman"][name].items())[: 1 if QUICK else None]
    return min(paper.best_mean(clean, density, name)[0] - value for density, value in printed)


@track("times faster, or dB better", ["speed", "psnr"])
def track_l1tv_against_opencv(what):
    cv2, (clean, f) = peer("cv2"), spotted(2048, 0.3)
    octets, model = np.rint(f * 255).astype(np.uint8), fd.L1TV(1 / 1.5, detect=False)
    result = np.empty_like(octets)
    theirs = timed(lambda: cv2.denoise_TVL1([octets], result, 1.5, 100))[0]
    if what == "psnr":
        return scenes.psnr(clean, fd.denoise(octets, model) / 255) - scenes.psnr(
            clean, result / 255
        )
    return theirs / seconds(lambda: fd.denoise(octets, model, threads=2))[0]


@track("times faster, or dB better", ["speed", "psnr"], ["sharp", "smooth"])
def track_inpaint_against_biharmonic(what, scene):
    side = size(1024)
    smooth = transform.resize(color.rgb2gray(scenes.photo("astronaut")), (side, side), order=3)
    clean = scenes.tiled(side) if scene == "sharp" else smooth
    holes = np.random.default_rng(0).random(clean.shape) < 0.5
    f = clean * ~holes
    theirs, result = timed(lambda: inpaint_biharmonic(f, holes))
    if what == "psnr":
        return scenes.psnr(clean, fd.inpaint(f, holes)) - scenes.psnr(clean, result)
    return theirs / seconds(lambda: fd.inpaint(f, holes, threads=2))[0]


@track("ratio, lower is better")
def track_detection_over_the_solve():
    f = spotted(2048, 0.5)[1]
    detection, both = seconds(lambda: fd.adaptive_median(f), lambda: fd.denoise(f, "l1tv"))
    return detection / (both - detection)


@track("times the input", [True, False])
def track_peak_memory(detect):
    fd.denoise(spotted(4096, 0.3)[1][:256], fd.L1TV(detect=detect))
    f = spotted(4096, 0.3)[1]
    return extra_memory(lambda: fd.denoise(f, fd.L1TV(detect=detect))) / f.nbytes
