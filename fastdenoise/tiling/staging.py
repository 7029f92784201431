"""Where a streamed output grows until it is whole: the folder `<name>.partial` beside it.

Pixels lie in a folder there that is named for the job. A job that takes the stage over renames
that folder, so that no late task or earlier job can write to it or publish it, locks or none.
"""

import errno
import gc
import shutil
import uuid
from pathlib import Path

import numpy as np

from fastdenoise import io, resources
from fastdenoise.io import atomic, containers, convert, formats
from fastdenoise.io.image import Image, joined
from fastdenoise.io.raw import RawArray
from fastdenoise.tiling import stores
from fastdenoise.tiling.journal import Journal
from fastdenoise.tiling.plan import Plan


def folder_for(path: Path) -> Path:
    return atomic.companion(atomic.real(path), "", ".partial")


class Stage:
    """`images` describe the output; their pixels need only a shape and a dtype, unless `fixed`.

    NPY and Zarr are renamed at the end. Other formats are converted from NPY.
    """

    def __init__(self, path: Path, images: list[Image]) -> None:
        self.name, self.path, self.images = path, atomic.real(path), images
        self.format, self.folder = formats.for_output(path), folder_for(path)
        unscaled = all((image.scale, image.offset) == (1, 0) for image in images)
        self.zarr = (
            unscaled
            and self.format.name == "zarr"
            and self.format.module.keeps_layout(path, images)
        )
        self.direct = self.zarr or (unscaled and self.format.name == "npy")
        self.own = self.folder / f"job-{uuid.uuid4().hex[:12]}"

    def journal(self, index: int) -> Journal:
        return Journal(self.folder / str(index))

    def steps(self, index: int) -> list[int]:
        """What the sides of an image's tiles must be multiples of."""
        image = self.images[index]
        return self.format.module.file_shape(image) if self.zarr else [1] * len(image.axes)

    def description(self) -> str:
        """Of what the stage holds besides tiles, which a resume would not write again."""
        return self.format.module.fingerprint(self.images) if self.zarr else ""

    def found(self) -> Path:
        """The folder of the last job's pixels. Format 1 has them at the top."""
        return next(self.folder.glob("job-*"), self.folder)

    def _array(self, index: int, home: Path) -> RawArray:
        data = self.images[index].data
        return RawArray.of_npy(home / f"data-{index}.npy", tuple(data.shape), data.dtype)

    def store(self, index: int, plan: Plan, home: Path) -> stores.Staged:
        if self.zarr:
            name = self.format.module.array_name(self.images[index])
            return stores.Chunks(home / "data.zarr", name, plan)
        array, tiles = self._array(index, home), home / f"tiles-{index}"
        return (
            stores.FilePerTile(array, plan, tiles)
            if tiles.exists()
            else stores.OneFile(array, plan)
        )

    def _begun(self) -> bool:
        return any(self.folder.glob("*/done-*.log"))

    def _draft(self, home: Path) -> Path:
        if self.direct:
            return home / ("data.zarr" if self.zarr else "data-0.npy")
        return home / f"whole-{self.path.name[-48:].lower()}"

    def was_published(self) -> bool:
        """Whether a job was cut off between naming its output and clearing up."""
        home = self.found()
        return (
            (home / "complete").exists() and not self._draft(home).exists() and self.path.exists()
        )

    def resumes(self, resume: bool | None) -> bool:
        """Whether there is a run to finish. This changes nothing."""
        atomic.check_target(self.path)
        if self.direct or (len(self.images) > 1 and "many" not in self.format.holds):
            convert.warn_of_losses(self.images, self.format)
        begun = self._begun() and any(self.found().glob("data*"))
        if begun and resume is None:
            raise FileExistsError(
                f"{self.folder} holds an unfinished run; finish it with resume=True (--resume), "
                "or start over with resume=False (--overwrite)"
            )
        return bool(begun and resume)

    def check_room(self, shared: bool) -> None:
        copies = 1 if self.zarr else 1 + (shared or not self.direct)
        needed = copies * sum(image.nbytes for image in self.images)
        old = sum(getattr(file.stat(), "st_blocks", 0) for file in self.folder.rglob("*")) * 512
        # Zarr's chunks are compressed.
        if needed > (free := shutil.disk_usage(self.path.parent).free + old) * (
            10 if self.zarr else 1
        ):
            raise OSError(
                errno.ENOSPC,
                f"{self.name} needs {resources.format_bytes(needed)} of disk, and "
                f"{resources.format_bytes(free)} are free",
            )

    def take_over(self, resuming: bool, shared: bool) -> None:
        """The first change to the disk. `shared` says that several processes will write."""
        if not resuming:
            atomic.discard(self.folder)
            self.own.mkdir(parents=True)
        elif (home := self.found()) != self.folder:
            home.rename(self.own)
        else:
            self.own.mkdir()
            for data in self.folder.glob("data*"):
                data.rename(self.own / data.name)
        (self.own / "complete").unlink(missing_ok=True)
        if self.zarr and not resuming:
            self.format.module.create(self._draft(self.own), self.images)
            atomic.sync_tree(self._draft(self.own))
        for index in () if self.zarr else range(len(self.images)):
            self._array(index, self.own).create()
            if shared:
                (self.own / f"tiles-{index}").mkdir(exist_ok=True)
        atomic.sync([*self.own.iterdir(), self.own, self.folder, self.folder.parent])

    def lost(self) -> OSError:
        return OSError(
            errno.ESTALE, f"another job has taken {self.name} over, or {self.folder} was removed"
        )

    def _convert(self, draft: Path) -> None:
        try:
            done = [
                one if one.fixed else one.replace(data=self._array(index, self.own).mapped())
                for index, one in enumerate(self.images)
            ]
        except OSError as error:
            if error.errno != errno.ENOMEM:
                raise
            raise MemoryError(
                f"writing {self.name} as {self.format.label} maps all its pixels, which "
                "`ulimit -v` does not allow; raise the limit and resume, or write NPY or Zarr"
            ) from error
        atomic.remove(draft)
        io.write_draft(draft, self.name, joined(done))

    def complete(self) -> None:
        """Make the whole output, once all tiles are in. The source must still be open."""
        draft = self._draft(self.own)
        if not self.direct:
            for tiles in self.own.glob("tiles-*"):
                atomic.discard(tiles)
            self._convert(draft)
            # A writer's reference cycles would keep the pixels mapped.
            gc.collect()
        elif self.zarr:
            for image in (image for image in self.images if image.fixed):
                containers.copy(image.data, array := self.format.module.reopened(draft, image))
                atomic.sync_tree(draft / array.path)
        elif self.images[0].fixed:
            np.save(draft, self.images[0].data)
            atomic.sync([draft])
        (self.own / "complete").touch()
        atomic.sync([self.own])

    def publish(self) -> None:
        atomic.publish(self._draft(self.own), self.path)
        atomic.sync([self.path.parent])
        if self.own.exists():
            atomic.discard(self.folder)

    def abandon(self) -> None:
        """Remove the folder, unless it is another job's or holds work worth resuming."""
        if self.own.exists() and not self._begun():
            atomic.discard(self.folder)
