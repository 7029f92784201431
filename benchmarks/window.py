"""Drives the plugin in a real napari window, for its tests and benchmarks."""

import contextlib
import os
import sys
import time

HAS_DISPLAY = sys.platform != "linux" or bool({"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ))


def until(condition, seconds=120):
    """Let the window work until `condition()` holds."""
    from qtpy.QtCore import QEvent
    from qtpy.QtWidgets import QApplication

    end = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > end:
            raise TimeoutError("the window did not get there")
        QApplication.processEvents()
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        time.sleep(0.001)


def settle(panel):
    """Until the preview shows the view and the controls as they are."""
    from fastdenoise.plugin import view

    panel.viewer.screenshot(flash=False)

    def current():
        wanted = view.visible(panel.viewer, panel.layer) if panel.layer is not None else None
        return panel.last and not panel._previewing and panel.last[:2] == wanted

    until(current)
    return panel.last


@contextlib.contextmanager
def opened(size=(1100, 760)):
    """The panel, as the Plugins menu opens it."""
    import napari

    viewer = napari.Viewer()
    try:
        viewer.window.resize(*size)
        yield viewer.window.add_plugin_dock_widget("fastdenoise")[1]
    finally:
        with contextlib.suppress(RuntimeError, AttributeError):
            viewer.close()
