"""PSFs as users have them, and those that are computed, from Python and from the command."""

import json
import warnings

import numpy as np
import pytest
import tifffile
from scipy import ndimage, special

import fastdenoise as fd
from benchmarks import deconvolution as cases
from benchmarks import scenes
from fastdenoise.optics import computed
from fastdenoise.run.work import Work
from tests.conftest import needs_data

MODEL = fd.RichardsonLucy(15, 3, 0)


def spot(shape, widths, centre=None):
    centre = np.array(shape) // 2 if centre is None else centre
    each = zip(np.indices(shape, sparse=True), centre, widths, strict=True)
    values = np.exp(-sum(((at - c) / width) ** 2 for at, c, width in each) / 2)
    return values / values.sum()


PSF = spot((15, 13, 13), (2, 1.5, 1.5))


@pytest.fixture(scope="module")
def stack():
    """The counts, which are thinner than the PSF, the truth, and the right PSF's result."""
    counts, truth = cases.exposure(cases.organelles((26, 60, 60), 3), PSF, 2000)
    return counts, truth, fd.deblur(counts, PSF, MODEL)


def assert_as_good(found, stack):
    _, truth, best = stack
    assert scenes.mse(found, best) < 0.15**2 * scenes.mse(best, truth)


def test_a_psf_may_be_deeper_than_the_stack(stack):
    counts, truth, best = stack
    assert scenes.mse(best, truth) < scenes.mse(counts, truth) / 2


@pytest.mark.parametrize("model", ["tv", pytest.param("learned", marks=pytest.mark.slow)])
@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_the_other_models_take_a_large_psf_too(model, boundary):
    psf, clean = spot((31, 9), (1.5, 1.5)), scenes.squares(32)[:16]
    soft = ndimage.convolve(clean, psf, mode="wrap")
    sharp = fd.deblur(scenes.gaussian(soft, 0.01), psf, model, boundary=boundary)
    assert scenes.mse(sharp, clean) < scenes.mse(soft, clean) / 1.5


@pytest.mark.parametrize(
    ("psf", "words"),
    [
        (np.pad(PSF, [(0, 6), (5, 0), (0, 0)]), r"centre at \(7, 11, 6\)"),
        (PSF[1:, 1:, 1:], "centre at"),
        (np.random.default_rng(0).normal(100 + 4e5 * np.pad(PSF, 6), 3), "a background of"),
    ],
)
def test_a_shift_or_a_background_is_corrected_with_a_warning(stack, psf, words):
    with pytest.warns(UserWarning, match=words):
        assert_as_good(fd.deblur(stack[0], psf, MODEL), stack)
    with warnings.catch_warnings(action="error"):
        assert_as_good(fd.deblur(stack[0], fd.PSF(psf), MODEL), stack)


def test_an_even_size_or_noise_around_zero_needs_no_word(stack, rng):
    with warnings.catch_warnings(action="error"):
        for psf in (PSF[:-1, :-1, :-1], rng.normal(4e5 * np.pad(PSF, 6), 3)):
            assert_as_good(fd.deblur(stack[0], psf, MODEL), stack)


def test_released_models_take_a_plain_psf_as_it_is():
    line, psf = np.eye(40)[20], spot((21,), (1,), (14,))
    with pytest.warns(UserWarning, match="used as it is"):
        assert fd.deblur(ndimage.convolve(line, psf), psf, fd.TV(1e-5)).argmax() == 20
    assert fd.deblur(ndimage.convolve(line, psf), fd.PSF(psf), fd.TV(1e-5)).argmax() == 24


@pytest.mark.parametrize(
    "psf", [np.ones((5, 5)), np.eye(9), scenes.gaussian_psf(5), cases.moffat()]
)
def test_an_ordinary_kernel_is_left_alone(psf):
    with warnings.catch_warnings(action="error"):
        found = fd.deblur(np.eye(20) + 5, psf, MODEL)
    exact = fd.PSF(psf, centre=np.array(psf.shape) // 2, background=0)
    np.testing.assert_array_equal(found, fd.deblur(np.eye(20) + 5, exact, MODEL))


@pytest.mark.parametrize("factor", [2.5, 0.8])
def test_another_spacing_is_resampled(stack, factor):
    other = spot([2 * int(7 * factor) + 1] * 3, np.multiply((2, 1.5, 1.5), factor))
    psf = fd.PSF(other, np.divide((0.3, 0.1, 0.1), factor))
    assert_as_good(fd.deblur(stack[0], psf, MODEL, spacing=(0.3, 0.1, 0.1)), stack)


def test_the_computed_focus_is_the_airy_pattern():
    psf = computed.psf(0.3, 500, 1.0, None, None, (0.05, 0.05))
    row = psf[len(psf) // 2, len(psf) // 2 :][:60]
    v = 2 * np.pi * 0.3 / 0.5 * 0.05 * np.arange(60) + 1e-9
    np.testing.assert_allclose(row / row[0], (2 * special.j1(v) / v) ** 2, atol=0.015)


def test_the_computed_volume_is_the_scalar_one_at_a_low_aperture():
    ours = computed.psf(0.5, 530, 1.33, None, None, (1.0, 0.1, 0.1))
    middle = tuple(
        slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(ours.shape, (6, 20, 20), strict=True)
    )
    theirs = cases.pupil_psf((13, 41, 41), 0.5, spacing=(1.0, 0.1, 0.1))
    np.testing.assert_allclose(ours[middle] / ours.max(), theirs / theirs.max(), atol=0.04)
    confocal = computed.psf(0.5, 530, 1.33, 1.0, None, (1.0, 0.1, 0.1)).sum((1, 2))
    assert confocal[len(confocal) // 2 + 6] < 0.15 * confocal.max()


@pytest.mark.parametrize(
    ("make", "options", "words"),
    [
        (lambda: fd.Microscope(1.4, 520, 1.33), {}, "below the immersion"),
        (lambda: fd.Microscope(1.2, 0.52, 1.33), {}, "nanometres"),
        (lambda: fd.Microscope(1.2, 520, 1.33), {}, "spacing in micrometres"),
        (lambda: fd.Microscope(1.2, 520, 1.33), {"spacing": (200, 80, 80)}, "in micrometres"),
        (lambda: fd.Microscope(1.2, (460, 520), 1.33), {"spacing": (1, 1, 1)}, "1 channel"),
        (lambda: fd.PSF(PSF, (1, 1, 1)), {}, "image's spacing too"),
        (lambda: fd.PSF(PSF, (200, 80, 80)), {"spacing": (0.2, 0.08, 0.08)}, "one unit"),
        (lambda: fd.PSF(PSF, centre=(99, 0, 0)), {}, "outside"),
        (lambda: fd.PSF(PSF, background=1), {}, "no light"),
        (lambda: PSF[7], {}, "2 axes"),
    ],
)
def test_a_psf_that_cannot_be_right_is_refused(stack, make, options, words):
    with pytest.raises(ValueError, match=words):
        fd.deblur(stack[0], make(), MODEL, **options)


def test_the_command_computes_each_channels_psf_from_the_file(command, stack):
    counts = np.stack([stack[0], stack[0][::-1]])
    sizes = {"PhysicalSizeZ": 300, "PhysicalSizeY": 90, "PhysicalSizeX": 90}
    sizes |= {f"{name}Unit": "nm" for name in sizes}
    channels = {"EmissionWavelength": [460, 620], "EmissionWavelengthUnit": ["nm", "nm"]}
    tifffile.imwrite("a.ome.tif", counts, metadata={"axes": "CZYX", "Channel": channels} | sizes)
    words = "deblur", "a.ome.tif", "-o", "b.ome.tif", "-m", "rl", "--iterations", 3
    code, _, error = command(*words)
    assert code == 1
    assert "--aperture and --index" in error
    assert command(*words, "--aperture", 1.3, "--index", 1.5, "--pinhole", 1)[0] == 0
    optics, options = fd.Microscope(1.3, (460, 620), 1.5, 1), {"spacing": (0.3, 0.09, 0.09)}
    wanted = fd.deblur(counts, optics, fd.RichardsonLucy(3), channel_axis=0, **options)
    np.testing.assert_allclose(tifffile.imread("b.ome.tif"), wanted, rtol=1e-4)


def test_the_command_resamples_a_psf_by_its_file(command, stack):
    for name, values, size in (("a", stack[0], 0.1), ("p", spot([29] * 3, (4, 3, 3)), 0.05)):
        metadata = {"axes": "ZYX", "spacing": 3 * size, "unit": "um"}
        tifffile.imwrite(
            f"{name}.tif",
            np.float32(values),
            imagej=True,
            resolution=[1 / size] * 2,
            metadata=metadata,
        )
    code, _, error = command(
        "deblur", "a.tif", "--psf", "p.tif", "-o", "b.tif", "--settled", MODEL.to_json()
    )
    assert code == 0, error
    assert_as_good(tifffile.imread("b.tif"), stack)


def test_the_command_streams_and_resumes_only_with_the_same_psf(command, monkeypatch):
    psf = cases.moffat(9)
    counts = cases.exposure(cases.organelles((408, 408), 4), psf, 300)[0]
    np.save("a.npy", counts), np.save("p.npy", psf), np.save("q.npy", psf**2)
    words = "deblur", "a.npy", "-o", "b.npy", "-m", "rl", "--memory", "2MB", "--threads", 1
    solve, solved = Work.solve, []

    def counted(self, number, *more):
        if len(solved) == 3 and is_cut:
            raise KeyboardInterrupt
        solved.append(number)
        return solve(self, number, *more)

    monkeypatch.setattr(Work, "solve", counted)
    is_cut = True
    assert command(*words, "--psf", "p.npy")[0] == 130
    is_cut = False
    assert "other values of the PSF" in command(*words, "--psf", "q.npy", "--resume")[2]
    code, record, error = command(*words, "--psf", "p.npy", "--resume", "--json")
    assert code == 0, error
    assert solved.count(0) == 1
    assert json.loads(record)["model"] == "rl"
    whole = fd.deblur(counts, psf, fd.model_from_json(record))
    assert scenes.mse(np.load("b.npy"), whole) < 1e-4 * whole.var()


@needs_data
def test_a_microscopes_file_states_its_optics():
    optics = fd.io.read(scenes.DATA / "formats/microscopes/cluster.nd2").optics
    assert (optics["aperture"], optics["index"], optics["wavelength"]) == (0.95, 1, (525, 700))
    with pytest.raises(ValueError, match="pinhole is unknown"):
        fd.Microscope(**optics)
