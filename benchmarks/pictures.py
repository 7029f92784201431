"""`xvfb-run python -m benchmarks.pictures` redraws the manual's pictures, in `docs/images`."""

import contextlib
import re
import tempfile
import time

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from scipy import signal
from skimage import data
from skimage.transform import iradon

import fastdenoise as fd

from . import chart, deconvolution, exposures, scenes, window
from .release import ROOT

FOLDER = ROOT / "docs" / "images"


def before_and_after():
    """The sky's own noise, with the faint end stretched alike on both sides."""
    sky = data.hubble_deep_field().mean(2, np.float32)
    halves = [one[400:640, 330:570] for one in (sky, fd.denoise(sky))]
    sheet = np.hstack([halves[0], np.full((240, 3), 255), halves[1]])
    octets = np.uint8(np.clip(sheet / 80, 0, 1) * 255)
    Image.fromarray(octets.repeat(2, 0).repeat(2, 1)).save(FOLDER / "before-after.png")


def _names_in(page):
    """Run a page's own code, and return its variables."""
    text, names = (ROOT / "docs" / page).read_text("utf-8"), {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("".join(re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)), names)
    return names


def trust():
    names = _names_in("trust.md")
    each = [(one - 10) / 80 for one in (names["light"], names["image"], names["result"].image)]
    each = [np.pad(one, 2, constant_values=1) for one in (*each, names["error"] / 4)]
    octets = np.uint8(np.hstack(each).clip(0, 1) * 255)
    Image.fromarray(octets).save(FOLDER / "trust-map.jpg", quality=88)
    names["report"].plot().savefig(FOLDER / "trust-kept.png", dpi=75)


def tutorial():
    names = _names_in("tutorial.md")
    names["removed"] += 128
    for name, panels in {
        "result": "noisy denoised removed",
        "weights": "weak right strong",
    }.items():
        each = [np.pad(names[one], 2, constant_values=255) for one in panels.split()]
        Image.fromarray(np.uint8(np.hstack(each).clip(0, 255))).save(
            FOLDER / f"tutorial-{name}.png"
        )


def _curves(axes, raw, result, truth, **labels):
    axes.plot(raw, "0.75", label="input", linewidth=1)
    axes.plot(truth, "k", label="truth", linewidth=1)
    axes.plot(result, "tab:orange", label="as a series", linewidth=1)
    axes.set(**labels)


def series():
    """Draw cells that fire at three photons a pixel, and spectra of a few counts a pixel."""
    rng, (y, x) = np.random.default_rng(0), np.indices((96, 96))
    places = rng.uniform(8, 88, (24, 2))
    cells = np.exp(-((y - places[:, :1, None]) ** 2 + (x - places[:, 1:, None]) ** 2) / 14)
    traces = signal.lfilter([1], [1, -0.88], 4 * (rng.random((200, 24)) < 0.02), axis=0) + 0.8
    movie = rng.poisson(clean := 2 + np.tensordot(traces, cells, 1)).astype("f4")
    each = {"Input": movie, "Each frame alone": fd.denoise(movie, batch_axes=0)}
    each["As a series"] = joined = fd.denoise(movie, series_axis=0)
    figure = Figure((9, 8), layout="constrained")
    grid = figure.subplot_mosaic("abc;ddd;eee;fff", height_ratios=(2, 1, 1, 1))
    for name, (title, frames) in zip("abc", each.items(), strict=True):
        grid[name].imshow(frames[100], "gray", vmin=1, vmax=6)
        grid[name].set(title=title, xticks=[], yticks=[])
    pixel = (one[:, *places[3].astype(int)] for one in (movie, joined, clean))
    _curves(grid["d"], *pixel, xlabel="frame", ylabel="one pixel")
    cell = (one[:, cells[3] > 0.4].mean(1) for one in (movie, joined, clean))
    _curves(grid["e"], *cell, xlabel="frame", ylabel="its cell's mean")
    lines = np.exp(-(((np.arange(200) - np.array([[40], [95], [150]])) / 3) ** 2))
    grain = np.hypot(y - 30, x - 60) < 5
    maps = np.array([0.5 * (x < 50), 0.3 * (x >= 50), 0.4 * grain])
    cube = rng.poisson(clean := 0.02 + np.tensordot(lines.T, maps, 1))
    spectra = (one[:, grain].sum(1) for one in (cube, fd.denoise(cube, series_axis=0), clean))
    _curves(grid["f"], *spectra, xlabel="channel", ylabel="counts in a grain")
    grid["f"].legend(ncols=3, loc="upper left")
    figure.savefig(FOLDER / "series.png", dpi=75)


def rings():
    sinogram, halves = np.asarray(fd.io.read(scenes.DATA / "stripes/neutron_sinogram.tif")), []
    for one in (sinogram, fd.destripe(sinogram, 0)):
        # The axis of rotation is at column 245.
        density = -np.log(one.clip(1000) / one[:, :30].mean())[:, : 2 * 245]
        halves.append(iradon(density.T, np.linspace(0, 360, len(density)))[60:420, 65:425])
    octets = np.uint8(np.clip(np.hstack(halves) / 0.012 + 0.15, 0, 1) * 255)
    Image.fromarray(octets).save(FOLDER / "rings.jpg", quality=88)


def own_data():
    """Draw the four recipes that need more than the default."""

    def save(name, panels, low, high):
        each = [np.pad((one - low) / (high - low), 2, constant_values=1) for one in panels]
        octets = np.uint8(np.hstack(each).clip(0, 1) * 255)
        Image.fromarray(octets).save(FOLDER / f"{name}.jpg", quality=85)

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        halves, (noisy,) = exposures.half_maps(0)[1], exposures.half_maps(1, 1)[1]
        results = fd.denoise(noisy, noise=fd.estimate_noise(halves[0], repeat=halves[1]))
        each = noisy, results, fd.denoise(noisy, fd.fit(*halves, "a.npz", seconds=40))
        save("half-maps", [np.kron(one[24], np.ones((2, 2))) for one in each], -0.8, 1.3)
        crystals = [exposures.lattice(seed)[1][0] for seed in range(5)]
        model = fd.fit(crystals[1:], path="b.npz", seconds=40)
        save("crystal", [crystals[0], *(fd.denoise(crystals[0], m) for m in ("auto", model))], 1, 9)
    (sky,) = exposures.sky(0)[1]
    save("sky", [sky, fd.denoise(sky, sigma=1), fd.denoise(sky)], 196, 207)
    rng, (y, x) = np.random.default_rng(0), np.indices((192, 192))
    waves = np.exp(1j * (x / 14 + 16 * np.exp(-((y - 96) ** 2 + (x - 80) ** 2) / 3000)))
    phase = np.angle(waves + rng.normal(0, 0.5, (192, 192, 2)) @ [1, 1j])
    each = phase, fd.denoise(phase), np.angle(fd.denoise(np.exp(1j * phase)))
    save("phase", each, -np.pi, np.pi)


def bead():
    """A hollow bead from the side and from above, as recorded and deconvolved."""
    stack, psf = deconvolution.bead()
    figure = Figure((6.4, 6.4), layout="constrained")
    each = {"recorded": stack, "deblurred": fd.deblur(stack, psf)}
    for column, (name, volume) in zip(figure.subplots(2, 2).T, each.items(), strict=True):
        views = {"From the side": volume[:, 31], "From above": volume[27]}
        for panel, (title, view) in zip(column, views.items(), strict=True):
            panel.imshow(view, "magma", vmin=200)
            panel.set(title=f"{title}, {name}", xticks=[], yticks=[])
    figure.savefig(FOLDER / "bead.jpg", dpi=90)


def plugin():
    cell = data.immunohistochemistry()[..., 2]
    counts = np.random.default_rng(0).poisson((255 - cell) / 12).astype(np.uint16)
    with window.opened((1200, 720)) as panel:
        panel.viewer.add_image(counts, name="tissue", colormap="magma", contrast_limits=(0, 22))
        window.settle(panel)
        # Qt lays out the new text a moment later.
        later = time.monotonic() + 1
        window.until(lambda: time.monotonic() > later)
        shot = panel.viewer.screenshot(canvas_only=False, flash=False)
    Image.fromarray(shot[..., :3]).save(FOLDER / "plugin.jpg", quality=85)


if __name__ == "__main__":
    before_and_after()
    tutorial()
    trust()
    series()
    rings()
    own_data()
    bead()
    plugin()
    chart.draw(FOLDER / "quality.png")
