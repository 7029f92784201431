"""Holds the network in PyTorch's own operations, on tensors of (item, y, x, channel).

Devices, `fastdenoise.torch` and the trainer all use it. docs/learned.md describes its layers.
"""

# The manual is built with a stand-in for PyTorch, on which annotations cannot be evaluated.
from __future__ import annotations

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from fastdenoise.kernels.tensors.fusing import Fused


def folded(x: Tensor) -> Tensor:
    """Return each square of four pixels as one pixel, with four times the channels."""
    items, height, width, _ = x.shape
    return x.reshape(items, height // 2, 2, width // 2, -1).transpose(2, 3).flatten(3)


def unfolded(x: Tensor) -> Tensor:
    """Return the inverse of `folded`."""
    items, height, width, _ = x.shape
    squares = x.reshape(items, height, width, 2, -1).transpose(2, 3)
    return squares.reshape(items, 2 * height, 2 * width, -1)


def halved(x: Tensor) -> Tensor:
    """Return the mean of each square of four pixels."""
    return (x[:, ::2, ::2] + x[:, ::2, 1::2] + x[:, 1::2, ::2] + x[:, 1::2, 1::2]) / 4


def convolved(x: Tensor, taps: Tensor, border: str = "zeros") -> Tensor:
    """Return the correlation with `taps` of (y, x, in, out), with zeros or a replicated border."""
    x, margin = x.permute(0, 3, 1, 2), len(taps) // 2
    if border != "zeros":
        x, margin = functional.pad(x, [margin] * 4, border), 0
    return functional.conv2d(x, taps.permute(3, 2, 0, 1), padding=margin).permute(0, 2, 3, 1)


def _affine(x: Tensor, rows: Tensor) -> Tensor:
    """Return (item, feature) times `rows`, of which the last is added. A product might use TF32."""
    x = functional.pad(x, (0, 1), value=1)
    return (x.reshape(*x.shape, *[1] * (rows.ndim - 1)) * rows).sum(1)


def _sorted_pairs(x: Tensor, levels: Tensor, biases: Tensor) -> Tensor:
    """Return the greater and then the lesser of each pair of channels, after adding the biases."""
    for plane in range(levels.shape[3]):
        x = torch.addcmul(x, levels[..., plane, None], biases[:, None, None, plane])
    first, second = x.chunk(2, 3)
    return torch.cat([first.maximum(second), first.minimum(second)], 3)


_fused_sort = Fused(_sorted_pairs, lambda: _sorted_pairs)


def step_widths(widths: Sequence[int]) -> list[int]:
    """Return the channels of each step: two at each scale, down to the coarsest and up again."""
    return [width for width in (*widths, *widths[-2::-1]) for _ in range(2)]


class Network(nn.Module):
    """Computes the correction that removes the noise, from `weights` named as in a file."""

    def __init__(self, weights: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.weights = nn.ParameterDict([(name, nn.Parameter(w)) for name, w in weights.items()])
        scales = sum(name.startswith("first") for name in weights)
        self.widths = [weights[f"first{scale}"].shape[-1] for scale in range(scales)]

    def settled(self) -> dict[str, Tensor]:
        """Return the weights as they act. First layers sum to zero, and so ignore an offset."""
        return {
            name: one - one.mean(0) if name.startswith("first") else one
            for name, one in self.weights.items()
        }

    def step(self, x: Tensor, taps: Tensor, levels: Tensor, biases: Tensor) -> Tensor:
        """Return x + taps ∗ sort(x + levels·biases)."""
        if torch.is_grad_enabled():
            return x + convolved(_sorted_pairs(x, levels, biases), taps)
        tensors = (one.contiguous() for one in (x, levels, biases))
        return x + convolved(_fused_sort(4 * x[..., 0].numel(), *tensors), taps)

    def forward(self, planes: Tensor, levels: Tensor, conditioning: Tensor) -> Tensor:
        """Return the correction of `planes`, given the noise's level at half their resolution."""
        weights = self.settled()

        def mixed(x: Tensor, name: str) -> Tensor:
            return convolved(x, weights[name][None, None])

        every = _affine(_affine(conditioning, weights["told"]).relu(), weights["biases"])
        biases = enumerate(every.split(step_widths(self.widths), 2))

        def two_steps(x: Tensor, levels: Tensor) -> Tensor:
            for index, bias in (next(biases), next(biases)):
                x = self.step(x, weights[f"step{index}"], levels, bias)
            return x

        def at_scale(
            scale: int, planes: Tensor, levels: Tensor, finer: Tensor | None
        ) -> tuple[Tensor, Tensor]:
            """Return the features and the correction, from this scale and all coarser ones."""
            taps = weights[f"first{scale}"]
            x = convolved(folded(planes), taps.reshape(3, 3, -1, taps.shape[-1]), "replicate")
            x = two_steps(x if finer is None else x + mixed(folded(finer), f"down{scale}"), levels)
            if scale == len(self.widths) - 1:
                return x, unfolded(mixed(x, f"last{scale}"))
            below, coarse = at_scale(scale + 1, halved(planes), halved(levels), x)
            x = two_steps(x + unfolded(mixed(below, f"up{scale + 1}")), levels)
            return x, unfolded(mixed(x, f"last{scale}") + coarse.repeat(1, 1, 1, 4))

        return at_scale(0, planes, levels, None)[1]
