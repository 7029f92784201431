"""The plugin in a real napari window."""

import os
import shlex
import threading

import dask
import dask.array as da
import numpy as np
import pytest
import tifffile

import fastdenoise as fd
from benchmarks import scenes, window
from benchmarks.window import settle, until
from fastdenoise.plugin import work
from tests.conftest import slow

pytestmark = pytest.mark.skipif(
    not (window.HAS_DISPLAY or os.environ.get("FASTDENOISE_NEEDS_DISPLAY")),
    reason="napari needs a display; run under xvfb-run",
)
SIGMA = 0.1
PLANE = scenes.gaussian(scenes.tiled(768), SIGMA)
STACK = scenes.gaussian(np.array([scenes.photo()[k : k + 150, 180:380] for k in range(12)]), SIGMA)


@pytest.fixture(scope="module")
def _panel(tmp_path_factory):
    # napari would write its settings into the user's own.
    os.environ.setdefault("NAPARI_CONFIG", str(tmp_path_factory.mktemp("napari") / "settings.yaml"))
    with window.opened() as panel:
        yield panel


@pytest.fixture
def panel(_panel):
    from napari.utils.notifications import notification_manager

    notification_manager.records.clear()
    yield _panel
    _panel.viewer.layers.clear()
    until(lambda: _panel.layer is None and not (_panel._previewing or _panel._running))
    _panel.models.setCurrentText("auto"), _panel.strength.setValue(0)
    _panel.stripes.setCurrentText("none")
    _panel.viewer._layer_slicer._force_sync = True
    _panel.live.setChecked(True), _panel.removed.setChecked(False)
    assert not errors()


def errors():
    from napari.utils.notifications import notification_manager

    records, notification_manager.records = notification_manager.records, []
    return [one.message for one in records if one.severity == "error"]


def camera_of(viewer):
    return getattr(viewer, "scene", viewer).camera


def run(panel):
    count = sum(one is not panel.overlay.layer for one in panel.viewer.layers)
    panel.run.click()
    until(lambda: not panel._running)
    assert len(panel.viewer.layers) == count + 1, errors()
    return panel.viewer.layers[panel.viewer.layers.index(panel.layer) + 1]


@pytest.mark.parametrize("model", ["auto", slow("tv"), slow("tl1")])
def test_the_preview_follows_the_view_and_shows_what_the_run_gives(panel, model):
    data = PLANE.copy()
    look = {"scale": (2, 2), "translate": (30, -7), "colormap": "green", "contrast_limits": (0, 2)}
    layer = panel.viewer.add_image(data, **look)
    panel.models.setCurrentText(model)
    assert settle(panel).model == fd.solve(PLANE, model).model
    assert "white noise, sigma 0.1" in panel.noise.text()
    camera = camera_of(panel.viewer)
    camera.zoom, camera.center = 1.5, (700, 900)
    panel.strength.setValue(5)
    until(lambda: settle(panel).after.shape[0] < 400)
    preview, shown = panel.last, panel.overlay.layer
    corner = [part.start for part in preview.region]
    assert shown.data_to_world((0, 0)) == pytest.approx(layer.data_to_world(corner))
    assert preview.model.weight == pytest.approx(fd.solve(PLANE, model).model.weight * 2**0.5)
    result = run(panel)
    assert scenes.mse(shown.data, result.data[preview.region]) ** 0.5 < 0.02 * SIGMA
    assert result.metadata["fastdenoise"]["model"] == preview.model
    for name in "scale", "translate", "contrast_limits":
        np.testing.assert_array_equal(getattr(result, name), look[name])
    assert result.colormap.name == "green"
    np.testing.assert_array_equal(data, PLANE)


def test_the_screen_shows_less_noise_or_only_the_noise(panel):
    def grain():
        pixels = panel.viewer.screenshot(flash=False)[150:300, 250:400, 0].astype(float)
        return np.diff(pixels).std()

    panel.live.setChecked(False)
    panel.viewer.add_image(PLANE[256:512, 256:512], contrast_limits=(0, 1))
    until(lambda: panel.work)
    before = grain()
    panel.live.setChecked(True)
    preview = settle(panel)
    assert grain() < before / 2
    panel.removed.setChecked(True)
    removed = preview.before - preview.after
    assert np.corrcoef(panel.overlay.layer.data.ravel(), removed.ravel())[0, 1] > 0.99


@pytest.mark.parametrize(
    ("role", "options"),
    [
        ("space", {"spacing": (2, 1, 1)}),
        slow("time", {"batch_axes": 0}),
        slow("series", {"series_axis": 0}),
        slow("channel", {"channel_axis": 0}),
    ],
)
def test_a_stack_is_what_the_user_says_it_is(panel, role, options):
    panel.viewer.add_image(STACK, scale=(2, 1, 1))
    settle(panel)
    panel.axes.editors[0].setCurrentText(role)
    panel.viewer.dims.set_current_step(0, 8)
    preview, expected = settle(panel), fd.denoise(STACK, **options)
    assert preview.region[0] == slice(8, 9)
    np.testing.assert_allclose(preview.after, expected[preview.region], atol=0.05 * SIGMA)
    np.testing.assert_allclose(run(panel).data, expected, atol=1e-3)


@pytest.mark.parametrize("lazy", [False, slow(True)])
def test_rgba_keeps_its_type_and_alpha(panel, lazy):
    rgb = (255 * scenes.gaussian(scenes.photo("chelsea")[:200, :260], 0.08).clip(0, 1)).astype("u1")
    rgba = np.dstack([rgb, rgb[::-1, :, 0]])
    panel.viewer.add_image(da.from_array(rgba, 100) if lazy else rgba)
    model = settle(panel).model
    panel.removed.toggle(), panel.removed.toggle()
    result = np.asarray(run(panel).data)
    np.testing.assert_array_equal(result[..., 3], rgba[..., 3])
    np.testing.assert_allclose(result[..., :3], fd.denoise(rgb, model).clip(0, 255), atol=0.6)


@pytest.mark.slow
def test_a_lazy_pyramid_is_read_only_where_it_is_shown_and_stays_lazy(panel):
    read = []

    def tile(block, block_id):
        read.append(block_id)
        return scenes.gaussian(scenes.photo(), SIGMA, block_id)

    top = da.zeros((16384, 16384), chunks=512).map_blocks(
        tile, dtype="f4", meta=np.empty((0, 0), "f4")
    )
    low = da.from_array(scenes.gaussian(scenes.photo(), SIGMA))
    layer = panel.viewer.add_image([top, low], contrast_limits=(0, 1), cache=False)
    assert (settle(panel).level, read) == (1, [])
    camera_of(panel.viewer).zoom = 2
    until(lambda: settle(panel).level == 0)
    for part, places in zip(panel.last.region, np.transpose(read), strict=True):
        assert (part.start - 80) // 512 <= places.min() <= places.max() <= (part.stop + 80) // 512
    assert len(set(read)) < 20, panel.last.region
    preview, result = panel.last, run(panel)
    assert result.multiscale == layer.multiscale
    assert isinstance(result.data[0], da.Array)
    assert len(set(read)) < 100
    np.testing.assert_allclose(result.data[0][preview.region], preview.after, atol=0.05 * SIGMA)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["-a; touch 'b' $(c)\n<b>", 'x"); import os #'])
def test_copied_lines_repeat_the_result_and_the_name_stays_text(panel, command, name):
    from qtpy.QtWidgets import QApplication

    panel.viewer.add_image(STACK, name=name, scale=(2, 1, 1))
    settle(panel)
    panel.strength.setValue(-3)
    expected, clipboard = run(panel).data, QApplication.clipboard()
    tifffile.imwrite(f"{name}.tif", STACK)
    for button in panel.as_python, panel.as_command:
        clipboard.setText(""), button.click(), until(clipboard.text)
        if button is panel.as_python:
            exec(clipboard.text(), {})
        else:
            assert command(*shlex.split(clipboard.text())[1:], "--overwrite")[0] == 0
        np.testing.assert_allclose(tifffile.imread(f"denoised-{name}.tif"), expected, atol=1e-3)
        os.remove(f"denoised-{name}.tif")  # noqa: PTH107


@pytest.fixture
def held(monkeypatch):
    """A run waits at its first tile until the second of these is set."""
    reached, released, store = threading.Event(), threading.Event(), work._Counting.__setitem__

    def waiting(*args):
        reached.set(), released.wait(60)
        store(*args)

    monkeypatch.setattr(work._Counting, "__setitem__", waiting)
    yield reached, released
    released.set()


@pytest.mark.parametrize("ending", ["cancel", slow("delete")])
def test_a_run_can_be_ended(panel, held, ending):
    layer = panel.viewer.add_image(PLANE)
    settle(panel), panel.run.click(), until(held[0].is_set)
    assert panel.progress.isVisible()
    panel.cancel.click() if ending == "cancel" else panel.viewer.layers.remove(layer)
    held[1].set(), until(lambda: not panel._running)
    assert not any("denoised" in one.name for one in panel.viewer.layers)
    assert panel.status.text() == "Cancelled."


def test_errors_are_notifications_and_the_first_use_has_a_message(panel):
    panel.viewer.add_image(PLANE)
    until(lambda: "compiles" in panel.status.text())
    settle(panel), panel.models.setCurrentText("poisson")
    found = []
    until(lambda: found.extend(errors()) or found)
    assert "takes counts" in found[0]
    panel.models.setCurrentText("tl1"), settle(panel)
    panel.parameters.editors["a"].setText("much"), panel.parameters.changed.emit()
    assert ("a must be a number" in errors()[0], panel.run.isEnabled()) == (True, False)


def test_channels_keep_their_look_and_the_preview_lies_above_the_result(panel):
    def colour():
        return panel.viewer.screenshot(flash=False)[250:350, 300:400, :3].mean((0, 1))

    panel.live.setChecked(False)
    look = {"colormap": ["red", "green"], "contrast_limits": (0, 2)}
    red, _ = panel.viewer.add_image(STACK[:2], channel_axis=0, blending="additive", **look)
    until(lambda: panel.work), panel.layers.setCurrentIndex(0)
    before = colour()
    panel.live.setChecked(True), settle(panel)
    assert colour() == pytest.approx(before, abs=2)
    result = run(panel)
    assert (result.blending, result.opacity, red.opacity, red.visible) == ("additive", 1, 1, False)
    assert colour() == pytest.approx(before, abs=2)
    panel.live.setChecked(True), until(lambda: panel.overlay.layer is not None)
    assert panel.viewer.layers.index(panel.overlay.layer) > panel.viewer.layers.index(result)
    assert colour() == pytest.approx(before, abs=2)


def test_the_files_own_axes_count(panel, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, metadata={"axes": "TYX"})
    panel.viewer.open(tmp_path / "a.tif", plugin="napari")
    until(lambda: panel.work)
    assert panel.axes.roles() == ("time", "space", "space")


def test_a_lazy_result_is_never_computed_on_the_windows_thread(panel, monkeypatch):
    from fastdenoise.run.plan import Plan

    callers, solve = [], Plan.solve
    monkeypatch.setattr(
        Plan, "solve", lambda *a: callers.append(threading.current_thread()) or solve(*a)
    )
    panel.viewer.add_image(da.from_array(STACK[0]), contrast_limits=(0, 1))
    settle(panel)
    with dask.config.set(scheduler="synchronous"):
        result = run(panel)
        until(lambda: callers and result.loaded)
    assert threading.main_thread() not in callers


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_stripes_go_first(panel):
    striped = STACK[0] + np.float32(np.random.default_rng(0).normal(0, 0.2, 200))
    panel.viewer.add_image(striped), panel.stripes.setCurrentText("vertical")
    until(lambda: settle(panel).model.name == "destriped")
    np.testing.assert_allclose(run(panel).data, fd.denoise(striped, stripe_axis=0), atol=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_doubts_and_tooltips(panel):
    from qtpy import QtWidgets as Widgets

    panel.viewer.add_image(STACK[0] + 0.06 * np.tile([[1, 0], [0, -1]], (75, 100)))
    settle(panel)
    assert panel.doubts.text().count("In doubt") == len(panel.last.noise.doubts) > 0
    panel.models.setCurrentText("tl1")
    kinds = Widgets.QComboBox, Widgets.QCheckBox, Widgets.QSlider, Widgets.QLineEdit
    controls = [one for kind in kinds for one in panel.findChildren(kind)]
    assert all(one.toolTip() for one in [*controls, panel.run, panel.again, panel.as_command])
    assert "ADMM" in panel.parameters.editors["rho"].toolTip()


def test_deleting_the_preview_switches_it_off(panel):
    panel.viewer.add_image(PLANE)
    settle(panel), panel.viewer.layers.remove(panel.overlay.layer)
    until(lambda: not panel.live.isChecked())
    assert len(panel.viewer.layers) == 1


@pytest.mark.slow
@pytest.mark.usefixtures("_panel")
def test_closing_the_window_in_mid_run_is_safe(held, capfd):
    with window.opened() as other:
        other.viewer.add_image(PLANE)
        settle(other), other.run.click(), until(held[0].is_set)
        background, layers = other._background, other.viewer.layers
    until(lambda: not background._open), held[1].set()
    until(lambda: not any(thread.name == "denoising" for thread in threading.enumerate()))
    assert (len(layers), errors()) == (0, [])
    assert "Traceback" not in capfd.readouterr().err


def test_the_panel_offers_every_model(panel):
    assert tuple(map(panel.models.itemText, range(panel.models.count()))) == fd.models.NAMES


def test_the_error_map_of_the_view_becomes_a_layer(panel):
    layer = panel.viewer.add_image(PLANE, name="cells", scale=(2, 2))
    preview = settle(panel)
    panel.error.click()
    until(lambda: "cells error" in panel.viewer.layers)
    shown = panel.viewer.layers["cells error"]
    np.testing.assert_allclose(shown.data, fd.uncertainty(PLANE)[preview.region], atol=0.02 * SIGMA)
    assert (panel.layer, tuple(shown.scale)) == (layer, (2, 2))
