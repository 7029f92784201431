"""Quality against time at σ = 25, for `make race`: drawn on Set12, and in a table by size."""

import numpy as np
from asv_runner.benchmarks.mark import SkipNotImplemented
from skimage.restoration import denoise_tv_chambolle

import fastdenoise as fd

from . import automatic, rivals, scenes
from .measure import size, timed

SIGMA = 25 / 255
LABELS = {
    "fastdenoise": "fastdenoise, default",
    "variational": 'fastdenoise, "variational"',
    "bm3d": "BM3D (bm3d package)",
    "OpenCV non-local means": "non-local means (OpenCV)",
    "scikit-image wavelet": "wavelets (scikit-image)",
}
LEFT = "BM3D (bm3d package)", 'fastdenoise, "fast"', "TV (scikit-image)"


def _timed(method):
    """A function from an image to the seconds and the result. A short run is tried twice."""

    def run(f):
        seconds, result = timed(lambda: method(f, SIGMA))
        return min(seconds, timed(lambda: method(f, SIGMA))[0]) if seconds < 1 else seconds, result

    return run


def _best_bm3d(f, *setting):
    return rivals.fast_bm3d(f, rivals.best_sigma_for_bm3d(*setting), *setting)


RUNS = {label: _timed(automatic.METHODS[name]) for name, label in LABELS.items()} | {
    # These two get the parameter that is best on this set.
    "TV (scikit-image)": _timed(lambda f, sigma: denoise_tv_chambolle(f, 0.8 * sigma)),
    "BM3D (vapoursynth-bm3dcpu)": lambda f: rivals.fast_bm3d(f, 36),
    'fastdenoise, "fast"': _timed(lambda f, _sigma: fd.denoise(f, "fast")),
}
BY_SIZE = {
    "The default": RUNS["fastdenoise, default"],
    '`"fast"`': RUNS['fastdenoise, "fast"'],
    "vapoursynth-bm3dcpu, step 8, one pass": lambda f: _best_bm3d(f, 8, 1),
    "vapoursynth-bm3dcpu, step 4, two passes": lambda f: _best_bm3d(f, 4, 2),
}


def by_size(sides, patience):
    """A Markdown table of seconds and PSNR. A method stops where it would try our `patience`."""
    lines = [
        f"| Method | {' | '.join(f'{side}²' for side in sides)} |",
        "| --- " * (len(sides) + 1) + "|",
    ]
    for label, run in BY_SIZE.items():
        cells, took = [], 0
        for side in sides:
            if 4 * took > patience:
                cells.append("–")
                continue
            try:
                took, result = run(scenes.gaussian(clean := scenes.tiled(size(side)), SIGMA))
            except SkipNotImplemented:
                break
            cells.append(f"{took:.2g} s, {scenes.psnr(clean, result):.2f} dB")
        lines += [f"| {label} | {' | '.join(cells)} |"] * bool(cells)
    return "\n".join(lines) + "\n"


def points():
    """Each installed method's seconds per megapixel, and mean PSNR."""
    pairs, found = automatic.pairs("white 25"), {}
    for label, run in RUNS.items():
        try:
            run(pairs[0][1])
            times, results = zip(*(run(f) for _, f in pairs), strict=True)
        except SkipNotImplemented as reason:
            print(f"{label} is skipped: {reason}")
            continue
        scores = [scenes.psnr(c, u) for (c, _), u in zip(pairs, results, strict=True)]
        found[label] = 1e6 * sum(times) / sum(f.size for _, f in pairs), np.mean(scores)
        print("{}: {:.3g} s per megapixel, {:.2f} dB".format(label, *found[label]), flush=True)
    return found


def draw(path):
    from matplotlib.figure import Figure

    axes = Figure((8, 3.8), layout="constrained").subplots()
    for label, point in points().items():
        colour = "C3" if label.startswith("fastdenoise") else "0.3"
        axes.semilogx(*point, "o", color=colour, markersize=8)
        side = -1 if label in LEFT else 1
        place = {"ha": "right" if side < 0 else "left", "va": "center", "color": colour}
        axes.annotate(label, point, (8 * side, 0), textcoords="offset points", **place)
    axes.set(xlabel="seconds per megapixel", ylabel="mean PSNR, dB")
    axes.set_title("Set12 at σ = 25. The others are told σ; fastdenoise measures it", size=10)
    axes.margins(0.2, 0.1), axes.grid(alpha=0.3), axes.spines[["top", "right"]].set_visible(False)
    axes.figure.savefig(path, dpi=100)
