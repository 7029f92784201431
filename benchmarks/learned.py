"""The default call's speed and memory, and its quality on made-up noise."""

import tempfile

import numpy as np

import fastdenoise as fd
from fastdenoise.solvers.network import networks

from . import automatic, release, rivals, scenes
from .measure import QUICK, SIGMA, extra_memory, noisy, peer, rms, samples, seconds, size, track


def _pictures(pattern, sigma, grey):
    cleans = [scenes.load(path, grey)[: size(512), : size(512)] for path in samples(pattern)]
    return [
        (c, scenes.gaussian(c, sigma / 255, seed))
        for seed, c in enumerate(cleans[: 1 if QUICK else None])
    ]


@track("dB", [15, 25, 50], ["auto", "fast"])
def track_set12(sigma, model):
    return np.mean(
        [
            scenes.psnr(c, fd.denoise(f, model))
            for c, f in _pictures("classic/set12/*.png", sigma, True)
        ]
    )


@track("dB above the default", list(automatic.REAL))
def track_fast_on_real_noise(name):
    gains = [
        scenes.psnr(clean, fd.denoise(f, "fast")) - scenes.psnr(clean, fd.denoise(f))
        for clean, f in automatic.pairs(name, held_out=False)
    ]
    print("each:", np.round(gains, 2))
    return np.mean(gains)


@track("times faster than the default, 2048²")
def track_fast():
    f = noisy()
    return np.divide(*seconds(lambda: fd.denoise(f), lambda: fd.denoise(f, "fast")))


@track("dB above bm3d_rgb told σ")
def track_colour():
    gains = [
        scenes.psnr(c, fd.denoise(f)) - scenes.psnr(c, peer("bm3d").bm3d_rgb(f, 25 / 255))
        for c, f in _pictures("colour/*.png", 25, False)
    ]
    print("each:", np.round(gains, 2))
    return np.mean(gains)


@track(
    "dB above the best 3-D TV",
    ["mri/S0_10slices.nii.gz", "mri/aniso_vox.nii.gz", "mrc/EMD-3001.map", "mrc/EMD-3197.map"],
    [0.05, 0.1],
)
def track_volumes(name, sigma):
    """`sigma` is a share of the range, without its brightest thousandth."""
    clean = np.asarray(fd.io.read(samples(f"real/{name}")[0]), np.float32).squeeze()
    clean = (clean - clean.min()) / np.float32(np.quantile(clean, 0.999) - clean.min())
    f = scenes.gaussian(clean, sigma)
    return (
        scenes.psnr(clean, fd.denoise(f))
        - scenes.best_weight(clean, lambda w: fd.denoise(f, fd.TV(w)))[0]
    )


@track("σ", ["auto", "learned", "fast"], ["standard deviation", "largest excursion"])
def track_pure_noise(model, measure):
    result = fd.denoise(scenes.gaussian(np.zeros((size(512),) * 2, np.float32), 1), model)
    return float(result.std() if measure == "standard deviation" else abs(result).max())


@track("times faster, 512²")
def track_against_the_bm3d_package():
    f = noisy(512)
    ours, theirs = seconds(lambda: fd.denoise(f), lambda: peer("bm3d").bm3d(f, SIGMA), rounds=1)
    return theirs / min(ours, *seconds(lambda: fd.denoise(f)))


@track("at 2048²", ["times the throughput", "dB above"], ["auto", "fast"], [(8, 1), (8, 2), (4, 2)])
def track_against_the_fastest_bm3d(measure, model, setting):
    """A `setting` is its step and its passes."""
    clean, f = scenes.tiled(size(2048)), noisy()
    sigma = rivals.best_sigma_for_bm3d(*setting)
    if measure == "dB above":
        result = rivals.fast_bm3d(f, sigma, *setting)[1]
        return scenes.psnr(clean, fd.denoise(f, model)) - scenes.psnr(clean, result)
    turns = [
        (rivals.fast_bm3d(f, sigma, *setting)[0], *seconds(lambda: fd.denoise(f, model), rounds=1))
        for _ in range(5)
    ]
    print("seconds:", np.round(turns, 3).T)
    return np.divide(*np.min(turns, axis=0))


@track("times faster, 2048²")
def track_against_onnx_runtime():
    f = noisy()
    model = fd.solve(f, "learned", sigma=SIGMA).model
    rival = rivals.onnx_stencil(networks.load(model.network).kinds["grey"], SIGMA)
    # Ours also restores the local mean, which moves it a little.
    assert rms(rival(f), fd.denoise(f, model)) < 0.03 * SIGMA
    ours, theirs = seconds(lambda: fd.denoise(f, model), lambda: rival(f), rounds=2)
    return theirs / ours


# The last release before the network's kernels were tuned.
BEFORE = "2715a40"
IMAGES = {
    "grey": "noisy()",
    "RGB": "np.dstack([scenes.gaussian(scenes.tiled(size(2048)), SIGMA, k) for k in range(3)])",
    "volume": "np.array([scenes.gaussian(scenes.tiled(size(2048)), SIGMA, k) for k in range(5)])",
}


@track(f"times faster than {BEFORE}, at 2048²", list(IMAGES), ["auto", "fast"])
def track_speed_up(image, model):
    with release.both(f"f = {IMAGES[image]}", BEFORE) as sides:
        turns = 9 if image == "grey" else 3
        return release.speed_up(sides, f"fd.denoise(f, {model!r})", repeats=1, turns=turns)


@track(f"σ, RMS from the result of {BEFORE}", list(IMAGES), networks.SHIPPED)
def track_change(image, network):
    setup = f"f = {IMAGES[image]}[:600, :600]"
    with release.both(setup, BEFORE) as (old, new), tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/old.npy"
        solved = f"r = fd.solve(f, fd.Learned(network={network!r}));np.save({path!r}, r.image)"
        model = f"fd.model_from_json({old(solved + ';r.model.to_json()')!r})"
        return new(f"float(rms(fd.denoise(f, {model}), np.load({path!r})) / SIGMA)")


@track("times the input")
def track_extra_memory():
    fd.denoise(noisy(512))
    f = noisy(4096)
    return extra_memory(lambda: fd.denoise(f)) / f.nbytes
