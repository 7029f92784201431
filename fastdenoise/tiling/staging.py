"""Where a streamed output grows until it is whole: the folder `<name>.partial` beside it."""

import os
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise import io, resources
from fastdenoise.io import atomic, containers, convert, formats
from fastdenoise.io.image import Image, joined
from fastdenoise.io.raw import RawArray
from fastdenoise.tiling.journal import Journal


def folder_for(path: Path) -> Path:
    path = Path(os.path.realpath(path))
    return path.with_name(f"{path.name}.partial")


class Stage:
    """`images` describe the output; their pixels need only a shape and a dtype, unless `fixed`.

    NPY and Zarr are written in place and renamed. Other formats are converted from NPY at the end.
    """

    def __init__(self, path: Path, images: list[Image]) -> None:
        self.path, self.images = Path(os.path.realpath(path)), images
        self.format, self.folder = formats.for_output(path), folder_for(path)
        unscaled = all((image.scale, image.offset) == (1, 0) for image in images)
        self.zarr = (
            unscaled
            and self.format.name == "zarr"
            and self.format.module.keeps_layout(path, images)
        )
        self.direct = self.zarr or (unscaled and self.format.name == "npy")
        self.store = self.folder / "data.zarr"

    def journal(self, index: int) -> Journal:
        return Journal(self.folder / str(index))

    def _npy(self, index: int) -> Path:
        return self.folder / f"data-{index}.npy"

    def _begun(self) -> bool:
        return any(self.folder.glob("*/done-*.log"))

    def _check_room(self) -> None:
        needed = sum(image.nbytes for image in self.images) * (1 if self.direct else 2)
        if needed > (free := shutil.disk_usage(self.folder.parent).free) * (10 if self.zarr else 1):
            raise OSError(
                f"the output needs {resources.format_bytes(needed)} of disk, and "
                f"{resources.format_bytes(free)} are free"
            )

    def open(self, resume: bool | None) -> list[Any]:
        """A target for each image."""
        atomic.check_target(self.path)
        if self.direct or (len(self.images) > 1 and "many" not in self.format.holds):
            convert.warn_of_losses(self.images, self.format)
        begun = self._begun() and (self.store if self.zarr else self._npy(0)).exists()
        if begun and resume is None:
            raise FileExistsError(
                f"{self.folder} holds an unfinished run; finish it with resume=True (--resume), "
                "or start over with resume=False (--overwrite)"
            )
        if fresh := not (begun and resume):
            self.folder.parent.mkdir(parents=True, exist_ok=True)
            atomic.remove(self.folder)
            self._check_room()
            self.folder.mkdir()
        if not self.zarr:
            return [
                RawArray.new_npy(self._npy(i), tuple(one.data.shape), one.data.dtype)
                for i, one in enumerate(self.images)
            ]
        module = self.format.module
        if not fresh:
            return [module.reopened(self.store, image) for image in self.images]
        pairs = module.create(self.store, self.images)
        for image, (data, array) in zip(self.images, pairs, strict=True):
            if image.fixed:
                containers.copy(data, array)
        return [array for _, array in pairs]

    def abandon(self) -> None:
        """Remove the folder, unless it holds work worth resuming."""
        if not self._begun():
            atomic.remove(self.folder)

    def finish(self) -> None:
        if self.direct:
            if not self.zarr and self.images[0].fixed:
                np.save(self._npy(0), self.images[0].data)
            atomic.publish(self.store if self.zarr else self._npy(0), self.path)
        else:
            done = [
                one if one.fixed else one.replace(data=np.load(self._npy(i), mmap_mode="r"))
                for i, one in enumerate(self.images)
            ]
            io.write(self.path, joined(done))
        atomic.remove(self.folder)
