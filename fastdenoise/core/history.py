"""Records what each iteration of a solver has reached."""

import time
from collections.abc import Callable, Sequence

import numpy as np

Columns = dict[str, np.ndarray]


class History:
    """Collects a row of numbers for each iteration. Its clock stops while they are measured."""

    def __init__(self) -> None:
        self._rows: list[dict[str, float]] = []
        self._start = time.perf_counter()

    def add(self, measure: Callable[[], dict[str, float]]) -> None:
        now = time.perf_counter()
        self._rows.append(measure() | {"time": now - self._start})
        self._start += time.perf_counter() - now

    def columns(self) -> Columns | None:
        """Return each quantity's values, or None if there was no iteration."""
        names = self._rows[0] if self._rows else ()
        return {name: np.array([row[name] for row in self._rows]) for name in names} or None


def joined(each: Sequence[Columns], resting: float) -> Columns:
    """Return the histories of several images as that of one problem.

    An image that has finished keeps its last values, and takes no more steps. `resting` is the
    objective of the images that needed no iteration.
    """
    count, found = max(len(one["time"]) for one in each), {}
    for name in each[0]:
        mode = "constant" if name == "step" else "edge"
        columns = [one[name] for one in each if name in one]
        if len(columns) == len(each):
            rows = [np.pad(one, (0, count - len(one)), mode) for one in columns]  # type: ignore[call-overload]
            is_norm = name == "step" or name.endswith("residual")
            found[name] = np.hypot.reduce(rows) if is_norm else np.sum(rows, axis=0)
    return found | {"objective": found["objective"] + resting}
