"""What instruments do to a picture or a volume with values from 0 to 1. Seeded by the caller."""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

import fastdenoise as fd

from . import scenes


class Shot(NamedTuple):
    noisy: np.ndarray
    clean: np.ndarray
    scored: Any = ...

    def gain(self, image):
        """In dB over the input."""
        before, after = (
            scenes.mse(one[self.scored], self.clean[self.scored]) for one in (self.noisy, image)
        )
        return 10 * np.log10(before / after)

    def drift(self, image):
        """Of the mean, from the input's or from the truth, whichever is nearer."""
        ours, *means = (a[self.scored].mean(dtype=float) for a in (image, self.noisy, self.clean))
        return min(abs(ours / mean - 1) for mean in means)

    def tuned_tv(self, mosaic=False):
        """The gain of TV at its best weight, channel by channel or site by site."""
        unit = scenes.mse(self.noisy[self.scored], self.clean[self.scored]) ** 0.5
        f = np.clip(self.noisy / unit, -1e4, 1e4, dtype=np.float32)

        def tv(weight):
            model = fd.Screened(fd.TV(weight), (), mosaic, separate=True)
            return unit * fd.denoise(f, model, tol=0, max_iter=200)

        return scenes.best_of(lambda weight: self.gain(tv(weight)), 0.05, 12)[0]


def _subject(shape):
    """An ellipse or an ellipsoid, off the centre."""
    axes = np.ogrid[tuple(slice(-1, 1, size * 1j) for size in shape)]
    return sum((axis - 0.1) ** 2 / (0.6 + 0.1 * k) for k, axis in enumerate(axes)) < 1


def _counts(rng, picture, mean, gain=1, dark=0):
    rate = picture * (mean / picture.mean())
    return Shot((dark + gain * rng.poisson(rate)).astype(np.uint16), dark + gain * rate)


def rare_photons(rng, picture):
    return _counts(rng, picture, rng.uniform(0.02, 0.08))


def one_photon(rng, picture):
    return _counts(rng, picture, rng.uniform(0.4, 1.2))


def amplified_photons(rng, picture):
    return _counts(rng, picture, rng.uniform(0.06, 0.3), rng.integers(5, 200), rng.choice([0, 100]))


def hot_pixels(rng, picture):
    noisy, clean, _ = _counts(rng, 0.1 + ndimage.gaussian_filter(picture, 1.5), 80)
    hot = rng.random(picture.shape) < 5e-4
    noisy[hot] = rng.integers(2000, 65536, hot.sum())
    return Shot(noisy, clean, ~hot)


def _filled(rng, picture, fill):
    noisy, clean, _ = _counts(rng, 0.1 + picture, 50)
    gaps = np.indices(picture.shape)[-2] % 90 > 82
    return Shot(np.where(gaps, fill, noisy.astype(fill.dtype)), clean, ~gaps)


def detector_gaps(rng, picture):
    return _filled(rng, picture, np.uint32(2**32 - 1))


def raster_fill(rng, picture):
    return _filled(rng, picture, np.finfo(np.float32).min)


def resampled(rng, picture):
    inside = _subject(picture.shape)
    pair = picture + rng.normal(0, 0.08, picture.shape), picture
    offset = rng.uniform(0.05, 0.5, picture.ndim)
    return Shot(*(ndimage.shift(one * inside, offset) for one in pair), inside)


def loud_background(rng, picture):
    inside, clean = _subject(picture.shape), 0.15 + 0.7 * picture
    noisy = np.where(inside, rng.normal(clean, 0.04), rng.beta(0.7, 0.7, picture.shape))
    return Shot(noisy.astype(np.float32), clean, ndimage.binary_erosion(inside, iterations=2))


def speckle(rng, picture):
    clean, looks = 1e-3 * (0.08 + picture) ** 2, rng.integers(1, 9)
    return Shot((clean * rng.gamma(looks, 1 / looks, clean.shape)).astype(np.float32), clean)


def line_scan(rng, picture):
    noise = rng.normal(0, 0.15, picture.shape)
    noise = ndimage.gaussian_filter1d(noise, rng.uniform(0.9, 2), -rng.integers(1, 3))
    return Shot(picture + noise, picture)


def band_limited(rng, picture):
    waves = np.ix_(*(abs(fft.fftfreq(size)) <= 0.25 for size in picture.shape[-2:]))
    passed = np.zeros(picture.shape[-2:])
    passed[waves] = 1
    pair = 0.5 + picture + rng.normal(0, 0.2, picture.shape), 0.5 + picture
    return Shot(*(fft.ifft2(fft.fft2(one) * passed).real for one in pair))


def enlarged(rng, picture):
    small = picture[..., ::2, ::2]
    pair = small + rng.normal(0, 0.08, small.shape), small
    return Shot(*(one.repeat(2, -1).repeat(2, -2) for one in pair))


def mosaic(rng, picture):
    filters = np.roll([[rng.uniform(0.3, 0.8), 1], [1, rng.uniform(0.3, 0.8)]], rng.integers(2), 0)
    light = picture**2 * filters[tuple(np.indices(picture.shape) % 2)]
    noisy, clean, _ = _counts(rng, light, rng.uniform(20, 80), gain=3, dark=256)
    return Shot(np.rint(rng.normal(noisy, 4)).astype(np.uint16), clean)


def random_impulses(rng, picture):
    hit = rng.random(picture.shape) < rng.uniform(0.03, 0.25)
    return Shot(np.where(hit, rng.random(picture.shape), picture).astype(np.float32), picture)


def stains(rng, picture):
    """The dim one is scored."""
    soft = ndimage.gaussian_filter(picture, 1.2)
    clean = np.stack([40 * np.flip(soft), 5000 * soft, 600 * np.flip(soft, -1)], axis=-1)
    return Shot(rng.normal(clean, (2.5, 70, 20)).astype(np.float32), clean, (..., 0))


# Each kind, and the name by which `estimate_noise` reports it.
KINDS = {
    rare_photons: "sparse photons",
    one_photon: "sparse photons",
    amplified_photons: "sparse photons",
    hot_pixels: "hot pixels",
    detector_gaps: "fill value",
    raster_fill: "fill value",
    resampled: "padding",
    loud_background: "loud background",
    speckle: "speckle",
    line_scan: "directional",
    band_limited: "band-limited",
    enlarged: None,
    mosaic: "mosaic",
    random_impulses: "random impulses",
    stains: "unlike channels",
}


def star_flux(denoise, side=400, seed=0, hottest=3000):
    """The share of each star's flux within 5 pixels that `denoise` keeps, among hot pixels.

    The stars are 2.5 pixels wide at half height, and peak at 5σ to 50σ.
    """
    rng, (y, x) = np.random.default_rng(seed), np.mgrid[-8:9, -8:9]
    places = [
        (row, column) for row in range(20, side - 9, 36) for column in range(20, side - 9, 36)
    ]
    sky, fluxes, aperture = np.zeros((side, side)), [], np.hypot(y, x) <= 5
    hot = rng.random(sky.shape) < 1e-3
    for row, column in places:
        dy, dx = rng.uniform(-0.5, 0.5, 2)
        star = 5 * 10 ** rng.random() * 0.5 ** (((y - dy) ** 2 + (x - dx) ** 2) / 1.25**2)
        sky[row + y, column + x], hot[row + y, column + x] = star, False
        fluxes.append(star[aperture].sum())
    noisy = 100 + np.where(hot, rng.uniform(hottest / 5, hottest, sky.shape), rng.normal(sky, 1))
    result = denoise(noisy.astype(np.float32)) - 100
    return (
        np.array([result[row + y, column + x][aperture].sum() for row, column in places]) / fluxes
    )
