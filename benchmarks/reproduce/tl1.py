"""Choudhury, Jia and Lou: Table I and the zoomed patches."""

import numpy as np
from skimage.transform import downscale_local_mean

import fastdenoise as fd

from .. import scenes

SIGMA, TRIALS = 0.1, 60
OPTIONS = {"boundary": "periodic"}
# The paper cites Wang et al., whose window this is.
SSIM = {"data_range": 1, "window": "gaussian"}
METHODS = {
    "ℓ1": fd.TV(isotropic=False),
    "ℓ1 − ℓ2": fd.L1L2(),
    "MCP": fd.MCP(solver="admm"),
    "LOG+TV": fd.LogTV(),
    "TL1": fd.TL1(solver="admm"),
}
# (SSIM, PSNR) in the order of METHODS.
PRINTED = {
    ("shape", None): [
        (0.9262, 26.53),
        (0.9278, 26.57),
        (0.9405, 27.06),
        (0.8326, 26.53),
        (0.9300, 26.53),
    ],
    ("peppers", 512): [
        (0.8725, 28.32),
        (0.8712, 28.31),
        (0.9042, 28.21),
        (0.8555, 29.18),
        (0.9054, 28.33),
    ],
    ("cameraman", 512): [
        (0.8537, 27.97),
        (0.8539, 27.97),
        (0.8424, 25.82),
        (0.8051, 27.08),
        (0.8870, 27.83),
    ],
}


def run(report):
    report.say(
        f"## TL1\n\nσ = {SIGMA}. Every method gets {TRIALS} Bayesian trials for the best SSIM,"
        " with a Gaussian window."
    )
    rows, results = [], []
    for (name, side), printed in PRINTED.items():
        clean = report.picture(name, side)
        f = scenes.gaussian(clean, SIGMA)
        results.append({"clean": clean, "noisy": f})
        for (method, model), (ssim, psnr) in zip(METHODS.items(), printed, strict=True):
            best = fd.tune(f, model, clean, "ssim", trials=TRIALS, **SSIM, **OPTIONS).model
            u = results[-1][method] = fd.denoise(f, best, **OPTIONS)
            halved = fd.metrics.ssim(*(downscale_local_mean(one, 2) for one in (clean, u)), **SSIM)
            scores = (
                f"{fd.metrics.ssim(clean, u, **SSIM):.4f} ({ssim:.4f})",
                f"{halved:.4f}",
                f"{scenes.psnr(clean, u):.2f} ({psnr:.2f})",
            )
            rows.append([name, method, *scores])
    report.table("Table I", ["Image", "Method", "SSIM", "SSIM after 2× averaging", "PSNR"], rows)

    def patches(grid):
        for line, images in zip(grid, results, strict=True):
            for axes, (title, image) in zip(line, images.items(), strict=True):
                top, left = np.multiply(image.shape, (0.2, 0.35)).astype(int)
                axes.imshow(
                    image[top : top + len(image) // 4, left : left + len(image) // 4],
                    "gray",
                    vmin=0,
                    vmax=1,
                )
                axes.set(title=title, xticks=[], yticks=[])

    report.figure("tl1-patches", len(results), len(results[0]), patches, (2, 2.2))
