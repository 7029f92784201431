"""Runs the iteration of `richardson_lucy` on a device. Only the scene comes back from there."""

import numpy as np
import torch

from fastdenoise.core import devices
from fastdenoise.kernels.tensors import deconvolution as formulas
from fastdenoise.kernels.tensors.arrays import upload
from fastdenoise.solvers.deconvolution.geometry import Geometry
from fastdenoise.solvers.deconvolution.iteration import LEAST_SEEN, Exposure, Iteration


class DeviceBlur:
    """Blurs scenes of one `geometry` by one PSF."""

    def __init__(self, name: str, geometry: Geometry, psf: np.ndarray, dtype: np.dtype) -> None:
        self.geometry, self.device = geometry, devices.resolve(name)
        kernel = upload(geometry.kernel(psf), self.device, dtype)
        self.convolution = formulas.Convolution(kernel, geometry.padded)

    def __call__(self, values: torch.Tensor, back: bool = False) -> torch.Tensor:
        """Return the frame that a scene gives, or with `back` the adjoint's scene for a frame."""
        boxes = tuple(map(slice, self.geometry.scene)), self.geometry.blurred
        return self.convolution(values, boxes[back], boxes[not back], back)

    def start(self, data: np.ndarray, weights: np.ndarray | None, exposure: Exposure) -> Iteration:
        return _OnDevice(self, data, weights, exposure)


class _OnDevice(Iteration):
    def __init__(
        self, blur: DeviceBlur, data: np.ndarray, weights: np.ndarray | None, exposure: Exposure
    ) -> None:
        super().__init__(data, weights, exposure)
        values, self.blur = upload(data, blur.device), blur
        self.shares = torch.ones_like(values) if weights is None else upload(weights, blur.device)
        self.measured = torch.where(self.shares > 0, values - exposure.background, 0)
        self.saturated = values >= exposure.saturation
        self.sizes = 1 / blur(self.shares, back=True).clamp(min=LEAST_SEEN)
        first = blur(self.shares * self.measured, back=True) * self.sizes
        self.scene = self.ahead = first.clamp(*self.limits)

    def step(self, momentum: float) -> None:
        blur, old = self.blur, self.scene
        misfit = formulas.misfit(blur(self.ahead), self.measured, self.pedestal, self.saturated)
        change = blur(self.shares * misfit, back=True) * self.sizes
        self.scene = (self.ahead * (1 + change)).clamp(*self.limits)
        self.ahead = formulas.extrapolated(self.scene, old, momentum).clamp(*self.limits)

    def light(self) -> np.ndarray:
        return np.asarray(self.scene[self.blur.geometry.inner].cpu().numpy())
