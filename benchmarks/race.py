"""Races every peer on ½‖u − f‖² + 0.1·TV(u): error against time, throughput and memory.

All get two cores, and float32 where they can use it. Run it with `make race`.
"""

import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import fastdenoise as fd

from . import chart, scenes
from .measure import QUICK, SIGMA, extra_memory, fewest, noisy, process, rms, seconds, timed

# The goals: an RMS error, and for L1/TV, whose minimiser is not unique, an excess of the objective.
ERROR, EXCESS = 2e-3, 1e-2
PATIENCE = 40
SIDES = (256, 512, 1024, 2048, 4096, 8192)


def _scikit_image(f, count, _setting):
    from skimage.restoration import denoise_tv_chambolle

    return denoise_tv_chambolle(f, SIGMA, 0, count)


def _sporco(f, count, rho):
    from sporco.admm.tvl2 import TVL2Denoise

    settings = {
        "MaxMainIter": count,
        "RelStopTol": 0,
        "FastSolve": True,
        "rho": rho,
        "AutoRho": {"Enabled": False},
    }
    return TVL2Denoise(f, SIGMA, TVL2Denoise.Options(settings)).solve()


def _pyproximal(f, count, _setting):
    import pyproximal

    return pyproximal.TV(f.shape, SIGMA, count, rtol=0).prox(f.ravel(), 1.0).reshape(f.shape)


def _prox_tv(f, count, method):
    import prox_tv

    return prox_tv.tv1_2d(f, SIGMA, n_threads=2, max_iters=count, method=method)


def _opencv(f, count, _setting):
    import cv2

    octets = np.rint(255 * f).astype(np.uint8)
    cv2.denoise_TVL1([octets], result := np.empty_like(octets), 1.5, count)
    return result / 255


def _ours(model):
    return lambda f, count, _setting: fd.denoise(f, model, tol=0, max_iter=count, threads=2)


OBJECTIVES = {
    "isotropic TV": fd.TV(SIGMA),
    "anisotropic TV": fd.TV(SIGMA, isotropic=False),
    # OpenCV has only the L1 fidelity, so it races on salt-and-pepper noise.
    "L1/TV": fd.L1TV(1 / 1.5, detect=False),
}


class Peer(NamedTuple):
    """`run(f, iterations, setting)`; the fastest of `settings` is the one that races."""

    name: str
    module: str
    objective: str
    run: Callable
    settings: tuple = (None,)


PEERS = [
    *(Peer("fastdenoise", "fastdenoise", name, _ours(model)) for name, model in OBJECTIVES.items()),
    Peer("scikit-image", "skimage", "isotropic TV", _scikit_image),
    Peer("SPORCO", "sporco", "isotropic TV", _sporco, (1.0, 2.0, 4.0, 8.0)),
    Peer("PyProximal", "pyproximal", "isotropic TV", _pyproximal),
    Peer("prox-tv", "prox_tv", "anisotropic TV", _prox_tv, ("dr", "kolmogorov", "condat")),
    Peer("OpenCV", "cv2", "L1/TV", _opencv),
]


def problem(objective, side):
    if objective != "L1/TV":
        return noisy(side)
    return scenes.salt_and_pepper(scenes.tiled(len(noisy(side))), 0.3)


def judge(f, model):
    """A function that gives a result's error, and the goal for it."""
    if not isinstance(model, fd.L1TV):
        exact = fd.denoise(f.astype(float), model, tol=0, max_iter=3000)
        return lambda u: rms(u, exact), ERROR

    def objective(u):
        slopes = (np.diff(u, axis=axis, append=u.take([-1], axis)) for axis in (0, 1))
        return float(np.sum(abs(u - f) + model.weight * np.hypot(*slopes), dtype=float))

    least = objective(
        fd.denoise(f.astype(float), model.replace(solver="admm"), tol=0, max_iter=1500)
    )
    return lambda u: objective(u) / least - 1, EXCESS


def qualify(peer):
    """Its best setting, the iterations that reach the goal, and its (seconds, error) curve."""
    f, entries = problem(peer.objective, 512), []
    error, goal = judge(f, OBJECTIVES[peer.objective])
    for setting in peer.settings:

        def run(count, setting=setting):
            return peer.run(f, count, setting)

        count = fewest(lambda n, run=run: error(run(n)), goal)
        entries.append(
            (seconds(lambda run=run, count=count: run(count), rounds=2)[0], count, setting, run)
        )
    _, count, setting, run = min(entries, key=lambda entry: entry[0])
    counts = np.unique(np.geomspace(2, 3 * count, 9).astype(int)).tolist()
    return (
        setting,
        count,
        [(seconds(lambda n=n: run(n), rounds=1)[0], error(run(n))) for n in counts],
    )


def throughput(peer, setting, count):
    """Megapixels per second by side, until a size would try our patience."""
    found = {}
    for side in SIDES:
        f = problem(peer.objective, side)

        def run(f=f):
            return peer.run(f, count, setting)

        # Each size may take a route that has yet to be compiled.
        if side <= 1024:
            run()
        took = timed(run)[0]
        took = min(took, *seconds(run, rounds=2)) if took < 4 else took
        found[side] = f.size / took / 1e6
        if 4 * took > PATIENCE:
            break
    return found


def memory(index):
    """In a process of its own, as freed memory would be reused."""
    peer = PEERS[index]
    f = problem(peer.objective, 4096)
    peer.run(f[:256].copy(), 2, peer.settings[0])
    return extra_memory(lambda: peer.run(f, 3, peer.settings[0])) / f.nbytes


def main(folder=Path("output/race")):
    from matplotlib.figure import Figure

    figure, rows = Figure((13, 8), layout="constrained"), []
    curves, (speeds, peaks, spare) = figure.subplots(2, 3)
    spare.remove()
    for index, peer in enumerate(PEERS):
        if not importlib.util.find_spec(peer.module):
            rows.append(f"| {peer.objective} | {peer.name} | skipped: not installed |")
            continue
        setting, count, curve = qualify(peer)
        rates = throughput(peer, setting, count)
        peak = float(process("-m", "benchmarks.race", index))
        label, style = f"{peer.name}, {peer.objective}", {"color": f"C{index}", "marker": "."}
        axes = curves[list(OBJECTIVES).index(peer.objective)]
        axes.loglog(*zip(*curve, strict=True), label=peer.name, **style)
        measure = "objective / least − 1" if peer.objective == "L1/TV" else "RMS error"
        axes.set(title=f"{peer.objective}, 512²", xlabel="seconds", ylabel=measure)
        axes.legend()
        speeds.loglog(list(rates), list(rates.values()), label=label, **style)
        peaks.barh(label, peak, color=style["color"])
        cells = [f"{rates[side]:.3g}" if side in rates else "–" for side in SIDES]
        rows.append(
            f"| {peer.objective} | {peer.name} | {count} | {' | '.join(cells)} | {peak:.1f} |"
        )
        print(rows[-1], flush=True)
    speeds.set(title="at equal accuracy", xlabel="side", ylabel="megapixels per second")
    speeds.set_xticks(SIDES, map(str, SIDES))
    speeds.minorticks_off()
    peaks.set(xlabel="extra memory / float32 input")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "race.png", dpi=90)
    names = ["Objective", "Library", "Iterations", *(f"{side}²" for side in SIDES), "Memory"]
    head = [f"| {' | '.join(names)} |", "| --- " * len(names) + "|"]
    (folder / "race.md").write_text("\n".join(head + sorted(rows)) + "\n", "utf-8")
    if scenes.DATA.is_dir():
        chart.draw(folder / "quality.png")
    (folder / "sizes.md").write_text(chart.by_size(SIDES, PATIENCE), "utf-8")
    print(
        *(row for row in rows if "skipped" in row),
        f"written to {folder}{' (quick)' * QUICK}",
        sep="\n",
    )


if __name__ == "__main__":
    print(memory(int(sys.argv[1]))) if sys.argv[1:] else main()
