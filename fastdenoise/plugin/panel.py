"""Builds the dock widget, and keeps it in step with the viewer."""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any

import napari
from napari.utils.notifications import show_error
from qtpy import QtWidgets as Widgets
from qtpy.QtCore import Qt, QTimer
from superqt import QCollapsible

import fastdenoise as fd
from fastdenoise.plugin import controls, snippets, view
from fastdenoise.plugin.background import Background
from fastdenoise.plugin.source import NO_STRIPES, STRIPES, Layer, axes_in_file, guessed_roles
from fastdenoise.plugin.work import Cancelled, Preview, Work

# The slider has this many steps to either side, and this many of them double the strength.
STEPS, DOUBLING = 20, 10
# napari knows what is visible only once it has drawn, so the panel looks this often.
REFRESH_MILLISECONDS = 50
FIRST_USE = "Measuring the noise. The first use ever also compiles, for some seconds."

TIPS = {
    "layers": "The image layer to denoise. It is never changed.",
    "models": "auto measures the noise and chooses. fast does the same with a smaller network.",
    "strength": "Scales the automatic choice. Less keeps more detail, and more noise.",
    "stripes": "Removes stripes that run that way, before the noise.",
    "live": "Shows the result for the part of the slice that is in view.",
    "removed": "Shows the input less the result. Structure there is structure that you lose.",
    "error": "Adds a layer with the expected error of each pixel of the preview.",
    "again": "Measures the noise anew, as after you have changed the pixels.",
    "run": "Denoises the whole layer in the background, and shows the result in its place.",
    "cancel": "Ends the run at its next tile.",
    "as_python": "Copies a script that gives the same result from the layer's file.",
    "as_command": "Copies a command that gives the same result from the layer's file.",
}


class Panel(Widgets.QWidget):
    """Lets the user choose a layer and a model, preview the result, and denoise the layer."""

    def __init__(self, napari_viewer: "napari.viewer.Viewer") -> None:
        super().__init__()
        # napari hands plugins a proxy, which wraps each layer anew.
        self.viewer = viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.overlay, self._background = view.Overlay(viewer), Background()
        self.layer: Any = None
        self.work: Work | None = None
        self.last: Preview | None = None
        self._listed: list[tuple[Any, str]] = []
        self._sizes: list[float] = []
        self._basis: Any = None
        self._asked: Any = None
        self._previewing = False
        self._running: tuple[Any, threading.Event] | None = None
        self._build()
        self._connect()
        self.parameters.show_for("auto")
        self._refresh()

    def _build(self) -> None:
        self.layers, self.models = Widgets.QComboBox(), Widgets.QComboBox()
        self.layers.setSizeAdjustPolicy(
            self.layers.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        self.models.addItems(controls.MODEL_NAMES)
        self.strength = Widgets.QSlider(Qt.Orientation.Horizontal, minimum=-STEPS, maximum=STEPS)
        self.stripes = Widgets.QComboBox()
        self.stripes.addItems([NO_STRIPES, *STRIPES])
        self.amount, self.noise, self.doubts, self.status = (
            controls.plain_label() for _ in range(4)
        )
        self.doubts.setStyleSheet("color: darkorange")
        self.live = Widgets.QCheckBox("Preview", checked=True)
        self.removed = Widgets.QCheckBox("Show the removed noise")
        self.parameters, self.axes = controls.Parameters(), controls.Axes()
        names = "Measure again", "Run", "Cancel", "Copy as Python", "Copy as command"
        self.again, self.run, self.cancel, self.as_python, self.as_command = map(
            Widgets.QPushButton, names
        )
        self.error = Widgets.QPushButton("Add the error map of this view")
        self.progress = Widgets.QProgressBar(visible=False)
        form = Widgets.QFormLayout(self)
        for label, row in (
            ("Layer", self.layers),
            ("Model", self.models),
            ("Stripes", self.stripes),
            ("Strength", self.strength),
        ):
            form.addRow(label, row)
        form.addRow("", self.amount)
        for row in self.noise, self.doubts, self.live, self.removed, self.error:
            form.addRow(row)
        for title, content in ("Axes", self.axes), ("Other parameters", self.parameters):
            form.addRow(fold := QCollapsible(title))
            fold.addWidget(content)
        for group in (self.again,), (self.run, self.cancel), (self.as_python, self.as_command):
            form.addRow(line := Widgets.QHBoxLayout())
            for button in group:
                line.addWidget(button)
        for row in self.progress, self.status:
            form.addRow(row)
        for words in self.noise, self.doubts, self.status:
            words.setWordWrap(True)
        for name, tip in TIPS.items():
            getattr(self, name).setToolTip(tip)

    def _connect(self) -> None:
        for box in self.layers, self.stripes:
            box.currentIndexChanged.connect(self._refresh)
        self.models.currentTextChanged.connect(self.parameters.show_for)
        for signal in self.models.currentTextChanged, self.parameters.changed, self.again.clicked:
            signal.connect(self._start_over)
        for signal in self.strength.valueChanged, self.live.toggled, self.axes.changed:
            signal.connect(self._refresh)
        self.removed.toggled.connect(self._show)
        self.error.clicked.connect(self._add_error_map)
        self.run.clicked.connect(self._run)
        self.cancel.clicked.connect(self._cancel)
        self.as_python.clicked.connect(lambda: self._copy(snippets.python))
        self.as_command.clicked.connect(lambda: self._copy(snippets.command))
        self.destroyed.connect(lambda *_, background=self._background: background.close())
        self._timer = QTimer(self, interval=REFRESH_MILLISECONDS)
        self._timer.timeout.connect(self._refresh)

    def showEvent(self, _event: Any) -> None:
        self._timer.start()

    def hideEvent(self, event: Any) -> None:
        """Remove the preview when the panel is closed, but not when the window is minimised."""
        if not event.spontaneous():
            self._timer.stop()
            self._asked = None
            self.overlay.remove()

    @property
    def factor(self) -> float:
        return float(2 ** (self.strength.value() / DOUBLING))

    def _list_layers(self) -> Any:
        """Update the list of image layers, and return the chosen one."""
        images = (one for one in self.viewer.layers if isinstance(one, napari.layers.Image))
        listed = [(one, one.name) for one in images if one is not self.overlay.layer]
        if listed != self._listed:
            self._listed, each = listed, [layer for layer, _ in listed]
            wanted = (
                one for one in (self.layer, self.viewer.layers.selection.active) if one in each
            )
            self.layers.blockSignals(True)
            self.layers.clear()
            self.layers.addItems([name for _, name in listed])
            self.layers.setCurrentIndex(next(map(each.index, wanted), 0))
            self.layers.blockSignals(False)
        return listed[self.layers.currentIndex()][0] if listed else None

    def _start_over(self, *_: Any) -> None:
        self._basis = None
        self._refresh()

    def _follow(self, layer: Any) -> None:
        """Make `work` fit the layer, its axes and the model."""
        if layer is not self.layer or (layer is not None and layer.ndim != len(self.axes.roles())):
            self.overlay.remove()
            self.layer = layer
            shape = () if layer is None else tuple(map(int, layer.level_shapes[0]))
            labels = zip(
                layer.axis_labels if shape else (),
                self.viewer.dims.axis_labels[-len(shape) :],
                strict=False,
            )
            names = [own if own.isalpha() else shared for own, shared in labels]
            letters, spacing = axes_in_file(layer and layer.source.path, shape)
            known = all(axis in spacing for axis in letters if axis in "ZYX")
            self._sizes = [spacing.get(axis, 1.0) for axis in letters] if known else []
            self.axes.show_for(shape, guessed_roles(shape, names, letters))
        choices = self.axes.roles(), self.stripes.currentText()
        basis = layer and (id(layer), id(layer.data), tuple(layer.scale), choices)
        if basis != self._basis or (layer is None and self.work):
            self._basis, self.work, self.last, self._asked = basis, None, None, None
            self.noise.clear(), self.doubts.clear()
            try:
                self.work = layer and Work(
                    Layer.of(layer, *choices, self._sizes), self.parameters.model()
                )
            except (ValueError, TypeError) as error:
                show_error(f"fastdenoise: {error}")

    def _refresh(self, *_: Any) -> None:
        """Bring everything up to date with the viewer and the controls."""
        if self.overlay.was_deleted:
            self.overlay.remove()
            self.live.setChecked(False)
        if self._running and self._running[0] not in self.viewer.layers:
            self._cancel()
        self._follow(self._list_layers())
        self.amount.setText(f"{self.factor:.2f} times the automatic choice")
        for button in self.again, self.as_python, self.as_command:
            button.setEnabled(bool(self.work))
        self.run.setEnabled(bool(self.work) and not self._running)
        self.error.setEnabled(bool(self.work and self.last))
        self.cancel.setEnabled(bool(self._running))
        shown = self.work and self.live.isChecked() and self._timer.isActive()
        if not (work := self.work) or not (
            shown := shown and view.visible(self.viewer, self.layer)
        ):
            self._asked = None
            self.overlay.remove()
        elif (asked := (work, *shown, self.factor)) != self._asked and not self._previewing:
            self._asked, self._previewing = asked, True
            # napari does not follow the view for a hidden layer.
            self.layer.visible = True
            self.status.setText(self.status.text() if self.last else FIRST_USE)
            job = functools.partial(work.preview, shown[0], shown[1], self.factor)
            self._background.start(job, self._previewed)

    def _previewed(self, preview: Preview | None) -> None:
        self._previewing = False
        self.status.setText("" if self.status.text() == FIRST_USE else self.status.text())
        if preview and self._asked and self._asked[0] is self.work:
            self.last = preview
            found = preview.noise and dataclasses.replace(preview.noise, doubts=())
            self.noise.setText(f"Found {found or 'nothing to measure'}.\nModel: {preview.model}")
            doubts = preview.noise.doubts if preview.noise else ()
            self.doubts.setText("\n".join(f"In doubt: {text}." for text in doubts))
            self._show()
        elif not preview:
            self.overlay.remove()
        self._refresh()

    def _show(self, *_: Any) -> None:
        if self.work and self.last and self._asked and self.layer in self.viewer.layers:
            self.overlay.show(self.layer, self.work.source, self.last, self.removed.isChecked())

    def _add_error_map(self) -> None:
        """Compute the last preview's expected error in the background, and add it as a layer."""
        if not (self.work and self.last):
            return
        work, preview, layer = self.work, self.last, self.layer

        def add(error: Any) -> None:
            self.status.setText("")
            if error is not None and layer in self.viewer.layers:
                self.overlay.add_error_map(layer, work.source, preview, error)

        self.status.setText("Estimating the error.")
        self._background.start(lambda: work.error_map(preview), add)

    def _place(self) -> tuple[int, tuple[slice, ...]]:
        """Return where to measure a lazy layer: in view, or else in its middle."""
        sizes = enumerate(map(int, self.layer.level_shapes[0]), -self.layer.ndim)
        reaches = ((size // 2, min(size, 512) // 2 if axis >= -2 else 0) for axis, size in sizes)
        middle = tuple(slice(centre - reach, centre + max(reach, 1)) for centre, reach in reaches)
        return view.visible(self.viewer, self.layer) or (0, middle)

    def _copy(self, write: Callable[[Layer, Any], str]) -> None:
        """Put what `write` makes of the layer and its model on the clipboard."""
        if work := self.work:
            place, factor = self._place(), self.factor
            source = Layer.of(self.layer, work.source.roles, work.source.stripes, self._sizes)

            def copy(text: str | None) -> None:
                if text:
                    Widgets.QApplication.clipboard().setText(text)
                    self.status.setText(
                        "Copied." if source.path else "Copied. Save the layer as a TIFF."
                    )

            self._background.start(lambda: write(source, work.model(0, *place, factor)), copy)

    def _run(self) -> None:
        """Denoise the whole layer in the background, and add the result as a layer."""
        if not (work := self.work) or self._running:
            return
        self._running = layer, stop = self.layer, threading.Event()
        place, factor, background = self._place(), self.factor, self._background

        def tell(share: float) -> None:
            if stop.is_set():
                raise Cancelled
            background.later(lambda: self.progress.setValue(round(100 * share)))

        def add(done: tuple[list[Any], fd.Model] | None) -> None:
            self._running, wanted = None, not stop.is_set() and layer in self.viewer.layers
            self.progress.hide()
            self.status.setText("Cancelled." if not wanted else "Done." if done else "It failed.")
            if done and wanted:
                self.live.setChecked(False)
                # A layer that is made visible is sliced at once, on this thread.
                result = self.viewer.add_image(
                    done[0] if layer.multiscale else done[0][0], name=f"{layer.name} denoised",
                    multiscale=layer.multiscale, visible=False, **view.like(layer),
                    metadata={"fastdenoise": {"model": done[1], "options": work.source.options()}},
                )  # fmt: skip
                if work.source.is_lazy:
                    view.slice_in_the_background(self.viewer, result)
                self.overlay.results[result], place = layer, self.viewer.layers.index(layer) + 1
                self.viewer.layers.move(len(self.viewer.layers) - 1, place)
                # Blended with its source, it would saturate.
                for one in self.viewer.layers:
                    if layer in (one, self.overlay.results.get(one)):
                        one.visible = one is result
            self._refresh()

        self.progress.setValue(0), self.progress.show()
        self.status.setText("Denoising." if self.last else FIRST_USE)
        background.start(lambda: work.run(*place, factor, tell), add)
        self._refresh()

    def _cancel(self) -> None:
        if self._running:
            self._running[1].set()
