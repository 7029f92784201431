"""Runs the formulas of `kernels.deconvolution` on a device, with PyTorch's FFT."""

from typing import Any

import torch


class Convolution:
    """Convolves with a `kernel` that lies in the corner of an array of the `padded` shape."""

    def __init__(self, kernel: torch.Tensor, padded: tuple[int, ...]) -> None:
        self.padded, self.transfer = padded, torch.fft.rfftn(kernel, padded)

    def __call__(self, values: torch.Tensor, given: Any, wanted: Any, back: bool) -> torch.Tensor:
        """Return the box `wanted` of the result, for `values` that lie in the box `given`."""
        wide = values.new_zeros(self.padded)
        wide[given] = values
        transfer = self.transfer.conj_physical() if back else self.transfer
        spectrum = torch.fft.rfftn(wide).mul_(transfer)
        return torch.fft.irfftn(spectrum, self.padded)[wanted]


def misfit(
    blurred: torch.Tensor, light: torch.Tensor, pedestal: float, saturated: torch.Tensor
) -> torch.Tensor:
    """Return the ratio of the data to the blurred scene, less one."""
    blurred = blurred.clamp(min=0)
    excess = light.clamp(min=-pedestal) - blurred
    return torch.where(saturated, excess.clamp(min=0), excess) / (blurred + pedestal)


def extrapolated(new: torch.Tensor, old: torch.Tensor, momentum: float) -> torch.Tensor:
    """Return the point from which the next step starts."""
    growth, more, less = (new / old).clamp(1 / 3, 3), 1 + momentum, 1 - momentum
    return new * ((less + more * growth) / (more + less * growth))
