"""`denoise`, for every kind of array."""

from typing import Any

from fastdenoise import api, layout
from fastdenoise.models import Model


def denoise(image: Any, model: str | Model = "auto", **options: Any) -> Any:
    """Remove the noise from `image` and keep its edges. `solve` documents the arguments.

    The result is float64 for float64 and for integers over 16 bits, and else float32, in the
    image's own units. A masked array keeps its mask, an xarray its labels, and a Dask array gives
    a lazy Dask array.
    """
    data = image.data if layout.is_labelled(image) else image
    if hasattr(data, "__dask_graph__"):
        from fastdenoise.tiling import lazy

        return layout.like(image, lazy.denoise(data, model, options))
    return api.solve(image, model, **options).image
