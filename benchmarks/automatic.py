"""`denoise(image)` and other denoisers, against TV tuned on the clean image."""

import numpy as np
from skimage.restoration import denoise_tv_chambolle, denoise_wavelet

import fastdenoise as fd

from . import scenes
from .measure import QUICK, noisy, peer, samples, seconds, size, track

SETS = ["white 10", "white 25", "white 50", "fluorescence", "cameras"]


def pairs(name):
    """(clean, noisy) images."""
    if name.startswith("white"):
        cleans = [scenes.load(path, grey=True) for path in samples("classic/set12/*.png")]
        found = [
            (c, scenes.gaussian(c, int(name[6:]) / 255, seed)) for seed, c in enumerate(cleans)
        ]
    else:
        folder, noise, truth = (
            ("fluorescence", "_noisy", "_clean")
            if name == "fluorescence"
            else ("photo_polyu", "_real", "_mean")
        )
        paths = samples(f"real/{folder}/*{noise}.*")
        found = [
            (scenes.load(p.with_name(p.name.replace(noise, truth))), scenes.load(p)) for p in paths
        ]
    return [
        (c[: size(512), : size(512)], f[: size(512), : size(512)])
        for c, f in found[: 1 if QUICK else None]
    ]


def best_tv(clean, f):
    return scenes.best_weight(clean, lambda w: fd.denoise(f, fd.TV(w), color="separate"))[0]


def _channels(f):
    return {"channel_axis": -1 if f.ndim == 3 else None}


def _non_local_means(f, sigma):
    low, span = f.min(), np.ptp(f)
    octets = np.rint((f - low) / span * 255).astype(np.uint8)
    return peer("cv2").fastNlMeansDenoising(octets, h=float(255 * sigma / span)) / 255 * span + low


def _wavelet(f, sigma):
    peer("pywt")
    return denoise_wavelet(f, sigma, convert2ycbcr=f.ndim == 3, **_channels(f))


# The rivals that take a noise level are told the true one.
METHODS = {
    "fastdenoise": lambda f, _: fd.denoise(f),
    "scikit-image TV": lambda f, _: denoise_tv_chambolle(f, **_channels(f)),
    "scikit-image wavelet": _wavelet,
    "OpenCV non-local means": _non_local_means,
    "bm3d": lambda f, sigma: (peer("bm3d").bm3d_rgb if f.ndim == 3 else peer("bm3d").bm3d)(
        f, sigma
    ),
}


def _gains(name, method):
    return [
        scenes.psnr(c, METHODS[method](f, float(np.std(f - c)))) - best_tv(c, f)
        for c, f in pairs(name)
    ]


@track("dB above the best TV", SETS, list(METHODS))
def track_mean(name, method):
    return np.mean(_gains(name, method))


@track("dB above the best TV", SETS[:3])
def track_worst_image(name):
    return min(_gains(name, "fastdenoise"))


@track("dB above the input", SETS[3:])
def track_least_gain(name):
    return min(scenes.psnr(c, fd.denoise(f)) - scenes.psnr(c, f) for c, f in pairs(name))


@track("dB above scikit-image's default TV", SETS[3:])
def track_mean_against_scikit_image(name):
    return np.mean(_gains(name, "fastdenoise")) - np.mean(_gains(name, "scikit-image TV"))


@track("seconds at 512²", list(METHODS))
def track_time(method):
    f = noisy(512)
    return seconds(lambda: METHODS[method](f, 0.1), rounds=2)[0]


@track("dB above Algorithm 4")
def track_salt_and_pepper():
    spotted = [(clean, scenes.salt_and_pepper(clean, 0.3)) for clean, _ in pairs("white 10")]
    return np.mean(
        [
            scenes.psnr(c, fd.denoise(f)) - scenes.psnr(c, fd.denoise(f, fd.L1TV()))
            for c, f in spotted
        ]
    )


@track("dB from the input")
def track_clean_photographs():
    return np.mean([scenes.psnr(clean, fd.denoise(clean)) for clean, _ in pairs("white 10")])


@track("ratio, lower is better")
def track_squares_mse_over_best_tv():
    clean = scenes.squares()
    f = scenes.gaussian(clean, 20 / 255)
    return 10 ** ((best_tv(clean, f) - scenes.psnr(clean, fd.denoise(f))) / 10)


@track("ratio, lower is better")
def track_choosing_over_replaying():
    f = noisy(4096)
    model = fd.solve(f).model
    choosing, replaying = seconds(lambda: fd.denoise(f), lambda: fd.denoise(f, model), rounds=3)
    return choosing / replaying
