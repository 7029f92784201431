"""Defines `Assessment`, the report of `assess`."""

import json
import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastdenoise.common import extras
from fastdenoise.common.parameters import check_count, check_number
from fastdenoise.models import Model, records
from fastdenoise.trust.planting import WIDEST, Kept, Planting, Signal

FORMAT = 1
HEIGHTS = 1, 2, 3, 4, 6, 10
# The signals in the table, as (kind, width, frames). A series takes longer, and gets fewer.
IN_IMAGES = ("spot", 1.0, 0), ("spot", 1.5, 0), ("spot", 3.0, 0), ("line", 0.7, 0), ("line", 1.5, 0)
IN_SERIES = ("spot", 1.5, 0), ("line", 0.7, 0), ("transient", 1.5, 1), ("transient", 1.5, 5)
# The summary says from which height on a signal keeps this share of its flux.
ENOUGH = 0.9
# A Gaussian's full width at half its height, in its σ.
FULL_WIDTH = 2.355


def _name(signal: Signal) -> str:
    lasting = f" that last {signal.frames} frame{'s' * (signal.frames > 1)}" * bool(signal.frames)
    return f"{signal.kind.title()}s {FULL_WIDTH * signal.width:.1f} pixels wide{lasting}"


def _percent(share: float) -> str:
    return f"{share:.0%}" if math.isfinite(share) else "-"


class Assessment:
    """Says what a settled `model` keeps of signals that were planted in an image.

    It prints as a summary and a table. A signal's `width` is its Gaussian σ in pixels, and its
    `height` is its peak in σ of the noise. The summary gives full widths at half the height.

    Attributes
    ----------
    model : Model
        With every parameter filled in.
    noise_left, highest_artefact : float
        The RMS and the highest value of what the model makes of noise alone, in σ of that noise.
    """

    def __init__(self, model: Model, planting: Planting) -> None:
        self.model, self._planting, frames = model, planting, planting.patches.frames
        self.noise_left, self.highest_artefact = planting.in_noise()
        self._families = [one for one in (IN_SERIES if frames else IN_IMAGES) if one[2] <= frames]
        self._kept: dict[Signal, list[Kept]] = {}
        # The colours of a photograph are denoised together, and reported so.
        count = planting.result.shape[1] * (planting.patches.color != "rgb")
        self._channels: list[Any] = [*range(count)] if count > 1 else [None]
        self._rows = list(self._measure())

    def _measure(self) -> Iterator[tuple[Any, list[Signal], list[Kept]]]:
        for channel in self._channels:
            for kind, width, frames in self._families:
                signals = [Signal(kind, width, height, frames) for height in HEIGHTS]
                yield channel, signals, [self._of(one, channel) for one in signals]

    def _of(self, signal: Signal, channel: int | None) -> Kept:
        if signal not in self._kept:
            self._kept[signal] = self._planting.kept(signal)
        each = self._kept[signal]
        return Kept(*np.mean(each, 0).tolist()) if channel is None else each[channel]

    def flux_kept(
        self,
        width: float,
        height: float,
        *,
        kind: str = "spot",
        frames: int = 1,
        channel: int | None = None,
    ) -> float:
        """Return the share of a signal's flux that is kept. It need not be in the table.

        Parameters
        ----------
        width : float
            Its Gaussian σ in pixels, from 0.5 to 4.5. Flux is summed out to 3.3 times that.
        height : float
            Its peak, in σ of the noise.
        kind : {"spot", "line", "transient"}, default "spot"
            A transient is a spot in some frames of a series.
        frames : int, default 1
            How long a transient lasts.
        channel : int, optional
            By default it is the mean over the channels.

        Returns
        -------
        float
        """
        width = check_number("width", width, {"least": 0.5, "most": round(WIDEST, 1)})
        height = check_number("height", height, {"above": 0})
        check_count("frames", frames)
        if kind not in (kinds := sorted({one[0] for one in self._families})):
            raise ValueError(f"this image can hold only the kinds {kinds}, not {kind!r}")
        if kind == "transient" and frames > (most := self._planting.patches.frames):
            raise ValueError(f"a transient can last at most {most} frames here, not {frames}")
        return self._of(Signal(kind, width, height, frames * (kind == "transient")), channel).flux

    @staticmethod
    def _sentence(channel: int | None, signals: list[Signal], each: list[Kept]) -> str:
        name = _name(signals[0]) + (f" in channel {channel}" if channel is not None else "")
        poor = [k for k, one in enumerate(each) if not round(one.flux, 2) >= ENOUGH]
        if poor and poor[-1] == len(each) - 1:
            most = _percent(each[-1].flux)
            return f"{name} keep only {most} of their flux at a peak of {HEIGHTS[-1]}σ."
        first = poor[-1] + 1 if poor else 0
        words = f"{name} keep {ENOUGH:.0%} of their flux from a peak of {HEIGHTS[first]}σ on"
        below = f", and {_percent(each[first - 1].flux)} at {HEIGHTS[first - 1]}σ" * bool(first)
        return f"{words}{below}."

    @property
    def summary(self) -> str:
        """Return the findings in a few sentences."""
        lines = [self._sentence(*row) for row in self._rows]
        lines.append(
            f"Of noise alone, {self.noise_left:.0%} is left, and the highest bump in that reaches "
            f"{self.highest_artefact:.1f}σ."
        )
        return "\n".join(lines)

    def _table(self) -> Iterator[str]:
        names = [
            _name(signals[0]) + f", channel {c}" * (c is not None) for c, signals, _ in self._rows
        ]
        side = max(map(len, names))
        for title, field in ("Flux kept", "flux"), ("Peak kept", "peak"), ("Width", "width"):
            yield ""
            yield f"{title + ', at a peak of':{side}}" + "".join(f"{h:>6}σ" for h in HEIGHTS)
            for name, (*_, each) in zip(names, self._rows, strict=True):
                yield f"{name:{side}}" + "".join(f"{_percent(getattr(k, field)):>7}" for k in each)
        error = np.nanmax([one.error for *_, each in self._rows for one in each])
        yield f"\nThe standard error of a flux is at most {100 * error:.0f} percentage points."

    def __str__(self) -> str:
        return "\n".join([f"Model: {self.model}", self.summary, *self._table()])

    __repr__ = __str__

    def to_json(self) -> str:
        """Return the report as JSON. `model_from_json` reads the model from it."""
        rows = [
            signal._asdict()
            | {"channel": channel}
            | {
                key: value if math.isfinite(value) else None
                for key, value in zip(
                    ("flux_kept", "peak_kept", "width_ratio", "flux_error"), kept, strict=True
                )
            }
            for channel, signals, each in self._rows
            for signal, kept in zip(signals, each, strict=True)
        ]
        found = {"summary": self.summary.splitlines(), "signals": rows}
        alone = {"noise_left": self.noise_left, "highest_artefact": self.highest_artefact}
        return json.dumps({"assessment": FORMAT} | found | alone | records.of_model(self.model))

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Return a Matplotlib figure of the table, and save it if there is a `path`."""
        figure = extras.need("matplotlib.figure", "plot").Figure((11, 4.2), layout="constrained")
        titles = {"flux": "Flux kept", "peak": "Peak kept", "width": "Width"}
        for axes, (field, title) in zip(figure.subplots(1, 3), titles.items(), strict=True):
            for channel, signals, each in self._rows:
                label = _name(signals[0]) + f", channel {channel}" * (channel is not None)
                style = "o-" if signals[0].kind == "spot" else "s--"
                axes.plot(HEIGHTS, [100 * getattr(one, field) for one in each], style, label=label)
            axes.axhline(100, color="gray", linewidth=0.8)
            axes.set(title=title, xlabel="peak, in σ of the noise", xscale="log", ylim=0)
            axes.set_ylabel("% of what was planted")
            axes.set_xticks(HEIGHTS, map(str, HEIGHTS)), axes.minorticks_off()
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
        if path is not None:
            figure.savefig(path)
        return figure
