"""Series: the gain over single frames, what is kept of an event, the time and the memory."""

import contextlib
import functools
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from PIL import Image

import fastdenoise as fd
from fastdenoise.common import resources
from fastdenoise.run import tiling

from . import release, scenes
from .measure import extra_memory, peer, samples, seconds, size, track

LUMA = (0.299, 0.587, 0.114)
CUBES, VIDEOS = ("jasper", "indian_pines", "diffusion"), ("street", "carphone", "cockatoo", "bikes")


def stored(name):
    return np.load(samples(f"series/{name}.npz")[0])["data"].astype("f4")


def _made(kind, number):
    """A slow zoom into a photograph, or a cube in which five have each a spectrum of its own."""
    paths, rng = samples("validation/*")[10 * number + 1 :: 2][:5], np.random.default_rng(number)
    pictures = np.float32([255 * scenes.load(path, True) for path in paths])
    if kind == "mixture":
        spectra = np.exp(-(((np.arange(80)[:, None] - rng.uniform(0, 80, 5)) / 15) ** 2)) / 2
        return np.float32(np.tensordot(spectra, pictures[:, 100:228, 100:228], 1))
    boxes = ((50 + 2.3 * k, 60 + 0.8 * k, 434 + 0.3 * k, 444 - 1.2 * k) for k in range(24))
    whole = Image.fromarray(pictures[0])
    return np.float32([whole.resize((192, 192), box=box) for box in boxes])


def case(name):
    """The clean series, and the level of the noise to add."""
    if name in VIDEOS:
        return np.float32(stored(name) @ LUMA), 20
    if name == "still":
        return np.float32(stored("street")[:1] @ LUMA).repeat(40, 0), 20
    if name == "unrelated":
        return np.float32([stored(one)[9, :144, :176] @ LUMA for one in VIDEOS]), 20
    if name == "diffusion":
        return (brain := stored(name)[:, 0]), brain[brain > 0].mean() / 3
    return (cube := stored(name)), cube.max() / (10 if name == "jasper" else 30)


def noisy(clean, sigma):
    return clean + np.float32(sigma) * np.random.default_rng(0).standard_normal(clean.shape, "f4")


def denoised(f, **options):
    return fd.denoise(f, channel_axis=None, **options)


def gain(f, clean):
    """In dB, of the series over single frames."""
    results = denoised(f, batch_axes=0), denoised(f, series_axis=0)
    single, joint = (scenes.mse(result, clean) for result in results)
    return float(10 * np.log10(single / joint))


class Series:
    params, param_names, timeout = (*CUBES, "still", *VIDEOS, "unrelated"), ("series",), 300

    def setup(self, name):
        warnings.simplefilter("ignore", fd.DoubtWarning)
        self.clean, sigma = case(name)
        self.noisy = noisy(self.clean, sigma)

    def track_gain_over_single_frames(self, name):
        return gain(self.noisy, self.clean)

    track_gain_over_single_frames.unit = "dB"

    def track_time_over_single_frames(self, name):
        calls = (
            functools.partial(denoised, self.noisy, **{axis: 0})
            for axis in ("series_axis", "batch_axes")
        )
        return float(np.divide(*seconds(*calls, rounds=3)))

    track_time_over_single_frames.unit = "ratio"


@track("dB over single frames, on five series that shaped no constant", ["zoom", "mixture"])
def track_unseen(kind):
    cleans = (_made(kind, number) for number in range(5))
    gains = [gain(noisy(clean, 15), clean) for clean in cleans]
    print(f"worst: {min(gains):.2f}")
    return np.mean(gains)


class Event:
    """A spot of 5×5 pixels and 4σ, in one frame."""

    params, param_names, timeout = ("jasper", "still", "street", "carphone"), ("series",), 300

    def setup(self, name):
        clean, sigma = case(name)
        self.frame, plain = len(clean) // 2, noisy(clean, sigma)
        spotted = plain.copy()
        spotted[self.frame, 40:45, 50:55] += 4 * sigma
        change = denoised(spotted, series_axis=0) - denoised(plain, series_axis=0)
        self.heights = change[:, 40:45, 50:55].mean((1, 2)) / (4 * sigma)

    def track_height_kept(self, name):
        return float(self.heights[self.frame])

    def track_largest_leak(self, name):
        return float(abs(np.delete(self.heights, self.frame)).max())


class Length:
    params, param_names, timeout = (1000, 10000), ("frames",), 600
    number, repeat = 1, 1

    def setup(self, frames):
        scene = stored("jasper")[50, :64, :64] / 300
        self.movie = noisy(
            scene * (1 + np.sin(np.arange(frames, dtype="f4") / 9) / 4)[:, None, None], 1
        )
        fd.denoise(self.movie[:40], series_axis=0)

    def time_series(self, frames):
        fd.denoise(self.movie, series_axis=0)

    def peakmem_series(self, frames):
        fd.denoise(self.movie, series_axis=0)


def movie(kind, frames=200, side=512):
    """Return a still scene, photons from a scene that flickers, or a pan."""
    side, rng = size(side), np.random.default_rng(0)
    scene, times = np.float32(scenes.tiled(side + 2 * frames)), np.arange(frames)
    if kind == "photons":
        light = np.multiply.outer(5 + 1.5 * np.sin(times / 7), scene[:side, :side])
        return np.float32(rng.poisson(light))
    shifts = times * (kind == "moving")
    return noisy(np.array([scene[k : k + side, 2 * k : 2 * k + side] for k in shifts]), 0.08)


class Large:
    """A float32 movie of 200×512², in memory and streamed from file to file in 300 MB."""

    params, param_names, timeout = ("still", "photons", "moving"), ("movie",), 900

    def setup(self, kind):
        self.movie, self.folder = movie(kind), tempfile.TemporaryDirectory()
        self.source = Path(self.folder.name, "in.npy")
        np.save(self.source, self.movie)
        fd.denoise(self.movie[:40, :64, :64], series_axis=0)
        resources.return_freed_memory()

    def teardown(self, kind):
        self.folder.cleanup()

    def _whole(self):
        fd.denoise(self.movie, series_axis=0)

    def _streamed(self):
        out = self.source.with_stem("out")
        fd.denoise_large(self.source, out, series_axis=0, memory="300MB")
        out.unlink()

    def track_extra_memory_over_the_movie(self, kind):
        return extra_memory(self._whole) / self.movie.nbytes

    def track_streamed_megabytes(self, kind):
        return extra_memory(self._streamed) / 1e6

    def track_time_streamed_over_whole(self, kind):
        return float(np.divide(*seconds(self._streamed, self._whole, rounds=2)))


@track("the time, as a multiple of release 2715a40's", Large.params)
def track_time_against_release(kind):
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "in.npy"), movie(kind))
        with release.both(f"f = np.load({str(path)!r})", "2715a40") as sides:
            return 1 / release.speed_up(sides, "fd.denoise(f, series_axis=0)", 1, 2)


@track("pixels in the tiles, with their halos, over the movie's")
def track_pixels_planned():
    """For a still scene of 2000×2048² in 4 GB. It is only planned, and never solved."""

    class Endless:
        shape, dtype, ndim = (2000, 2048, 2048), np.dtype("f4"), 3
        scene = np.broadcast_to(np.float32(scenes.tiled(2048)), shape)

        def __getitem__(self, index):
            clean = self.scene[index]
            return clean + 0.08 * rng.standard_normal(clean.shape, "f4")

    rng, fit, plans = np.random.default_rng(0), tiling.fit, []

    def stop(*args):
        plans.append(fit(*args))
        raise InterruptedError

    with mock.patch.object(tiling, "fit", stop), contextlib.suppress(InterruptedError):
        out = np.lib.stride_tricks.as_strided(np.zeros(1, "f4"), Endless.shape, (0, 0, 0))
        fd.denoise_large(Endless(), out, series_axis=0, memory="4GB")
    windows = (plans[0][number].window for number in range(len(plans[0])))
    return sum(Endless.scene[one].size for one in windows) / Endless.scene.size


class HeldOut:
    """Real noise. The even frames are denoised, and scored against the mean of the odd ones beside.

    The difference between the two errors is exact, as the held-out noise is the same in both.
    """

    params, param_names, timeout = ("calcium", "two_photon"), ("movie",), 300

    def track_error_removed_beyond_single_frames(self, name):
        movie = stored(name)
        given, held = movie[::2], (movie[1:-2:2] + movie[3::2]) / 2
        results = given, denoised(given, batch_axes=0), denoised(given, series_axis=0)
        noise, single, joint = (np.mean((one[1:] - held) ** 2) for one in results)
        print("errors of the input, single frames and the series:", noise, single, joint)
        return float((noise - joint) / (noise - single))

    track_error_removed_beyond_single_frames.unit = "ratio"


def _mppca(f, sigma):
    mppca = peer("dipy.denoise.localpca").mppca
    return mppca(f.transpose(1, 2, 0)[:, :, None], patch_radius=[4, 4, 0])[:, :, 0].transpose(
        2, 0, 1
    )


RIVALS = {"mppca": _mppca, "bm4d": lambda f, sigma: peer("bm4d").bm4d(f, sigma)}


@track("on 48×48×64 of Jasper", list(RIVALS), ["dB above", "times faster"])
def track_against(rival, measure):
    clean, sigma = case("jasper")
    f = noisy(clean := clean[::3, :48, :48][:64], sigma)
    calls = lambda: RIVALS[rival](f, sigma), lambda: fd.denoise(f, series_axis=0)
    if measure == "times faster":
        return np.divide(*seconds(*calls, rounds=1))
    return 10 * np.log10(np.divide(*(np.mean((call() - clean) ** 2) for call in calls)))
