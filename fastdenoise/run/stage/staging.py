"""Manages the stage: the folder `<name>.partial`, in which a streamed output grows until whole.

Pixels lie in a folder there that is named for the job. A job that takes the stage over renames
that folder, so that no late task or earlier job can write to it or publish it, locks or none.
A late write through Zarr makes the old folder again, so a file marks the one that is real.
"""

import contextlib
import errno
import gc
import shutil
import uuid
from pathlib import Path
from typing import Any

from fastdenoise.common import resources
from fastdenoise.io import atomic, containers, convert, formats, pyramids, writing
from fastdenoise.io.formats import zarr_writer
from fastdenoise.io.image import Image, joined
from fastdenoise.io.raw import RawArray
from fastdenoise.run.stage import stores
from fastdenoise.run.stage.journal import Journal
from fastdenoise.run.tiling import Tiling

# Zarr leaves files with these names when its process is killed while it writes a chunk.
CHUNK_DRAFTS = f"*.{'[0-9a-f]' * 32}.partial"
MARK = "held"


def folder_for(path: Path) -> Path:
    return atomic.companion(atomic.real(path), "", ".partial")


def _bytes_on_disk(file: Path) -> int:
    """Return the room that `file` takes, or 0 if a late task of an earlier job has renamed it."""
    try:
        return getattr(file.stat(), "st_blocks", 0) * 512
    except FileNotFoundError:
        return 0


class Stage:
    """Holds the files of one unfinished output. `own` is this job's folder among them.

    `images` describe the output; their pixels need only a shape and a dtype, unless `fixed`. NPY
    and Zarr are `direct`, and only renamed at the end. Other formats are converted from NPY.
    """

    def __init__(self, path: Path, images: list[Image]) -> None:
        self.name, self.path, self.images = path, atomic.real(path), list(images)
        self.format, self.folder = formats.for_output(path, images[0].origin), folder_for(path)
        unscaled = not any(image.is_scaled for image in images)
        self.zarr = (
            unscaled and self.format.name == "zarr" and zarr_writer.keeps_layout(path, images)
        )
        self.direct = self.zarr or (unscaled and self.format.name == "npy")
        self.own = self.folder / f"job-{uuid.uuid4().hex[:12]}"

    def journal(self, index: int) -> Journal:
        return Journal(self.folder / str(index))

    def steps(self, index: int) -> list[int]:
        """Return what the sides of an image's tiles must be multiples of."""
        image = self.images[index]
        return zarr_writer.file_shape(image) if self.zarr else [1] * len(image.axes)

    def description(self) -> str:
        """Return a fingerprint of the staged metadata, which a resume would not write again."""
        return zarr_writer.fingerprint(self.images) if self.zarr else ""

    def last_home(self) -> Path:
        """Return the folder of the last job's pixels.

        Earlier releases did not mark it, and format 1 has the pixels at the top.
        """
        homes = self.folder.glob("job-*")
        return max(homes, key=lambda home: (home / MARK).exists(), default=self.folder)

    def is_held(self) -> bool:
        """Return whether the stage is still this job's own."""
        return (self.own / MARK).exists()

    def _array(self, index: int, home: Path) -> RawArray:
        data = self.images[index].data
        return RawArray.of_npy(home / f"data-{index}.npy", tuple(data.shape), data.dtype)

    def store(self, index: int, tiling: Tiling, home: Path) -> stores.Staged:
        """Return the store of an image's tiles in the job's folder `home`."""
        if self.zarr:
            name = zarr_writer.array_name(self.images[index])
            return stores.Chunks(home / "data.zarr", name, tiling)
        array, tiles = self._array(index, home), home / f"tiles-{index}"
        return (
            stores.FilePerTile(array, tiling, tiles)
            if tiles.exists()
            else stores.OneFile(array, tiling, final=self.direct)
        )

    def _begun(self) -> bool:
        """Return whether any tile is logged."""
        return any(self.folder.glob("*/done-*.log"))

    def _draft(self, home: Path) -> Path:
        """Return where the whole output lies just before it gets its name."""
        if self.direct:
            return home / ("data.zarr" if self.zarr else "data-0.npy")
        return home / "drafts" / self.name.name

    def was_published(self) -> bool:
        """Return whether a job was cut off between naming its output and clearing up."""
        home = self.last_home()
        # Earlier releases kept their draft at the top.
        waiting = self._draft(home).exists() or any(home.glob("whole-*"))
        return (home / "complete").exists() and not waiting and self.path.exists()

    def resumes(self, resume: bool | None) -> bool:
        """Return whether to finish an earlier run. Raise if there is one and `resume` is None."""
        atomic.check_target(self.path)
        convert.check_count(self.images, self.format)
        begun = self._begun() and any(self.last_home().glob("data*"))
        if begun and resume is None:
            raise FileExistsError(
                f"{self.folder} holds an unfinished run; finish it with resume=True (--resume), "
                "or start over with resume=False (--overwrite)"
            )
        return bool(begun and resume)

    def check_room(self, shared: bool) -> None:
        """Raise unless the disk has room for the stage and the output."""
        copies = 1 if self.zarr else 1 + (shared or not self.direct)
        needed = copies * sum(image.nbytes for image in self.images)
        old = sum(map(_bytes_on_disk, self.folder.rglob("*")))
        free = shutil.disk_usage(self.path.parent).free + old
        # Zarr's chunks are compressed.
        if needed > free * (10 if self.zarr else 1):
            raise OSError(
                errno.ENOSPC,
                f"{self.name} needs {resources.format_bytes(needed)} of disk, and "
                f"{resources.format_bytes(free)} are free",
            )

    def take_over(self, resuming: bool, shared: bool) -> None:
        """Make the stage this job's own. `shared` says that several processes will write."""
        if not resuming:
            atomic.discard(self.folder)
        # The mark comes first, since `abandon` removes a folder that has none, with its pixels.
        if resuming and (home := self.last_home()) != self.folder:
            (home / MARK).touch()
            home.rename(self.own)
        else:
            self.own.mkdir(parents=True)
            (self.own / MARK).touch()
            for data in self.folder.glob("data*"):
                data.rename(self.own / data.name)
        (self.own / "complete").unlink(missing_ok=True)
        if self.zarr and not resuming:
            zarr_writer.create(self._draft(self.own), self.images)
            atomic.sync_tree(self._draft(self.own))
        for index in (i for i, one in enumerate(self.images) if not (self.zarr or one.fixed)):
            array = self._array(index, self.own).create()
            if shared:
                (self.own / f"tiles-{index}").mkdir(exist_ok=True)
            else:
                array.reserve()
        atomic.sync([*self.own.iterdir(), self.own, self.folder, self.folder.parent])

    def check_held(self) -> None:
        """Raise if the stage is no longer this job's own."""
        if not self.is_held():
            raise OSError(
                errno.ESTALE,
                f"another job has taken {self.name} over, or {self.folder} was removed",
            )

    def _finished(self, sources: dict[int, Any]) -> list[Image]:
        """Return the images with their staged pixels, and with their pyramids rebuilt."""
        images = list(self.images)
        for index in sources:
            data = (
                zarr_writer.opened(self._draft(self.own), images[index])
                if self.zarr
                else self._array(index, self.own)
            )
            images[index] = images[index].replace(data=data)
        return pyramids.rebuilt(images, [sources.get(index) for index in range(len(images))])

    def _mapped(self, index: int, image: Image) -> Image:
        """Return the image with its pixels memory-mapped, for a writer that takes whole arrays."""
        data = (image := convert.with_plain_values(image, self.format)).data
        try:
            if isinstance(data, pyramids.Shrunk | containers.Computed):
                data = containers.on_disk(data, self.own / f"level-{index}.npy")
            return image.replace(data=data.mapped() if isinstance(data, RawArray) else data)
        except OSError as error:
            if error.errno != errno.ENOMEM:
                raise
            raise MemoryError(
                f"writing {self.name} as {self.format.label} maps all its pixels, which "
                "`ulimit -v` does not allow; raise the limit and resume, or write NPY or Zarr"
            ) from error

    def _convert(self, draft: Path, images: list[Image]) -> None:
        """Write the staged images to `draft` in the output's format."""
        if "tree" not in self.format.holds:
            images = [self._mapped(index, image) for index, image in enumerate(images)]
        for old in (draft.parent, *self.own.glob("whole-*")):
            atomic.remove(old)
        draft.parent.mkdir()
        writing.write_draft(draft, self.name, joined(images), streamed=True)

    def complete(self, sources: dict[int, Any]) -> None:
        """Make the whole output, once all tiles are in. `sources` has the inputs, by image."""
        draft = self._draft(self.own)
        if not self.direct:
            for tiles in self.own.glob("tiles-*"):
                atomic.discard(tiles)
            self._convert(draft, self._finished(sources))
            # A writer's reference cycles would keep the pixels mapped.
            gc.collect()
        elif self.zarr:
            for unfinished in list(draft.rglob(CHUNK_DRAFTS)):
                unfinished.unlink(missing_ok=True)
            images = self._finished(sources)
            zarr_writer.finish(draft, images)
            if len(images) > len(sources) or "zarr" in images[0].header:
                atomic.sync_tree(draft)
            else:
                atomic.sync([draft / "zarr.json", draft])
        elif self.images[0].fixed:
            containers.copy(self.images[0].data, self._array(0, self.own).create())
            atomic.sync([draft])
        if self.direct:
            writing.confirm(draft, self.name, self.format, self.images)
        (self.own / "complete").touch()
        atomic.sync([self.own])

    def publish(self) -> None:
        """Give the output its name, and remove the stage."""
        self.check_held()
        if self.direct:
            atomic.rename(self._draft(self.own), self.path)
        else:
            atomic.publish(self._draft(self.own), self.name)
        atomic.sync([self.path.parent])
        if self.is_held():
            atomic.discard(self.folder)

    def abandon(self) -> None:
        """Remove the folder, unless it is another job's or holds work worth resuming."""
        if not self.is_held():
            atomic.discard(self.own)
            with contextlib.suppress(OSError):
                self.folder.rmdir()
        elif not self._begun():
            atomic.discard(self.folder)
