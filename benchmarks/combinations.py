"""Composes random calls from all the options, and runs each by every runner.

`python -m benchmarks.combinations 0 300` prints what is wrong with those of seeds 0 to 299.
"""

import pickle
import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import dask.array as da
import numpy as np

import fastdenoise as fd
from fastdenoise.run.tiling import TooLittleMemory

from . import scenes
from .measure import QUICK, track

SIGMA, FILL = 8, -9999
# The RMS by which a runner may differ from the whole image's result, in units of the noise.
TOLERANCE = 0.03
# Models that take a level for each pixel and a series, and models that do not.
FLEXIBLE = ("auto", "fast", "variational", "learned", "tv", "tv2", fd.TV(6), fd.Screened("tv"))
OTHERS = ("tl1", "tgv", "satv", "scad", "mcp", "l1tv", fd.TV2(5), "map of weights")
# The letters of each layout's axes, and their sizes. X is wider than two of the network's halos.
LAYOUTS = {
    "YX": (150, 420), "XY": (420, 130), "YXS": (90, 400, 3), "CYX": (2, 90, 400),
    "ZYX": (9, 70, 340), "YXZ": (64, 340, 10), "TYX": (12, 64, 340), "YTX": (64, 10, 340),
    "TYXS": (6, 64, 330, 3), "TCYX": (5, 2, 64, 330), "TZYX": (4, 5, 64, 200),
}  # fmt: skip


def _with_outliers(rng, image, share, values):
    return np.where(rng.random(image.shape) < share, values, image)


# Each takes the clean image, the level, and how far along X each pixel lies.
NOISES = {
    "white": lambda rng, clean, level, x: rng.normal(clean, level),
    "photons": lambda rng, clean, level, x: 0.5 * rng.poisson(2 * clean),
    "uneven": lambda rng, clean, level, x: rng.normal(clean, level * (0.4 + 1.5 * x)),
    "hot pixels": lambda rng, clean, level, x: _with_outliers(rng, rng.normal(clean, 3), 2e-3, 255),
    "salt": lambda rng, clean, level, x: _with_outliers(
        rng, clean, 0.1, 255 * rng.integers(2, size=clean.shape)
    ),
}


class Call(NamedTuple):
    """A call of `denoise`. The `story` says how it was made, and `known` marks the data."""

    story: str
    image: np.ndarray
    clean: np.ndarray
    known: np.ndarray
    model: object
    options: dict


def _scene(rng, letters):
    """Return part of a photograph, which moves a little along each further axis."""
    places = dict(zip(letters, np.indices(LAYOUTS[letters], sparse=True), strict=True))
    top, left = rng.integers(0, 300, 2)
    y = top + places["Y"] + places.get("Z", 0) + 2 * places.get("S", 0) + 90 * places.get("C", 0)
    x = left + places["X"] + rng.integers(2) * places.get("T", 0)
    return 40 + 160 * scenes.tiled(1024)[y, x].astype(float), places


def compose(seed):
    rng, story = np.random.default_rng([seed, 1]), [f"seed {seed}"]

    def pick(choices):
        story.append(str((chosen := choices[rng.integers(len(choices))]) or ""))
        return chosen

    letters, model = pick(list(LAYOUTS)), pick(FLEXIBLE + FLEXIBLE + OTHERS)
    (clean, places), flexible = _scene(rng, letters), model in FLEXIBLE
    channel = next((letters.index(one) for one in "CS" if one in letters), None)
    options, levels = {"channel_axis": channel}, np.full([1] * clean.ndim, float(SIGMA))
    if "T" in letters:
        options[pick(["batch_axes", "series_axis"][: 1 + flexible])] = letters.index("T")
    if "Z" in letters and pick([None, "spacing"]):
        options["spacing"] = [3 if one == "Z" else 1 for one in letters if one in "ZYX"]
    if sigma := pick([None, None, "sigma", *["row of sigma", "map of sigma"] * flexible]):
        levels = levels * (1 if sigma == "sigma" else 0.5 + places["X"] / places["X"].max())
        whole = np.broadcast_to(levels, clean.shape).astype("f4")
        options["sigma"] = {"sigma": SIGMA, "row of sigma": levels, "map of sigma": whole}[sigma]
    noise = "salt" if model == "l1tv" else "white"
    if model in ("auto", "fast", "variational") and not sigma:
        noise = pick(["white", "photons", "uneven", "hot pixels"])
    image = NOISES[noise](rng, clean, levels, places["X"] / places["X"].max())
    if model == "map of weights":
        model = fd.TV(np.broadcast_to(4 + 4 * places["X"] / places["X"].max(), clean.shape))
    elif model in ("tv", "tv2", "tgv") and "series_axis" not in options:
        more = {"bounds": {"bounds": (35, 205)}, "periodic": {"boundary": "periodic"}, None: {}}
        options |= more[pick([None, None, "bounds", "periodic"])]
    has_weights = "map of weights" in story
    if noise != "salt" and pick([None, None, "stripes"]):
        image += rng.normal(0, SIGMA, places["X"].shape)
        options["stripe_axis"] = letters.index("Y")
    options |= {"strength": 0.7} if not has_weights and pick([None, None, None, "strength"]) else {}
    dtype = np.dtype(pick(["f4", "f4", "f8", ">f4", "u1", "u2", "i4"]))
    image = (image.round().clip(0, 255) if dtype.kind in "iu" else image).astype(dtype)
    hole = np.broadcast_to((abs(places["Y"] - 30) < 9) & (abs(places["X"] - 170) < 14), image.shape)
    fills = ["fill"] * (dtype.kind != "u" and isinstance(model, str) and flexible)
    missing = pick([None, None, "mask", "masked array", *["NaN"] * (dtype.kind == "f"), *fills])
    if missing:
        image[hole] = {"NaN": np.nan, "fill": FILL}.get(missing, 0)
    options |= {"mask": hole} if missing == "mask" else {}
    image = np.ma.MaskedArray(image, hole) if missing == "masked array" else image
    return Call(
        ", ".join(filter(None, story)), image, clean, ~(hole & bool(missing)), model, options
    )


def _in_least_memory(source, out, call, **more):
    """Return the result of a budget that is small, yet not so small that the model changes."""
    memory = 2e6
    while True:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*memory")
            try:
                return fd.denoise_large(
                    source, out, call.model, memory=memory, **call.options | more
                )
            except TooLittleMemory as error:
                memory = 1.1 * error.needed
            except UserWarning:
                memory *= 3


def _in_tiles(call):
    return _in_least_memory(call.image, np.empty(call.image.shape, "f4"), call).image


def _through_files(call):
    mask = {"mask": call.image.mask} if np.ma.isMaskedArray(call.image) else {}
    with tempfile.TemporaryDirectory() as folder:
        np.save(source := Path(folder, "in.npy"), np.ma.getdata(call.image))
        more = {"dtype": "f4", "batch_axes": call.options.get("batch_axes", ()), "color": None}
        _in_least_memory(source, out := Path(folder, "out.npy"), call, **mask, **more)
        return np.load(out)


def _lazily(call):
    lazy = da.from_array(call.image, [min(size, 100) for size in call.image.shape], asarray=False)
    return fd.denoise(lazy, call.model, **call.options).compute()


def _in_regions(call):
    axis = int(np.argmax(call.image.shape))
    halves = ((*[slice(None)] * axis, half) for half in (np.s_[:163], np.s_[163:]))
    parts = [fd.denoise(call.image, call.model, region=one, **call.options) for one in halves]
    return np.concatenate([np.ma.getdata(part) for part in parts], axis)


RUNNERS = {"tiles": _in_tiles, "files": _through_files, "Dask": _lazily, "regions": _in_regions}


def faults(call):
    """Yield, in words, each way in which a call breaks what every call promises."""

    def gap(first, second):
        return np.sqrt(np.mean((np.ma.getdata(first) - 1.0 * second)[call.known] ** 2)) / SIGMA

    def compare(name, result, tolerance):
        if not (found := gap(result, whole)) <= tolerance:
            yield f"{name} differs by {found:.3f}σ"
        given, kept = (np.ma.getdata(one)[~call.known] for one in (call.image, result))
        if not np.array_equal(given, kept, equal_nan=True):
            yield f"{name} changes missing pixels"

    with warnings.catch_warnings(action="ignore"):
        solved = fd.solve(call.image, call.model, **call.options)
        whole = np.ma.getdata(solved.image)
        if not gap(whole, call.clean) < 0.9 * gap(call.image, call.clean):
            yield "the result is no better than the input"
        chosen = ("sigma", "strength", "stripe_axis")
        rest = {name: value for name, value in call.options.items() if name not in chosen}
        stored = fd.model_from_json(pickle.loads(pickle.dumps(solved.model)).to_json())
        yield from compare("the settled model", fd.denoise(call.image, stored, **rest), 1e-5)
        for name, runner in RUNNERS.items():
            yield from compare(name, runner(call), TOLERANCE)


def faulty(seeds):
    """Print each call that has faults, and return how many do."""
    count = 0
    for call in map(compose, seeds):
        try:
            found = list(faults(call))
        except Exception as error:
            found = [repr(error)]
        if found:
            print(f"{call.story}: {'; '.join(found)}", flush=True)
        count += bool(found)
    return count


@track("of 300 random calls")
def track_calls_with_faults():
    return faulty(range(10 if QUICK else 300))


track_calls_with_faults.timeout = 3600

if __name__ == "__main__":
    print(faulty(range(*map(int, sys.argv[1:]))), "calls have faults")
