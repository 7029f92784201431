"""Tells a user's scalar functions apart by what they compute."""

import contextlib
import hashlib
from typing import Any

import numpy as np

_PROBES = [sign * 1.37 * 3.0**k for k in range(-14, 15) for sign in (1, -1)]


def fingerprint(function: Any) -> str:
    """Return a hash of what `value(t)` or `prox(z, step)` gives over many orders of magnitude."""
    found = []
    with np.errstate(all="ignore"):
        for t in _PROBES:
            for arguments in ((t,), (t, abs(t) / 3), (t, 0.1)):
                # Two of the three do not suit the function, whose true errors compiling reports.
                with contextlib.suppress(Exception):
                    found.append(float(function(*arguments)))
    return hashlib.sha256(repr(found).encode()).hexdigest()[:16]
