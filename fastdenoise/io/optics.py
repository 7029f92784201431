"""Gathers what a file says of its microscope, as the arguments of `Microscope`."""

import math
from collections.abc import Sequence
from typing import Any


def stated(is_confocal: bool, **values: Sequence[Any]) -> dict[str, Any]:
    """Return the values that a file states for all its channels, as one number if they agree.

    A confocal microscope whose pinhole is not stated gets NaN for it.
    """
    found: dict[str, Any] = {"pinhole": math.nan} if is_confocal else {}
    for name, each in values.items():
        numbers = tuple(float(one or 0) for one in each)
        is_used = is_confocal or name not in ("pinhole", "excitation")
        if is_used and numbers and all(one > 0 for one in numbers):
            found[name] = numbers if len(set(numbers)) > 1 else numbers[0]
    return found
