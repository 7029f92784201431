"""The whole process, with a warm cache."""

import tempfile
from pathlib import Path

import numpy as np
import tifffile

import fastdenoise as fd

from .measure import QUICK, SIGMA, noisy, process, seconds, track

SCRIPT = """
from skimage import io, restoration, util
io.imsave("theirs.png", util.img_as_ubyte(restoration.denoise_tv_chambolle(io.imread("in.png"))))
"""
PEAK = """
import atexit
from fastdenoise.cli.main import main
atexit.register(lambda: print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
main()
"""


@track("ratio, lower is better", ["", "--weight 25"])
def track_one_png_over_a_scikit_image_script(flags):
    with tempfile.TemporaryDirectory() as folder:
        fd.io.write(Path(folder, "in.png"), np.rint(255 * noisy(512).clip(0, 1)).astype(np.uint8))
        words = f"-m fastdenoise run in.png -o ours.png --overwrite {flags}".split()
        ours, theirs = seconds(
            lambda: process(*words, cwd=folder), lambda: process("-c", SCRIPT, cwd=folder)
        )
    return ours / theirs


def _batch(folder, count):
    f = noisy()
    for number in range(count):
        tifffile.imwrite(Path(folder, f"{number}.tif"), f)
    return f, ["run", folder, "-o", f"{folder}/out", "--overwrite", "--quiet", "--weight", SIGMA]


@track("ratio, lower is better")
def track_100_tiffs_over_the_solves():
    count = 4 if QUICK else 100
    with tempfile.TemporaryDirectory() as folder:
        f, words = _batch(folder, count)

        def solves():
            for _ in range(count):
                fd.denoise(f, fd.TV(SIGMA))

        whole, alone = seconds(lambda: process("-m", "fastdenoise", *words), solves, rounds=2)
    return whole / alone


@track("MB", [10, 100])
def track_batch_peak_memory(count):
    with tempfile.TemporaryDirectory() as folder:
        return int(process("-c", PEAK, *_batch(folder, count)[1])) / 1000
