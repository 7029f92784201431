"""Keeps memory between solves, for a caller who repeats them on one shape."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


class Workspace:
    """Holds reusable arrays, and whatever else a solver has prepared.

    If it `is_warm`, it also holds the result, and in `problems` what each image's solver kept for a
    warm start. Otherwise no result depends on an earlier one.
    """

    def __init__(self, is_warm: bool = True) -> None:
        self.is_warm = is_warm
        self.problems: dict[Any, dict[str, Any]] = {}
        self._kept: dict[Any, Any] = {}

    def kept(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return what `make` returned when this key was first asked for.

        A pool's threads come and go, so only the caller's own thread gets what is kept.
        """
        if threading.current_thread().name.startswith("fastdenoise"):
            return make()
        if (found := self._kept.get(key)) is None:
            found = self._kept[key] = make()
        return found  # type: ignore[no-any-return]


def empty(space: Workspace | None, name: str, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return an uninitialised array that may become a result, from a warm workspace if any."""
    if space is None or not space.is_warm:
        return np.empty(shape, dtype)
    return space.kept((name, shape, np.dtype(dtype)), lambda: np.empty(shape, dtype))


def like(space: Workspace | None, name: str, array: np.ndarray) -> np.ndarray:
    """Return an uninitialised array like `array`, on the host or on its device."""
    if isinstance(array, np.ndarray):
        return empty(space, name, array.shape, array.dtype)
    return np.empty_like(array)
