"""TL1 and TV against their rivals: float32, two threads, σ = weight = 0.1."""

import tempfile

import numpy as np
import pyfftw
from scipy import fft
from skimage.restoration import denoise_tv_chambolle

import fastdenoise as fd

from . import scenes
from .measure import (
    SIGMA,
    extra_memory,
    fewest,
    noisy,
    peer,
    per_iteration,
    process,
    rms,
    samples,
    seconds,
    size,
    timed,
    track,
)

TV, TL1 = fd.TV(SIGMA), fd.TL1(SIGMA, a=1, rho=10)
MODELS = {"tv": TV, "tl1": TL1}
FIRST_CALL = """
import time, numpy as np
from skimage.data import camera
scene = {{"photograph": camera() / 255, "blank": 0, "shapes": np.arange(512) // 64 % 2}}["{scene}"]
f = np.float32(scene + np.random.default_rng(0).standard_normal((512, 512)) / 10)
start = time.perf_counter()
import fastdenoise as fd
fd.denoise(f, {model})
print(time.perf_counter() - start)"""


def solver(image, model, threads=2, **options):
    return lambda count: fd.denoise(image, model, tol=0, max_iter=count, threads=threads, **options)


def exact(image, model):
    return fd.denoise(image.astype(float), model, tol=2e-3)


def fft_pairs(image):
    source = pyfftw.empty_aligned(image.shape, np.float32)
    spectrum = pyfftw.empty_aligned((len(image), image.shape[1] // 2 + 1), np.complex64)
    forward = pyfftw.FFTW(source, spectrum, (0, 1), threads=2)
    backward = pyfftw.FFTW(spectrum, source, (0, 1), "FFTW_BACKWARD", threads=2)

    def run(count):
        # Zeros, as unnormalised transforms would overflow.
        source[:] = 0
        for _ in range(count):
            forward.execute(), backward.execute()

    return run


def numpy_tl1(f, count, weight=TL1.weight, a=TL1.a, rho=TL1.rho):
    """The paper's Algorithm 1 in float32 NumPy and SciPy."""
    step = weight / rho
    y, x = (
        4 * np.sin(np.pi * k, dtype=np.float32) ** 2
        for k in (fft.fftfreq(len(f)), fft.rfftfreq(f.shape[1]))
    )
    inverse, d, b = 1 / (1 + rho * (y[:, None] + x)), *np.zeros((2, 2, *f.shape), np.float32)
    for _ in range(count):
        rhs = f + rho * sum(np.roll(part, 1, axis) - part for axis, part in enumerate(d - b))
        u = fft.irfft2(fft.rfft2(rhs, workers=2) * inverse, f.shape, workers=2)
        z = np.stack([np.roll(u, -1, axis) - u for axis in (0, 1)]) + b
        t = abs(z)
        angle = np.arccos(np.maximum(1 - 13.5 * step * a * a / ((a + t) * (a + t) * (a + t)), -1))
        d = np.where(t > step, np.copysign((2 * (a + t) * np.cos(angle / 3) - 2 * a + t) / 3, z), 0)
        b = z - d
    return u


@track("ratio, lower is better")
def track_tl1_iteration_over_fft_pair():
    f = noisy()
    ours, pair = per_iteration(solver(f, TL1, boundary="periodic"), fft_pairs(f))
    return ours / pair


@track("times faster")
def track_tl1_against_numpy():
    f = noisy()
    ours = solver(f, TL1, boundary="periodic")
    assert rms(ours(3), numpy_tl1(f, 3)) < 1e-5
    theirs = per_iteration(lambda count: numpy_tl1(f, count), few=1, many=6, rounds=2)[0]
    return theirs / per_iteration(ours)[0]


@track("ratio, lower is better")
def track_tl1_reflect_over_periodic():
    f = noisy()
    reflect, periodic = per_iteration(solver(f, TL1), solver(f, TL1, boundary="periodic"))
    return reflect / periodic


@track("ratio, lower is better")
def track_tl1_prime_over_power_of_two():
    f = noisy()
    odd = f[9:, 9:].copy()
    prime, even = per_iteration(*(solver(image, TL1, boundary="periodic") for image in (odd, f)))
    return (prime / odd.size) / (even / f.size)


def against_scikit_image(f, iterations):
    """How many times sooner we reach the accuracy of its `iterations`."""
    theirs, result = timed(lambda: denoise_tv_chambolle(f, SIGMA, 0, iterations))
    best, ours = exact(f, TV), solver(f, TV)
    count = fewest(lambda n: rms(ours(n), best), rms(result, best))
    return theirs / seconds(lambda: ours(count))[0]


@track("times faster")
def track_tv_to_the_accuracy_of_scikit_image():
    return against_scikit_image(noisy(), 150)


@track("times faster", ["cameraman512", "camera"])
def track_tv_default_against_scikit_images_default(picture):
    """On "camera" scikit-image's rule stops by chance after 7 iterations, at 13 times our error."""
    f = noisy()
    if picture != "camera":
        clean = scenes.load(samples(f"classic/{picture}.png")[0], grey=True)
        f = scenes.gaussian(np.tile(clean, (4, 4))[: len(f), : len(f)], SIGMA)
    ours, theirs = seconds(
        lambda: fd.denoise(f, TV, threads=2), lambda: denoise_tv_chambolle(f, SIGMA), rounds=3
    )
    return theirs / ours


@track("RMS error")
def track_tv_default_error():
    f = noisy()
    return rms(fd.denoise(f, TV), exact(f, TV))


@track("times faster")
def track_anisotropic_tv_against_prox_tv():
    prox_tv, f, model = peer("prox_tv"), noisy(), fd.TV(SIGMA, isotropic=False)
    best, times, ours = exact(f, model), [], solver(f, model)
    for method in ("dr", "kolmogorov"):

        def theirs(count, method=method):
            return prox_tv.tv1_2d(f, SIGMA, n_threads=2, max_iters=count, method=method)

        count = fewest(lambda n, run=theirs: rms(run(n), best), 1e-3)
        times.append(timed(lambda run=theirs, count=count: run(count))[0])
    count = fewest(lambda n: rms(ours(n), best), 1e-3)
    return min(times) / seconds(lambda: ours(count))[0]


@track("ratio, lower is better")
def track_tv_8192_over_2048():
    large, small = per_iteration(solver(noisy(8192), TV), solver(noisy(), TV), many=84, rounds=3)
    return (large / size(8192) ** 2) / (small / size(2048) ** 2)


@track("times faster", list(MODELS))
def track_two_threads_against_one(name):
    f = noisy()
    one, two = seconds(*(lambda n=n: solver(f, MODELS[name], n)(44) for n in (1, 2)))
    return one / two


@track("times the input", list(MODELS))
def track_peak_memory(name):
    solver(noisy(4096)[:256], MODELS[name])(2)
    f = noisy(4096)
    return extra_memory(lambda: fd.denoise(f, MODELS[name])) / f.nbytes


@track("seconds", ["TV(0.1)", "TL1(0.1)", "auto"], ["first ever", "later process"])
def track_first_call(model, when):
    code = FIRST_CALL.format(
        scene="photograph", model=repr(model) if model == "auto" else f"fd.{model}"
    )
    with tempfile.TemporaryDirectory() as cache:
        runs = range(1 if when == "first ever" else 4)
        return min(float(process("-c", code, FASTDENOISE_CACHE_DIR=cache)) for _ in runs)
