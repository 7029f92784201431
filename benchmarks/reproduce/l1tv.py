"""Micchelli et al.: Tables 1 and 2, Figure 1, and 70% and 90% noise."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

import fastdenoise as fd

from .. import scenes
from ..measure import seconds, timed
from ..pdtv import pdtv

RUNS = 5
DENSITIES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 0.9)
MODELS = {
    "FTVd": fd.L1TV(solver="admm", detect=False),
    "Algorithm 1": fd.L1TV(solver="fixed-point", detect=False),
    "Algorithm 2": fd.L1TV(detect=False),
    "Algorithm 3": fd.L1TV(solver="fixed-point"),
    "Algorithm 4": fd.L1TV(),
}
_PRINTED = {
    "cameraman": {
        "PDTV": (28.80, 26.28, 24.83, 23.64, 22.57),
        "FTVd": (28.68, 26.15, 24.71, 23.59, 22.39),
        "Algorithm 1": (28.81, 26.35, 24.92, 23.77, 22.49),
        "Algorithm 2": (28.86, 26.36, 24.99, 23.85, 22.66),
        "Algorithm 3": (36.93, 33.29, 30.88, 29.21, 27.69, 24.72, 21.52),
        "Algorithm 4": (36.94, 33.30, 30.90, 29.22, 27.70, 24.72, 20.81),
    },
    "lena": {
        "PDTV": (31.42, 29.11, 27.55, 26.06, 24.77),
        "FTVd": (31.03, 28.76, 27.25, 25.79, 24.52),
        "Algorithm 1": (31.46, 29.11, 27.57, 26.00, 24.30),
        "Algorithm 2": (31.47, 29.22, 27.67, 26.22, 24.80),
        "Algorithm 3": (40.03, 36.58, 34.05, 32.40, 30.57, 27.31),
        "Algorithm 4": (40.04, 36.60, 34.06, 32.40, 30.55, 27.29),
    },
}
PRINTED = {
    image: {name: dict(zip(DENSITIES, row, strict=False)) for name, row in rows.items()}
    for image, rows in _PRINTED.items()
}


def _draws(clean, density):
    return [scenes.salt_and_pepper(clean, density, seed) for seed in range(RUNS)]


def _pdtv(f, weight):
    return pdtv(255 * f, weight, tol=1e-2) / 255


def _pdtv_mean(clean, density, weight):
    with ThreadPoolExecutor() as pool:
        results = pool.map(lambda f: _pdtv(f, weight), _draws(clean, density))
    return np.mean([scenes.psnr(clean, u) for u in results])


def best_mean(clean, density, name):
    """The mean PSNR of five runs at the best weight, and that weight."""
    model, draws = MODELS[name], _draws(clean, density)
    start = fd.solve(draws[0], model).model.weight
    factors = (0.3, 1, 3, 10) if model.detect else np.geomspace(0.8, 1.25, 13)
    return max(
        (np.mean([scenes.psnr(clean, fd.denoise(f, model.replace(weight=w))) for f in draws]), w)
        for w in start * np.array(factors)
    )


def _table(report, title, pictures, names, densities):
    def row(image, density):
        print(f"{title}: {image} at {density:.0%}", flush=True)
        clean = pictures[image]
        found = {name: best_mean(clean, density, name) for name in names if name in MODELS}
        if "PDTV" in names:
            # It solves FTVd's problem, far more slowly, so it takes FTVd's weight.
            found["PDTV"] = (_pdtv_mean(clean, density, found["FTVd"][1]),)
        cells = [image, f"{density:.0%}"]
        for name in names:
            printed = PRINTED[image][name].get(density)
            cells.append(f"{found[name][0]:.2f}" + (f" ({printed:.2f})" if printed else ""))
        return cells

    rows = [row(image, density) for image in pictures for density in densities]
    report.table(title, ["Image", "Noise", *names], rows)


def _times(report, clean):
    f = scenes.salt_and_pepper(clean, 0.3)
    weight = fd.solve(f, MODELS["FTVd"]).model.weight
    ours = seconds(*(lambda model=model: fd.denoise(f, model) for model in MODELS.values()))
    times = [timed(lambda: _pdtv(f, weight))[0], *ours]
    cells = [f"{1000 * took:.0f}" for took in times]
    report.table("Milliseconds for cameraman at 30%", ["PDTV", *MODELS], [cells])


def run(report):
    report.say(
        f"## L1/TV\n\nMean PSNR of {RUNS} runs at the best λ, in dB. PDTV is our implementation."
    )
    pictures = {name: report.picture(name, 256) for name in PRINTED}
    _table(
        report, "Table 1", pictures, ["PDTV", "FTVd", "Algorithm 1", "Algorithm 2"], DENSITIES[:5]
    )
    _table(report, "Table 2, with 70% and 90%", pictures, ["Algorithm 3", "Algorithm 4"], DENSITIES)
    clean = pictures["cameraman"]
    _times(report, clean)

    def schedules(grid):
        f, axes = scenes.salt_and_pepper(clean, 0.3), grid[0, 0]
        for label, start, maximum in (
            ("α = 0.1", 0.1, 0.1),
            ("α = 1", 1, 1),
            ("α from 1/128 to 4", 1 / 128, 4),
        ):
            curve, model = [], MODELS["Algorithm 1"].replace(start=start, maximum=maximum)
            fd.solve(
                f,
                model,
                tol=0,
                max_iter=300,
                callback=lambda it, c=curve: c.append(scenes.psnr(clean, it.image)),
            )
            axes.plot(range(1, 301), curve, label=label)
        axes.set(xlabel="iteration", ylabel="PSNR", title="Algorithm 1 at 30% noise")
        axes.legend()

    def heavy(grid):
        for line, density in zip(grid, DENSITIES[5:], strict=True):
            f = scenes.salt_and_pepper(clean, density)
            shown = {f"{density:.0%} noise": f, "adaptive median": fd.adaptive_median(f)}
            shown |= {name: fd.denoise(f, MODELS[name]) for name in ("Algorithm 3", "Algorithm 4")}
            for axes, (title, image) in zip(line, shown.items(), strict=True):
                axes.imshow(image, "gray", vmin=0, vmax=1)
                axes.set(title=title, xticks=[], yticks=[])

    report.figure("l1tv-schedule", 1, 1, schedules, (6, 4))
    report.figure("l1tv-heavy-noise", 2, 4, heavy, (2.8, 3))
