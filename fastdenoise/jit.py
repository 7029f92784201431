"""Offers TV and L1/TV as functions that your own ``@njit`` code can call, inside `prange` too.

Each runs on the calling thread, holds no GIL, measures nothing, and gives no warning.
"""

from typing import Any

import numba
import numpy as np
from numba.extending import overload
from numba.np.numpy_support import as_dtype

from fastdenoise.core.layout import float_type
from fastdenoise.kernels import embedded
from fastdenoise.models import L1TV

__all__ = ["l1tv", "tv"]
_SCHEDULE = L1TV(detect=False).alphas, L1TV().period


def _compiled(schedule: Any, image: Any, iterations: Any, out: Any) -> Any:
    """Return the compiled function for arguments of these Numba types, or else raise."""
    if not (isinstance(image, numba.types.Array) and image.ndim in (2, 3)):
        raise TypeError(f"the image must be an array with 2 or 3 axes, not {image}")
    if (real := float_type(as_dtype(image.dtype))).kind == "c":
        raise TypeError("the image must be real; fd.denoise takes complex ones")
    if not isinstance(iterations, numba.types.Integer):
        raise TypeError(f"iterations must be a whole number, not {iterations}")
    if not (out is None or isinstance(out, numba.types.NoneType | numba.types.Omitted)):
        is_float = isinstance(getattr(out, "dtype", None), numba.types.Float)
        if not (is_float and out.ndim == image.ndim and out.mutable):
            raise TypeError(f"out must be a writable float array like the image, not {out}")
    return embedded.solver(image.ndim, real, schedule)


def _called(schedule: Any, image: Any, weight: Any, iterations: Any, span: Any, out: Any) -> Any:
    """Run the compiled function from Python."""
    if np.ma.is_masked(image):
        raise TypeError("the image is masked; give its missing pixels as NaN, or use fd.denoise")
    image = np.asarray(image)
    if not image.dtype.isnative or image.dtype == np.float16:
        image = image.astype(float_type(image.dtype))
    solve = _compiled(schedule, *map(numba.typeof, (image, iterations, out)))
    return solve(image, float(weight), int(iterations), float(span), out)


def tv(image: np.ndarray, weight: float, iterations: int, out: Any = None) -> np.ndarray:
    """Return what ``fd.denoise(image, fd.TV(weight), tol=0, max_iter=iterations)`` does.

    Parameters
    ----------
    image : ndarray
        A plane or a volume with one channel. NaN and ±inf pixels have no data.
    weight : float
        Larger is smoother. It is in the image's units.
    iterations : int
        How many to run. About 30 suit a weight near the noise's standard deviation.
    out : ndarray of floats, optional
        It receives the result, and may be the image.

    Returns
    -------
    ndarray
        It is `out`, or else float64 for float64 and integers over 16 bits, and otherwise float32.

    Examples
    --------
    >>> from fastdenoise.jit import tv
    >>> tv(np.array([[0.0, 1.0]]), 0.25, 200).round(2)
    array([[0.25, 0.75]])
    """
    return _called(None, image, weight, iterations, 1.0, out)  # type: ignore[no-any-return]


def l1tv(
    image: np.ndarray, weight: float, iterations: int, out: Any = None, data_range: float = 0.0
) -> np.ndarray:
    """Run that many iterations of ``fd.L1TV(weight, detect=False)``, and return the image.

    Parameters
    ----------
    image : ndarray
        As for `tv`.
    weight : float
        Larger removes larger specks. It has no unit.
    iterations : int
        How many to run. The solver refines its step size over the first 100, so use at least 110.
    out : ndarray of floats, optional
        As for `tv`.
    data_range : float, optional
        The span of the intensities, which sets the step size. By default it is the
        distance from the least pixel to the greatest.

    Returns
    -------
    ndarray
        As for `tv`.

    Examples
    --------
    >>> from fastdenoise.jit import l1tv
    >>> speck = np.zeros((9, 9))
    >>> speck[4, 4] = 255
    >>> bool(l1tv(speck, 1.0, 110).max() < 1)
    True
    """
    return _called(_SCHEDULE, image, weight, iterations, data_range, out)  # type: ignore[no-any-return]


# Numba compares these two signatures with those of their inner functions, annotations included.
@overload(tv)
def _tv_in_numba(image, weight, iterations, out=None):  # type: ignore[no-untyped-def]
    solve = _compiled(None, image, iterations, out)
    return lambda image, weight, iterations, out=None: solve(
        image, float(weight), np.intp(iterations), 1.0, out
    )


@overload(l1tv)
def _l1tv_in_numba(image, weight, iterations, out=None, data_range=0.0):  # type: ignore[no-untyped-def]
    solve = _compiled(_SCHEDULE, image, iterations, out)
    return lambda image, weight, iterations, out=None, data_range=0.0: solve(
        image, float(weight), np.intp(iterations), float(data_range), out
    )
