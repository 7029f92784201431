"""Deconvolution: quality with no parameters, what is kept, speed, memory and tiles."""

import functools
import warnings

import numpy as np
from scipy import fft, ndimage, signal

import fastdenoise as fd

from . import scenes
from .measure import QUICK, extra_memory, peer, per_iteration, rms, seconds, size, track

BACKGROUND, SPACING = 3.0, (0.25, 0.09, 0.09)
PLAIN = fd.RichardsonLucy(background=BACKGROUND, offset=0, momentum=False)


def pupil_psf(shape=(25, 41, 41), aperture=1.15, index=1.33, wavelength=0.53, spacing=SPACING):
    """A widefield PSF by the scalar model, which is not the one that `Microscope` uses."""
    waves = np.hypot(*np.ix_(*(fft.fftfreq(192, step) for step in spacing[1:])))
    axial = np.sqrt(np.clip((index / wavelength) ** 2 - waves**2, 0, None))
    depths = spacing[0] * (np.arange(shape[0]) - shape[0] // 2)
    fields = [
        fft.ifft2((waves <= aperture / wavelength) * np.exp(2j * np.pi * z * axial)) for z in depths
    ]
    y, x = (np.arange(n) - n // 2 for n in shape[1:])
    light = abs(np.stack(fields)[:, y[:, None], x]) ** 2
    return light / light.sum()


def organelles(shape, seed):
    """Vesicles, strands and two hollow bodies."""
    rng, scene = np.random.default_rng(seed), np.zeros(shape)
    scene[tuple(rng.integers(0, shape, (np.prod(shape) // 9000, len(shape))).T)] = 50
    for _ in range(30):
        ends = rng.uniform(0, np.subtract(shape, 1), (3, len(shape)))
        t = np.linspace(0, 1, 400)[:, None]
        path = (1 - t) ** 2 * ends[0] + 2 * t * (1 - t) * ends[1] + t**2 * ends[2]
        scene[tuple(np.rint(path).astype(int).T)] += rng.uniform(2, 6)
    for _ in range(2):
        middle, places = rng.uniform(0.3, 0.7, len(shape)) * shape, np.indices(shape, sparse=True)
        each = zip(places, middle, shape, strict=True)
        radius = np.sqrt(sum(((at - m) / (0.17 * n)) ** 2 for at, m, n in each))
        scene += 0.2 * (radius < 1) + 0.6 * (abs(radius - 1) < 0.08)
    return ndimage.gaussian_filter(scene, 0.9)


def stars(shape, seed, width=0.8):
    rng, scene = np.random.default_rng(seed), np.zeros(shape)
    scene[tuple(rng.integers(0, shape, (120, 2)).T)] = 10 ** rng.uniform(0, 2.5, 120)
    return ndimage.gaussian_filter(scene, width)


def moffat(side=19, width=2.8):
    psf = (1 + np.sum(np.square(np.indices((side, side)) - side // 2), 0) / width**2) ** -2.8
    return psf / psf.sum()


def exposure(scene, psf, photons, seed=0):
    """The counts, and the truth in the frame, which is smaller than the scene by the PSF."""
    blurred = signal.fftconvolve(scene, psf, "valid").clip(0)
    scale = photons / np.quantile(blurred, 0.99)
    frame = tuple(slice(m // 2, m // 2 + n) for m, n in zip(psf.shape, blurred.shape, strict=True))
    counts = np.random.default_rng(seed).poisson(scale * blurred + BACKGROUND)
    return counts.astype(np.float32), scale * scene[frame] + BACKGROUND


def case(kind, photons, seed=21):
    psf = {
        "widefield": pupil_psf,
        "confocal": lambda: (squared := pupil_psf((11, 15, 15)) ** 2) / squared.sum(),
        "plane": lambda: (focus := pupil_psf((1, 21, 21))[0]) / focus.sum(),
        "stars": moffat,
        "points": moffat,
    }[kind]()
    frame = (28, size(120), size(120)) if psf.ndim == 3 else (size(280),) * 2
    draw = {"stars": stars, "points": functools.partial(stars, width=0)}.get(kind, organelles)
    scene = draw(np.add(frame, psf.shape) - 1, seed)
    return *exposure(scene, psf, photons, seed), psf


KINDS = ["widefield", "confocal", "plane", "stars"]


@track("dB above plain Richardson-Lucy at its best count", [*KINDS, "points"], [20, 500, 10000])
def track_unaided(kind, photons):
    """The rival is told the background, and stopped with the help of the truth."""
    (counts, truth, psf), errors = case(kind, photons), []
    count = 20 if QUICK else 600 if psf.ndim == 3 else 4000
    fd.deblur(
        counts, psf, PLAIN.replace(iterations=count),
        callback=lambda now: errors.append(rms(now.image, truth)),
    )  # fmt: skip
    ours = rms(fd.deblur(counts, psf), truth)
    print(f"{20 * np.log10(rms(counts, truth) / ours):.1f} dB above the input")
    return 20 * np.log10(min(errors) / ours)


@track("share of the flux", [2, 5, 20])
def track_star_flux(peak):
    """Stars whose blurred peak is so many σ of a sky of 100 photons, among brighter ones."""
    rng, psf, sky = np.random.default_rng(12), moffat(), np.zeros((384, 384))
    sky[16::32, 16::32] = rng.choice([2, 5, 20, 200], (12, 12))
    light = signal.fftconvolve(sky * 10 / psf.max(), psf, "same")
    result = fd.deblur(rng.poisson(100 + light), psf)
    sums = 121 * ndimage.uniform_filter(result, 11)
    return (sums[sky == peak].mean() - sums[32::32, 32::32].mean()) / (peak * 10 / psf.max())


@functools.cache
def _stack():
    tile = np.tile(case("widefield", 100)[0], (2, 5, 5))
    return tile[:48, : size(512), : size(512)].copy(), pupil_psf((31, 47, 47))


def _ours(count):
    return fd.deblur(*_stack(), fd.RichardsonLucy(count, 0, 0))


def _padded():
    stack, psf = _stack()
    return [fft.next_fast_len(n, True) for n in np.add(stack.shape, psf.shape) - 1]


@track("times as fast", ["scikit-image", "RedLionfish"])
def track_iteration_against(rival):
    (stack, psf), count = _stack(), "num_iter" if rival == "scikit-image" else "niter"
    if rival == "scikit-image":
        theirs = functools.partial(peer("skimage.restoration").richardson_lucy, clip=False)
    else:
        theirs = peer("RedLionfishDeconv.RLDeconv3DScipy").doRLDeconvolution_DL2_4
    times = per_iteration(
        _ours, lambda n: theirs(stack, np.float32(psf), **{count: n}), few=1, many=5, rounds=2
    )
    print(f"ours: {times[0]:.3f} s; theirs: {times[1]:.3f} s")
    return times[1] / times[0]


@track("ratio, lower is better")
def track_iteration_over_four_transforms():
    pyfftw, shape = peer("pyfftw"), _padded()
    real = pyfftw.zeros_aligned(shape, "float32")
    waves = pyfftw.zeros_aligned([*shape[:2], shape[2] // 2 + 1], "complex64")
    settings = {"axes": (0, 1, 2), "threads": 2, "planning_timelimit": 10}
    plans = [pyfftw.FFTW(real, waves, **settings)]
    plans += [pyfftw.FFTW(waves, real, direction="FFTW_BACKWARD", **settings)]
    ours, bare = per_iteration(
        _ours, lambda n: [plan.execute() for plan in plans * 2 * n], few=1, many=9, rounds=3
    )
    print(f"ours: {ours:.3f} s; four transforms: {bare:.3f} s")
    return ours / bare


@track("times as fast", ["widefield", "confocal"])
def track_unaided_against_plug_and_play(kind):
    counts, _, psf = case(kind, 500)
    (ours,) = seconds(lambda: fd.deblur(counts, psf), rounds=2)
    return seconds(lambda: fd.deblur(counts, psf, "learned"), rounds=1)[0] / ours


@track("times the padded stack", ["rl", "auto"])
def track_memory(model):
    stack, psf = _stack()
    fd.deblur(stack[:, :64, :64], psf, model, max_iter=2)
    return extra_memory(lambda: fd.deblur(stack, psf, model, max_iter=3)) / np.prod(_padded()) / 4


@track("share of the result's own error", KINDS)
def track_seams(kind):
    import dask.array as da

    from fastdenoise.api.deblurring import solve_blurred

    psf = case(kind, 500)[2]
    frame = (12, 480, 100) if psf.ndim == 3 else (900, 300)
    scene = (stars if kind == "stars" else organelles)(np.add(frame, psf.shape) - 1, 13)
    counts, truth = exposure(scene, psf, 500)
    whole = solve_blurred(counts, psf, "auto", {}, False)
    # Without the denoiser's own margin, the tiles have the least that they ever get.
    model, clean = whole.model.replace(denoiser=None), fd.denoise(counts, "fast")
    with warnings.catch_warnings(action="ignore"):
        tiles = fd.deblur(da.from_array(clean, 32), psf, model).compute()
    return rms(tiles, whole := fd.deblur(clean, psf, model)) / rms(whole, truth)


def bead():
    """The stack of a real bead and its PSF."""
    folder = scenes.DATA / "deconvolution"
    return [fd.io.read(folder / name).data for name in ("bead.tif", "bead_psf.tif")]
