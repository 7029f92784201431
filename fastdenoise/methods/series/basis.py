"""Denoises one block of a series in the basis across frames that gathers it in the fewest images.

An orthonormal mix of frames keeps the noise as it is. Components that do not rise above the
eigenvalues of pure noise (Marchenko and Pastur) are dropped, and the others are denoised as images.
What a single frame holds beyond them is looked for, and put back.
"""

import math

import numpy as np

from fastdenoise.methods.series.frames import Frames

# The share of all detail that each band of `NoiseProfile.spectrum` holds.
_BAND_SHARES = np.array([*np.repeat([1 / 4, 1 / 16, 1 / 64], 3), 1 / 64])
# The eigenvalues may say that the noise's variance is up to this many times the measured one.
MOST_NOISE = 1.6
# In standard deviations beyond the largest that noise is expected to reach: an event.
EVENT_MARGIN = 0.9
SCALES = 4
# With this share of a faint component's energy, a frame stands alone.
ALONE = 0.25


def _rank(energies: np.ndarray, samples: float, least: int = 1) -> tuple[int, float]:
    """How many of the falling `energies` exceed noise, and the noise's variance by the others."""
    rest = np.arange(len(energies), 0, -1)
    means = np.cumsum(energies[::-1])[::-1] / rest
    # A few eigenvalues say little, so the measured variance of 1 counts for more.
    trust = rest / (rest + 8)
    noise = 1 + trust * (np.clip(means, 0, MOST_NOISE) - 1)
    within = energies <= noise * (1 + np.sqrt(rest / samples)) ** 2
    rank = max(least, int(np.argmax(within)) if within.any() else len(energies))
    return rank, float(noise[rank]) if rank < len(energies) else 1.0


def _error(energies: np.ndarray) -> float:
    """About what denoising leaves in images of these energies, where the noise's is 1."""
    signal = np.maximum(energies - 1, 0)
    return float(np.sum(0.005 + np.minimum(signal, signal**0.35)))


def _halved(values: np.ndarray, axis: int, step: int) -> np.ndarray:
    """The sums of neighbours, at every `step`."""
    lines = np.moveaxis(values, axis, 0)
    return (
        np.moveaxis(lines[:-1:step] + lines[1::step], 0, axis)
        if len(lines) > 1
        else values * 2**0.5
    )


def _peaks(values: np.ndarray) -> np.ndarray:
    flat = values.reshape(len(values), -1)
    return np.maximum(flat.max(1), -flat.min(1))


def _eventful(rest: np.ndarray, frames: Frames) -> np.ndarray:
    """Which frames of `rest`, which should be unit noise, hold more than that at some scale."""
    axes, found = range(-min(2, rest.ndim - 2), 0), np.zeros(len(rest), bool)
    for scale in range(SCALES):
        sums = rest
        for axis in axes if scale else ():
            rest = _halved(rest, axis, 2)
        for axis in axes if scale else ():
            sums = _halved(rest if axis == axes[0] else sums, axis, 1)
        size = 2 ** (len(axes) * (scale + 1) / 2) * frames.amplitude(scale + 1) if scale else 1
        found |= _peaks(sums) > size * (math.sqrt(2 * math.log(2 * sums[0].size)) + EVENT_MARGIN)
    return found


class Block:
    """The basis of `frames`, which `solve` then applies.

    A frame that is constant or has no noise takes no part, and nor does a pixel that never varies.
    """

    def __init__(self, frames: Frames) -> None:
        values, self.frames = frames.values, frames
        self.inner = inner = tuple(range(1, values.ndim))
        loudness = np.sqrt(np.mean(np.square(frames.levels), inner, keepdims=True))
        self.means = values.mean(inner[1:], keepdims=True)
        varied = np.ptp(values, inner[1:], keepdims=True).any(1, keepdims=True)
        self.loudness = np.where(varied, loudness, 0)
        live = self.loudness > 1e-4 * self.loudness.max()
        self.gains = np.where(live, 1 / np.where(live, loudness, 1), 0).astype(values.dtype)
        self.even = (values - self.means) * self.gains
        self.live, self.moving = live.ravel(), (values != values[np.argmax(live)]).any(0)
        # The noise by frame and place, with the frames' own factors divided out.
        self.levels = frames.levels * self.gains
        count = max(1, int(live.sum()))
        self.by_place = np.sqrt(np.sum(np.square(self.levels), 0) / count)
        self.moving &= self.by_place > 0
        self._fit(count)

    def _flat(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), -1)

    def _fit(self, count: int) -> None:
        white = self.even * (self.moving / np.maximum(self.by_place, 0.1)).astype(float)
        pixels, coarse = max(1, int(self.moving.sum())), white
        for axis in range(-min(2, white.ndim - 2), 0):
            coarse = _halved(coarse, axis, 2)
        gram, coarse_gram = (one @ one.T / pixels for one in map(self._flat, (white, coarse)))
        # Coarse detail has more of the scene and less of the noise, so it counts for more.
        self.weighted, energies = gram + coarse_gram, np.linalg.eigvalsh(gram)
        power = np.square(self.frames.spectrum)
        # Correlated pixels count as fewer samples.
        samples = pixels * (_BAND_SHARES @ power) ** 2 / (_BAND_SHARES @ power**2)
        self.energies = energies[::-1][:count]
        self.rank, self.noise = _rank(self.energies, samples)
        self.coarse = coarse
        self.own = gram.diagonal()[self.live]

    @property
    def promise(self) -> float:
        """The decibels that the basis should gain over single frames."""
        single, joint = (_error(energies) for energies in (self.own, self.energies[: self.rank]))
        # A faint scene gains little by that reckoning, yet much from needing few images.
        return 10 * math.log10(max(single / joint, (len(self.own) / self.rank) ** 0.7, 1))

    def share(self, motion: float) -> float:
        """Of the result, beside an average along the motion that lowers the noise by so many dB."""
        share = (self.promise - 0.55 * motion - 0.4) / 2
        # A small share of either is not worth its time.
        return 0.0 if share < 0.15 else 1.0 if share > 0.75 else share

    def _mixed(self, matrix: np.ndarray, images: np.ndarray) -> np.ndarray:
        return np.asarray(matrix @ self._flat(images)).reshape(len(matrix), *images.shape[1:])

    def _smooth(self, images: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """No image loses more than its noise, however far its contrast is beyond the model's."""
        change = self.frames.smooth(images, levels) - images
        removed, noise = (
            np.mean(np.square(one), self.inner, keepdims=True) for one in (change, levels)
        )
        return np.asarray(images + change * np.minimum(1, 1.2 * noise / (removed + 1e-12)) ** 2)

    def _basis(self) -> tuple[np.ndarray, np.ndarray]:
        """Smooth things that are faint show only at a coarser scale, and are looked for there.

        A frame that stands alone in what is found there holds an event. Those frames are marked.
        """
        vectors = np.linalg.eigh(self.weighted)[1][:, ::-1][:, : len(self.energies)]
        found, others = vectors[:, : self.rank], vectors[:, self.rank :]
        coarse, axes = self.coarse, range(-min(2, self.coarse.ndim - 2), 0)
        for axis in axes:
            coarse = _halved(coarse, axis, 2)
        samples, alone = coarse[0].size * self.moving.mean(), np.zeros(len(found), bool)
        if others.shape[1] < 2 or samples < 16:
            return found, alone
        noise = self.noise * samples * 4 ** len(axes) * self.frames.amplitude(2) ** 2

        def more(others: np.ndarray) -> np.ndarray:
            rest = others.T @ self._flat(coarse)
            energies, mixes = np.linalg.eigh(rest @ rest.T)
            count, _ = _rank(energies[::-1] / noise, samples, least=0)
            return np.asarray(others @ mixes[:, ::-1][:, :count])

        shares = np.square(extra := more(others)).sum(1)
        if (alone := shares > max(ALONE, 2 * shares.mean())).any():
            extra = more(others @ np.linalg.svd(others[alone])[2][alone.sum() :].T)
        return np.hstack([found, extra]), alone

    def _correction(self, rest: np.ndarray, images: np.ndarray) -> np.ndarray:
        """To the basis, by least squares. The denoised images know which pixels to believe."""
        flat = self._flat(images * self.moving)
        gram = flat.astype(float) @ flat.T.astype(float)
        gram += np.eye(len(gram)) * (len(rest) + 1e-7 * gram.trace())
        return np.asarray(np.linalg.solve(gram, flat @ self._flat(rest).T).T, rest.dtype)

    def solve(self) -> np.ndarray:
        even, holes = self.even, self.frames.holes
        basis, alone = self._basis()
        basis = basis.astype(even.dtype)
        if holes is not None:
            for _ in range(3):
                even = np.where(holes, self._mixed(basis, self._mixed(basis.T, even)), even)
        images, levels = self._mixed(basis.T, even), self.levels * math.sqrt(self.noise)
        rest = even - self._mixed(basis, images)
        # A frame keeps this share of its own noise, and of its events, outside the basis.
        outside = np.maximum(1 - np.square(basis).sum(1), 0.05).reshape(self.gains.shape)
        spread = levels * np.sqrt(outside)
        chosen = np.flatnonzero(
            alone | _eventful(rest * self.moving / np.maximum(spread, 0.1), self.frames)
        )
        if chosen.size:
            events = self.frames.smooth(rest[chosen], spread[chosen]) / np.maximum(
                outside[chosen], 0.5
            )
            images -= self._mixed(basis[chosen].T, events)
            rest[chosen] -= events
        images = self._smooth(images, np.sqrt(self._mixed(np.square(basis.T), np.square(levels))))
        result = self._mixed(basis + self._correction(rest, images), images)
        if chosen.size:
            result[chosen] += events
        result *= self.loudness
        result += self.means
        result[~self.live] = self.frames.values[~self.live]
        if not self.moving.all():
            np.copyto(result, self.frames.values, where=~self.moving)
        return result
