"""Defines `denoise` and `solve`."""

from collections.abc import Sequence
from typing import Any, Unpack, overload

import numpy as np
from numpy.typing import NDArray

from fastdenoise.api.docstrings import with_options
from fastdenoise.core import wrappers
from fastdenoise.core.source import Source
from fastdenoise.models import Model
from fastdenoise.options import IMAGE_OPTIONS, LARGE_OPTIONS, DenoiseOptions, Result, SolveOptions
from fastdenoise.run import lazy, planning, region, repeats, whole


def run(
    image: Any, model: str | Model, options: Any, describes: bool, by_product: str = ""
) -> Result:
    """Do what `solve` does, but describe the noise only if asked to."""
    key = None if by_product else repeats.key_of(image, model, options)
    if key and (repeat := repeats.find(key)):
        return repeat(image, options.get("out"))
    given = planning.with_series_axis(model, dict(options))
    if (part := given.pop("region", None)) is not None:
        return region.solve(
            Source(image, given, LARGE_OPTIONS, by_product=by_product), model, part, describes
        )
    source = Source(image, given, None if describes else IMAGE_OPTIONS, by_product=by_product)
    planning.check_device(source, asked := planning.request(source, model))
    result = whole.run(source, plan := planning.plan(source, asked, describes=describes))
    if key:
        repeats.keep(key, source, asked, plan)
    return result


def of_any_kind(image: Any, model: str | Model, options: Any, by_product: str = "") -> Any:
    """Return the result or a `by_product` as the image's own kind, which may be lazy."""
    if wrappers.is_dataset(image):
        if options.get("out") is not None:
            raise TypeError("out cannot hold a Dataset; pass one of its variables, or omit out")
        each = {name: image[name] for name in wrappers.images_in(image)}
        return image.assign(
            {n: of_any_kind(one, model, options, by_product).variable for n, one in each.items()}
        )
    if wrappers.is_lazy(image) and options.get("region") is None:
        given = {name: value for name, value in options.items() if name != "region"}
        source = Source(
            image, planning.with_series_axis(model, given), LARGE_OPTIONS, by_product=by_product
        )
        return lazy.denoise(source, model)
    return run(image, model, options, False, by_product).image


@with_options(SolveOptions)
def solve(image: Any, model: str | Model = "auto", **options: Unpack[SolveOptions]) -> Result:
    """Denoise an image as `denoise` does, and report what was measured, chosen and reached.

    Parameters
    ----------
    image : array_like
        As for `denoise`.
    model : str or Model, default "auto"
        As for `denoise`.
    **options

    Returns
    -------
    Result
        The `image`, the `model` with every parameter filled in, the `noise`, and how the solver
        ended. Passing that model back gives the same image, without measuring anything.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(100, 5, (128, 128))
    >>> result = fd.solve(noisy, "tv")
    >>> round(result.noise.sigma), result.model.name, result.converged
    (5, 'tv', True)
    """
    return run(image, model, options, describes=True)


@overload
def denoise(
    image: np.ma.MaskedArray, model: str | Model = ..., **options: Unpack[DenoiseOptions]
) -> np.ma.MaskedArray: ...
@overload
def denoise(
    image: np.ndarray | Sequence[Any], model: str | Model = ..., **options: Unpack[DenoiseOptions]
) -> NDArray[Any]: ...
@overload
def denoise(image: Any, model: str | Model = ..., **options: Unpack[DenoiseOptions]) -> Any: ...
@with_options(DenoiseOptions)
def denoise(image: Any, model: str | Model = "auto", **options: Unpack[DenoiseOptions]) -> Any:
    """Remove the noise from an image, and keep its edges.

    Parameters
    ----------
    image : array_like
        It has 1 to 3 spatial axes, or any number for TV. NaN, ±inf and masked pixels have no data.
        Complex images work with TV, TV2, TGV and "auto".
    model : str or Model, default "auto"
        "auto" measures the noise and chooses a model, which is usually the network. "fast" does
        the same with a smaller network. "variational" chooses among the models that have an
        objective. You may also give a name, such as "tv", or a model, such as ``TV(0.1)``.
        Parameters that are left unset are chosen from the data.
    **options

    Returns
    -------
    ndarray
        In the image's own units. It is float64 for float64 and for integers over 16 bits, and
        otherwise float32. Masked arrays and xarray's and Astropy's objects keep their kind, and a
        Dask array gives a lazy one. In a Dataset, only the variables that are images change.

    Notes
    -----
    The network has no solver. So with `tol`, `max_iter`, `stop`, `callback`, `bounds`, a periodic
    boundary or coupled channels, "auto" means "variational", and a warning says so.

    Examples
    --------
    >>> clean = np.repeat([[50.0, 150.0]], 64, axis=1).repeat(128, axis=0)
    >>> noisy = clean + np.random.default_rng(0).normal(0, 10, clean.shape)
    >>> bool(np.std(fd.denoise(noisy) - clean) < 2)
    True
    >>> fd.denoise([0.0, 1.0], fd.TV(0.25), tol=1e-6).round(4)
    array([0.25, 0.75])
    """
    return of_any_kind(image, model, options)
