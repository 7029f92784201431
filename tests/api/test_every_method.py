"""Every method in the table, by every way in: the same image, warnings and errors."""

import contextlib
import json
import pickle
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import dask.array as da
import numpy as np
import pytest

import fastdenoise as fd
from fastdenoise.core.problem import Outcome
from fastdenoise.run.tiling import TooLittleMemory
from fastdenoise.solvers import iterative, table
from tests.conftest import ROOT, noisy, partly_slow

SIGMA = 10
F = (100 * noisy(200, 240)).astype(np.float32)
SPOTTED = np.where(np.random.default_rng(1).random(F.shape) < 0.05, 255, F).astype(np.float32)
# How to ask for the classes that take more than a name.
BUILT = {
    fd.Stabilized: fd.Stabilized(fd.TV2(), SIGMA, 0.1),
    fd.Mixed: fd.Mixed(fd.L1TV(), fd.TV2()),
    fd.Screened: fd.Screened("tv"),
    fd.models.Uneven: fd.models.Uneven("tv", place=((0.5, 1), (2, 1), (1, 1))),
    fd.models.Auto: "auto",
    fd.Penalized: fd.Penalized(value=abs),
    fd.models.Tilted: fd.models.Tilted(fd.TV2(), 0.1, -0.2),
    fd.models.Skewed: fd.models.Skewed(fd.TV2(), [[(-50, 0, 30), (-30, 0, 30)]]),
}
# These are settled by other options, and have tests of their own.
APART = ("specks", "series", "stripes", "destriped")
KINDS = [*table.METHODS, *fd.models.Wrapper.__subclasses__(), fd.models.Stripes]
MODELS = [BUILT.get(kind) or kind() for kind in KINDS if kind.name not in APART]


def in_regions(image, model, **options):
    halves = (np.s_[:110], np.s_[110:])
    return np.concatenate([fd.denoise(image, model, region=part, **options) for part in halves])


def streamed(image, model, **options):
    """In about the least memory that works, so that there are several tiles."""
    out = np.empty(image.shape, np.float32)
    for megabytes in (60,) if model in ("auto", fd.models.Fast()) else (1.5, 2, 3, 5, 30, 60):
        with contextlib.suppress(TooLittleMemory):
            return fd.denoise_large(image, out, model, memory=1e6 * megabytes, **options).image
    raise AssertionError("no budget was enough")


def through_files(image, model, **options):
    np.save("in.npy", image)
    fd.denoise_large("in.npy", "out.npy", model, dtype="float32", **options)
    return np.load("out.npy")


ENTRIES = {
    "region": in_regions,
    "dask": lambda f, model, **options: fd.denoise(
        da.from_array(f, 120), model, **options
    ).compute(),
    "tiles": streamed,
    "files": through_files,
}
EACH_ENTRY = pytest.mark.parametrize("entry", ENTRIES.values(), ids=ENTRIES)
QUICK = ("auto", "tv", "tl1", "l1tv", "satv", "learned")
EACH_MODEL = pytest.mark.parametrize(
    "model", partly_slow(MODELS, QUICK, [getattr(one, "name", "auto") for one in MODELS])
)


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def image_for(model):
    repairs = isinstance(model, fd.L1TV | fd.Mixed)
    return SPOTTED if repairs else F.clip(0) if model == fd.PoissonTV() else F


def said(call, *args, **options):
    """The warnings of a call, or its error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            call(*args, **options)
        except (ValueError, TypeError) as error:
            return repr(error)
    # A part has its own estimate of the noise.
    return {(one.category, str(one.message).partition("about")[0]) for one in caught}


RARE = np.random.default_rng(2).random(F.shape) < 1e-3
# How to ask for the classes that other options settle: the image, the model and those options.
SETTLED_BY = {
    "specks": (F + np.random.default_rng(1).uniform(300, 900, F.shape) * RARE, "auto", {}),
    "series": (100 * noisy(6, 200, 240), "tv", {"series_axis": 0}),
    "stripes": (F + np.random.default_rng(1).normal(0, 30, 240), "stripes", {"stripe_axis": 0}),
    "destriped": (F + np.random.default_rng(1).normal(0, 30, 240), "tv", {"stripe_axis": 0}),
}


@pytest.mark.filterwarnings("ignore::fastdenoise.DoubtWarning")
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.name)
def test_every_row_of_the_table_improves_its_image(kind):
    if (name := kind.name) in APART:
        image, model, options = SETTLED_BY[name]
    else:
        image, options = image_for(model := BUILT.get(kind) or kind()), {}
    result, clean = fd.solve(image, model, **options), np.repeat([25, 75], 120)
    assert np.std(result.image - clean) < 0.6 * np.std(image - clean)
    assert name not in APART or kind in map(type, fd.models.parts(result.model))


@EACH_MODEL
def test_the_same_image(model):
    whole = fd.denoise(image := image_for(model), model)
    for name, entry in ENTRIES.items():
        error = np.sqrt(np.mean((entry(image, model) - whole) ** 2)) / SIGMA
        assert error < 0.02, name


@EACH_MODEL
def test_the_same_model_and_noise_which_replay_from_json(model):
    whole = fd.solve(image := image_for(model), model)
    part = fd.solve(image, model, region=np.s_[:9])
    large = fd.denoise_large(image, np.empty_like(image), model)
    assert whole.model == part.model == large.model
    assert whole.noise == part.noise == large.noise
    assert whole.solver == part.solver == large.solver is not None
    # A field that the caller gives is divided out first.
    assert (whole.noise == fd.estimate_noise(image)) != isinstance(model, fd.models.Uneven)
    is_code = isinstance(model, fd.Penalized)
    replay = fd.solve(image, whole.model if is_code else fd.model_from_json(whole.model.to_json()))
    assert (replay.model, replay.noise) == (whole.model, None)
    np.testing.assert_array_equal(replay.image, whole.image)
    assert len(str(whole.model)) < 80


@EACH_MODEL
def test_strength_scales_the_weight_and_zero_changes_nothing(model):
    full, half = (fd.solve(image_for(model), model, strength=one) for one in (1, 0.5))
    assert half.model.weight == pytest.approx(full.model.weight / 2)
    np.testing.assert_array_equal(fd.denoise(image_for(model), half.model), half.image)
    for entry in (fd.denoise, streamed):
        np.testing.assert_array_equal(entry(image_for(model), model, strength=0), image_for(model))


def with_fill(value=1e6):
    image = F.copy()
    image[90:130, 100:140] = value
    return image


DOUBTFUL = {
    "a weight for floats": (F.clip(0).astype(np.uint8), fd.TV(0.1), {}),
    "a weight for 0 to 1": (F, fd.TV(0.1), {}),
    "a weight for 0 to 255": (F / 1000, fd.TL1(25), {"tol": 0, "max_iter": 2}),
    "a sigma for 0 to 1": (F, "tv", {"sigma": 0.04}),
    "a fill": (with_fill(), fd.TV(SIGMA), {}),
    "a colour filter array": (F * np.tile([[0.3, 1], [1, 0.6]], (100, 120)), fd.TV(SIGMA), {}),
    "no network": (F, "auto", {"bounds": (0, 99)}),
    "an unused sigma": (F, fd.TV(SIGMA), {"sigma": 3}),
    "too few iterations": (F, fd.TV(SIGMA), {"max_iter": 3}),
    "an unknown model": (F, "tvv", {}),
    "a wrong mask": (F, fd.TV(SIGMA), {"mask": np.ones(7, bool)}),
    "bounds for TL1": (F, "tl1", {"bounds": (0, 1)}),
    "too many weights": (F, fd.TV((1, 2)), {}),
    "negative counts": (F - 50, "poisson", {}),
    "a negative strength": (F, "tv", {"strength": -1}),
    "a wrong boundary": (F, "tv", {"boundary": "wrap"}),
}


@pytest.mark.parametrize("case", DOUBTFUL)
def test_the_same_warnings_and_errors(case):
    image, model, options = DOUBTFUL[case]
    assert (wanted := said(fd.denoise, image, model, **options))
    for name, entry in ENTRIES.items():
        assert said(entry, image, model, **options) == wanted, name


@pytest.mark.parametrize("model", ["tv", fd.TV(SIGMA)], ids=str)
def test_a_fill_outside_the_sample_is_not_missed(model):
    image = np.tile(F, (6, 6))
    # The sample's patches are 128 pixels a side, and leave a margin between them.
    image[:2, :300] = 1e6
    assert fd.core.source.Source(image, {}).sample().extent.high < 1e3
    with warnings.catch_warnings(action="ignore"):
        whole = fd.solve(image, model)
    np.save("in.npy", image)
    calls = [
        lambda: fd.denoise_large(image, np.empty_like(image), model, memory="8MB"),
        lambda: fd.denoise_large("in.npy", "out.npy", model, memory="8MB"),
    ]
    for call in calls:
        with pytest.warns(UserWarning, match="fill") if model != "tv" else contextlib.nullcontext():
            result = call()
        assert result.model == whole.model
    if model == "tv":
        lazy = fd.denoise(da.from_array(image, 600), model).compute()
        for result in (np.load("out.npy"), lazy):
            np.testing.assert_allclose(result, whole.image, atol=0.1 * SIGMA)


def test_the_noise_of_a_colour_image_is_what_the_network_was_given():
    rng, levels = np.random.default_rng(0), np.array([4, 8, 16])
    ramp = np.linspace(50, 200, 200)[:, None, None] + np.zeros((200, 200, 3))
    result = fd.solve(
        image := ramp + levels * rng.standard_normal(ramp.shape), "learned", color="rgb"
    )
    given = np.sqrt(np.mean([one.typical**2 for one in result.model.noise]))
    assert result.noise.sigma == pytest.approx(given, rel=0.02)
    assert [one.sigma for one in result.noise.channels] == pytest.approx(levels, rel=0.1)
    assert result.noise == fd.estimate_noise(image, color="rgb")


def test_a_new_method_needs_only_its_model_and_a_row(monkeypatch):
    @dataclass(frozen=True, eq=False)
    class Blur(fd.models.Squared):
        name: ClassVar = "blur"

    class Blurring(iterative.Iterative):
        def solve(self, problem, model):
            padded = np.pad(problem.image, [(0, 0), (0, 0), (1, 1)], "edge")
            share = model.weight / (model.weight + SIGMA) / 3
            problem.out[...] = problem.image + share * np.diff(padded, 2)
            return Outcome(1, True, 0.0)

    monkeypatch.setitem(table.METHODS, Blur, Blurring())
    whole = fd.solve(F, Blur())
    assert whole.model.weight > SIGMA
    for entry in ENTRIES.values():
        np.testing.assert_allclose(entry(F, Blur()), whole.image, atol=1e-4)


def test_json_holds_arrays_and_says_what_is_wrong():
    weights = np.linspace(0, 1, 6, dtype=np.float32).reshape(2, 3)
    for model in (
        fd.TV(weights),
        fd.L1TV(trusted=weights > 0.5, bounds=(0, np.inf)),
        fd.Screened(),
    ):
        assert fd.model_from_json(json.dumps(json.loads(model.to_json()), allow_nan=False)) == model
    for text, cause in [("[]", "keys"), ('{"model": "x", "parameters": {}}', "unknown model")]:
        with pytest.raises(ValueError, match=cause):
            fd.model_from_json(text)


@pytest.mark.parametrize("release", ["81f1ce0", "bf9873e", "2715a40"])
def test_what_a_release_stored_gives_its_image(release):
    """Each holds (pickled model, JSON record, a few pixels of the result), from that release."""
    stored = json.loads(Path(ROOT, "tests", "stored", f"models-{release}.json").read_text())
    image = np.random.default_rng(0).normal(np.repeat([[50.0, 150.0]], 32, 1), 10, (64, 64))
    for pickled, record, pixels in stored:
        model = pickle.loads(bytes.fromhex(pickled))
        assert fd.model_from_json(json.dumps(record)) == model
        with warnings.catch_warnings(action="ignore"):
            np.testing.assert_allclose(fd.denoise(image, model)[::21, ::21], pixels, atol=0.5)
