"""Offers the denoisers as a PyTorch module, for deepinv and for training. It needs `torch`."""

# The manual is built with a stand-in for PyTorch, on which annotations cannot be evaluated.
from __future__ import annotations

from typing import Any

import numpy as np

from fastdenoise import models
from fastdenoise.api.denoising import denoise
from fastdenoise.common import extras, profiles
from fastdenoise.core.source import Source
from fastdenoise.pipeline import stored
from fastdenoise.run import planning
from fastdenoise.solvers.network import networks
from fastdenoise.solvers.network.planes import Conditioning

extras.need("torch", "torch")

import torch  # noqa: E402
from torch import Tensor, nn  # noqa: E402

from fastdenoise.kernels.tensors import ends  # noqa: E402
from fastdenoise.kernels.tensors.arrays import upload  # noqa: E402
from fastdenoise.solvers.network import on_device  # noqa: E402

__all__ = ["Denoiser"]


def _as_levels(sigma: Any, x: Tensor) -> Tensor:
    """Return sigma on the device of `x`, as a tensor that broadcasts to it."""
    levels = (
        sigma if isinstance(sigma, Tensor) else torch.tensor(sigma, dtype=x.dtype, device="cpu")
    )
    if levels.ndim == 1 and len(levels) in (1, len(x)):
        levels = levels[:, None, None, None]
    sizes = zip(levels.shape, x.shape, strict=False)
    if levels.ndim not in (0, 4) or any(own not in (1, size) for own, size in sizes):
        raise ValueError(
            f"sigma has shape {tuple(levels.shape)}, but x has {tuple(x.shape)}; give one number, "
            "one for each item, or a map with four axes"
        )
    if not levels.is_meta and not ((levels >= 0) & levels.isfinite()).all():
        raise ValueError("sigma must be finite, and must not be negative")
    return levels.to(x.device, x.dtype).expand(len(x), *levels.shape[1:] or (1, 1, 1))


def _readable(x: Tensor) -> Any:
    """Return a tensor without its gradient, in a form that `denoise` takes."""
    return x.detach().numpy() if x.device.type == "cpu" else x.detach()


class Denoiser(nn.Module):
    """Denoises tensors of (batch, channel, y, x), on the device where they are.

    A network is differentiable in its input, in sigma and in its own parameters, which start as
    the shipped weights. Like any module, it must be moved to the device of its input. Any other
    model is solved as by `denoise`, and gives no gradient.

    Parameters
    ----------
    model : str or Model, default "learned"
        "learned", "fast", a `Learned`, or any other model that `denoise` takes.

    Examples
    --------
    >>> import torch
    >>> from fastdenoise.torch import Denoiser
    >>> noisy = 0.5 + 0.1 * torch.randn(2, 3, 64, 64)
    >>> bool(Denoiser()(noisy, 0.1).std() < 0.02)
    True
    """

    def __init__(self, model: str | models.Model = "learned") -> None:
        super().__init__()
        self.model = models.as_model(model) or models.Auto()
        if isinstance(self.model, models.Fast):
            self.model = models.Learned(network=networks.FAST)
        if isinstance(self.model, models.Learned):
            if isinstance(self.model.weight, tuple):
                raise ValueError("Denoiser takes one weight for all channels; vary sigma instead")
            file = networks.of(self.model)
            self.grey, self.colour = (on_device.module(file, kind) for kind in ("grey", "colour"))

    def extra_repr(self) -> str:
        return str(self.model)

    def forward(self, x: Tensor, sigma: Any = None, **_ignored: Any) -> Tensor:
        """Return `x` without its noise, in its own units and dtype. Three channels are RGB.

        `sigma` is the standard deviation of white noise: one number, one for each item, or a map.
        Without it, the noise of each item is measured on the CPU, from a sample.
        """
        if not (isinstance(x, Tensor) and x.is_floating_point()):
            raise TypeError(f"x must be a tensor of floats, not {getattr(x, 'dtype', type(x))}")
        if x.ndim != 4 or not x.numel():
            raise ValueError(f"x must be (batch, channel, y, x), but has shape {tuple(x.shape)}")
        images = x.to(torch.promote_types(x.dtype, torch.float32))
        levels = None if sigma is None else _as_levels(sigma, images)
        if not isinstance(self.model, models.Learned):
            return self._solved(images, levels).to(x.dtype)
        if (own := self.grey.weights["told"].device) != x.device:
            raise ValueError(f"x is on {x.device}, but the Denoiser is on {own}; call its to()")
        if levels is None:
            return torch.cat([self._blind(one) for one in images.split(1)]).to(x.dtype)
        return self._white(images, levels * self.model.weight).to(x.dtype)

    def _solved(self, x: Tensor, levels: Tensor | None) -> Tensor:
        """Return what `denoise` makes of each item."""
        if x.requires_grad and torch.is_grad_enabled():
            raise ValueError(f"{self.model} has no gradient; use a network, or pass x.detach()")
        results = []
        for item, image in enumerate(x):
            given: Any = None if levels is None else levels[item].detach().cpu().numpy()
            sigma = given.item() if given is not None and given.size == 1 else given
            result = denoise(_readable(image), self.model, channel_axis=0, sigma=sigma)
            results.append(torch.from_numpy(result) if isinstance(result, np.ndarray) else result)
        return torch.stack(results)

    def _run(
        self, planes: Tensor, scaling: ends.Scaling, noise: Conditioning, factors: Tensor | None
    ) -> Tensor:
        """Run the grey or the colour network on (item, plane, y, x)."""
        network = self.colour if planes.shape[1] == 3 else self.grey
        description = upload(profiles.conditioning(noise.spectra), planes.device, "f4")
        description = description.to(network.weights["told"].dtype).expand(len(planes), -1)
        if factors is not None:
            factors = ends.halved_factors(factors.movedim(1, 3).to(description.dtype))
        result = ends.denoised(
            network, planes.movedim(1, 3), scaling, noise.curves, description, factors
        )
        return result.movedim(3, 1).contiguous()

    def _white(self, x: Tensor, levels: Tensor) -> Tensor:
        """Remove white noise of these `levels`, with each item's highest as its unit."""
        count = 3 if x.shape[1] == 3 else 1
        if count == 3 and levels.shape[1] == 3:
            levels = ends.opponent_levels(levels)
        is_map = levels.shape[2:] != (1, 1) or levels.shape[1] == 3
        levels = levels.expand(x.shape if is_map else (*x.shape[:2], 1, 1))
        planes, levels = (one.reshape(-1, count, *one.shape[2:]) for one in (x, levels))
        top = levels.amax((1, 2, 3), keepdim=True)
        unit = torch.where(top > 0, top, 1.0)
        noise = Conditioning.of([profiles.NoiseProfile((0.0,), (1.0,))] * count, [1.0] * count)
        assert noise
        centre = planes.detach().mean((1, 2, 3), keepdim=True) * count**0.5
        scaling = ends.Scaling(centre, unit, *noise.scaling[2:].tolist())
        result = self._run(planes, scaling, noise, levels / unit if is_map else None)
        return torch.where(top > 0, result, planes).reshape(x.shape)

    def _blind(self, x: Tensor) -> Tensor:
        """Remove the noise of one item, as the model has it or as it is measured."""
        source = Source(_readable(x[0]), {"channel_axis": 0})
        asked = planning.request(source, models.Screened(self.model, (), False, False))
        recipe, results = planning.plan(source, asked, memory=0).recipe, []
        top, factors, model = (
            1.0,
            None,
            stored.to_model(recipe.replace(screen=None, levels=None, tails=None, tilt=None)),
        )
        assert isinstance(model, models.Learned)
        if recipe.levels:
            field = np.asarray(recipe.levels.arrays(source.layout)["levels"])
            factors = upload(field[None] / (top := recipe.levels.top), x.device)
        for part in [slice(3)] if x.shape[1] == 3 else [np.s_[c : c + 1] for c in range(len(x[0]))]:
            each = list(model.noise[part])
            if noise := Conditioning.of(each, [model.weight * top] * len(each)):
                own = None if factors is None else factors[:, part]
                scaling = ends.Scaling(*noise.scaling.tolist())
                results.append(self._run(x[:, part], scaling, noise, own))
            else:
                results.append(x[:, part])
        return torch.cat(results, 1)
