"""Stores the fields of one solve on a device, and runs stages on them as tensor programs."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from fastdenoise.core.problem import Problem
from fastdenoise.kernels.tensors import fourier, stages
from fastdenoise.kernels.tensors.arrays import DeviceArray, upload
from fastdenoise.solvers.shared import scaled
from fastdenoise.solvers.shared.grid import Grid


class _Sums(Mapping[str, float]):
    """Holds the sums of a run by row, and waits for the device only when one is first read."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names, self.rows = names, list[tuple[list[str], Tensor]]()

    @functools.cached_property
    def _totals(self) -> dict[str, float]:
        totals = dict.fromkeys(self.names, 0.0)
        for names, rows in self.rows:
            sums = rows.cpu().double().reshape(len(names), -1).sum(1).tolist()
            for name, value in zip(names, sums, strict=True):
                totals[name] += value
        return totals

    def __getitem__(self, name: str) -> float:
        return self._totals[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


@functools.lru_cache(maxsize=256)
def _groups(
    cycle: tuple[str, ...], count: int, then: tuple[str, ...]
) -> list[tuple[int, tuple[stages.Stage, ...]]]:
    """Return the stages that run as one program, each group with its first row of scalars.

    A primal step goes with the next dual step, so that the extrapolated image is never stored.
    """
    named = [(name, k) for k in range(count) for name in cycle] + [(name, count) for name in then]
    groups: list[tuple[int, tuple[stages.Stage, ...]]] = []
    for name, k in named:
        if not groups or name.endswith("primal") or name == cycle[0] != "dual":
            groups.append((k, ()))
        first, members = groups[-1]
        groups[-1] = first, (*members, (name, k - first))
    return groups


def _doubled(values: Tensor, like: Tensor) -> Tensor:
    """Return `values` with each pixel repeated along every axis, in the shape of `like`."""
    for axis, size in enumerate(like.shape):
        values = values.repeat_interleave(2, axis).narrow(axis, 0, size)
    return values


class TensorGrid(Grid):
    """Does all that `Grid` does, with a tensor of the image's shape for each field's component."""

    def _allocate(self) -> None:
        image = self._image(self.problem.image)
        self.device, self._rows = image.device, (b"", list[Tensor]())
        self.tensors: dict[stages.Key, Tensor] = {}
        self.load(self.problem.image, "f", "u", "leading")
        for name in self.fields:
            if (name, 0) not in self.tensors:
                self.fill(name, 0)
        if "valid" in self.fields:
            self.assign("valid", np.isfinite(self.problem.image))

    @staticmethod
    def _image(image: Any) -> Tensor:
        return image.tensor

    def _keys(self, name: str) -> list[stages.Key]:
        return [(name, k) for k in range(self.fields[name].stop - self.fields[name].start)]

    def _multiply(self, name: str, factor: float) -> None:
        self.tensors |= {key: self.tensors[key] * factor for key in self._keys(name)}

    def has_same_holes(self, problem: Problem) -> bool:
        known = self._image(problem.image).isfinite() if problem.masked else ()
        return all(torch.equal(self.tensors["valid", k] > 0, one) for k, one in enumerate(known))

    def assign(self, name: str, values: np.ndarray) -> None:
        each = (upload(values[k], self.device, self.dtype) for k in range(len(values)))
        self.tensors |= dict(zip(self._keys(name), each, strict=True))

    def read(self, name: str) -> np.ndarray:
        return torch.stack([self.tensors[key] for key in self._keys(name)]).cpu().numpy()

    def fill(self, name: str, value: float) -> None:
        like = self.tensors["f", 0]
        self.tensors |= {key: torch.full_like(like, value) for key in self._keys(name)}

    def load(self, image: np.ndarray, *names: str, clear: bool = False) -> None:
        present = [name for name in names if name in self.fields]
        for k, channel in enumerate(self._image(image)):
            values = (channel - self.centre).div_(self.unit).clamp_(-self.limit, self.limit)
            values = torch.where(channel.isfinite(), values, 0) if self.problem.masked else values
            # Two inputs that are one tensor would be compiled for anew.
            for name in present:
                self.tensors[name, k] = values if name == present[0] else values.clone()

    def store(self) -> None:
        image, out = self._image(self.problem.image), self._image(self.problem.out)
        for k in self.scheme.channels:
            u, f = self.tensors["u", k], self.tensors["f", k]
            # A pixel that still equals f is copied, bit for bit.
            torch.where(u == f, image[k], (u * self.unit).add_(self.centre), out=out[k])

    def _pairs(self, table: np.ndarray) -> list[Tensor]:
        """Return each row of scalars with the next, on the device. Copying there waits for it."""
        if self._rows[0] != (content := table.tobytes()):
            pairs = upload(np.stack([table[:-1], table[1:]], 1), self.device)
            self._rows = content, [pair.detach() for pair in pairs]
        return self._rows[1]

    def run(
        self, cycle: tuple[str, ...], count: int = 1, then: tuple[str, ...] = (), **varying: Any
    ) -> scaled.Sums:
        pairs = self._pairs(scaled.tabulate(self.scheme, self.scalars, count + 2, varying))
        sums, size = _Sums(self.scheme.sums), self.problem.image.size
        kind = self.problem.periodic, self.dtype == np.float32
        for first, members in _groups(cycle, count, then):
            repeats = members == (("primal", 0), ("dual", 1))
            function, reads, writes, names = stages.program(self.scheme, members, *kind, repeats)
            results = function(size, pairs[first], *(self.tensors[key] for key in reads))
            self.tensors.update(zip(writes, results, strict=False))
            sums.rows += [(names, results[-1])] if names else []
        return sums

    def halved_image(self) -> Any:
        image = self._image(self.problem.image)[None]
        pool = functional.avg_pool2d if image.ndim == 4 else functional.avg_pool3d
        return DeviceArray(pool(image, 2, ceil_mode=True)[0])

    def start_from(self, coarse: Grid, gain: float, shift: float, reach: float) -> None:
        assert isinstance(coarse, TensorGrid)
        f = self.tensors["f", 0]
        old, new = (_doubled(coarse.tensors[name, 0] * gain + shift, f) for name in ("f", "u"))
        self.tensors["u", 0] = new + functional.softshrink(f - old, reach)
        self.tensors["leading", 0] = self.tensors["u", 0].clone()
        for axis, key in enumerate(self._keys("dual0")):
            near = _doubled(coarse.tensors[key] * gain, f).movedim(axis, -1)[..., :-1]
            dual = functional.pad(near + functional.pad(near, (1, -1)), (0, 1))
            self.tensors[key] = dual.movedim(-1, axis).contiguous()


class UStep:
    """Runs ADMM's u-step on a `TensorGrid`. A call returns the squared change, still unread."""

    def __init__(self, grid: TensorGrid, rho: float) -> None:
        rhos = [rho / size**2 for size in grid.problem.spacing]
        self.grid = grid
        self.solve = fourier.Screened(grid.tensors["u", 0], rhos, grid.problem.periodic)

    def __call__(self) -> Any:
        tensors, squares = self.grid.tensors, []
        for k in self.grid.scheme.channels:
            change = self.solve(tensors["rhs", k])
            tensors["u", k] = tensors["u", k] + change
            squares.append(change.square().sum())
        return sum(squares)
