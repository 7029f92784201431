"""Image files, with their axes and metadata.

A missing optional package raises an ImportError that gives the command to install it.
"""

import contextlib
import errno
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise.io import atomic, choice, convert, formats, pyramids
from fastdenoise.io.image import FormatWarning, Image, check_size, joined, plain

__all__ = ["FormatWarning", "Image", "opened", "read", "write"]
_SYSTEM_FAULTS = (errno.EIO, errno.EMFILE, errno.ENFILE, errno.ESTALE)


@contextlib.contextmanager
def decoding(label: str) -> Iterator[None]:
    """Each library has errors of its own for a damaged file; callers should need only one."""
    try:
        yield
    except (ImportError, MemoryError, PermissionError, Warning, choice.NoImage):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno == errno.ENOMEM:
            raise MemoryError(
                f"the {label} file cannot be mapped in the address space that `ulimit -v` allows"
            ) from error
        if isinstance(error, OSError) and error.errno in _SYSTEM_FAULTS:
            raise
        raise ValueError(f"unreadable {label} file: {error or type(error).__name__}") from error


@contextlib.contextmanager
def opened(path: str | os.PathLike[str], dataset: str | Sequence[str] = ()) -> Iterator[Image]:
    """The file's image with its pixels still on disk, to be sliced while the block lasts.

    `dataset` names the arrays that are images, whatever the file says. All others are `fixed`.
    """
    path, wanted = Path(path), [dataset] if isinstance(dataset, str) else list(dataset)
    entry = formats.by_content(path)
    with contextlib.ExitStack() as closer:
        is_tree = "tree" in entry.holds
        with decoding(entry.label):
            images = entry.module.read(path, closer, *[wanted] * is_tree)
        if not images:
            raise choice.NoImage(f"the {entry.label} file holds no image")
        yield joined(choice.chosen(images, wanted) if wanted and not is_tree else images)


def _in_memory(image: Image) -> Image:
    data = np.asarray(image.data)
    data = data if data.flags.writeable and not isinstance(data.base, np.memmap) else data.copy()
    return image.replace(data=data, mask=None if image.mask is None else np.asarray(image.mask))


def loaded(image: Image) -> Image:
    """An opened image with all its pixels in memory."""
    check_size(sum(one.nbytes for one in image.all))
    with decoding(formats.BY_NAME[next(iter(image.header), "npy")].label):
        return joined([_in_memory(one) for one in image.all])


def read(path: str | os.PathLike[str], dataset: str | Sequence[str] = ()) -> Image:
    """Read a file of any supported format, told by its content, or a folder of DICOM slices.

    A damaged file raises ValueError. One whose pixels need over half the memory raises
    MemoryError before they are read; `opened` and `denoise_large` take such files.
    """
    with opened(path, dataset) as image:
        for original in filter(None, (own.get("original") for own in image.header.values())):
            original.hold()
        return loaded(image)


def write(path: str | os.PathLike[str], image: Any, like: Image | None = None) -> None:
    """Write an `Image` or an array, in the format that the name ends in, whole or not at all.

    With `like`, the array holds intensities and takes that image's dtype and metadata. What the
    format cannot hold gives a `FormatWarning`.
    """
    if like is not None:
        from fastdenoise.io.samples import stored

        if np.shape(image) != like.data.shape:
            raise ValueError(
                f"the array has shape {np.shape(image)}, but like has {like.data.shape}"
            )
        image = like.replace(data=stored(like, np.asarray(image), like.data.dtype))
        image = joined(pyramids.rebuilt(image.all, [one.data for one in like.all]))
    elif not isinstance(image, Image):
        image = plain(np.asarray(image))
        if (
            image.axes.endswith("S")
            and image.data.shape[-1] in (2, 4)
            and "flat" in formats.for_output(Path(path)).holds
        ):
            image = image.replace(alpha=(image.data.shape[-1] - 1,))
    if image.data.dtype.kind not in "biufc":
        raise TypeError(f"an image must hold numbers, but its dtype is {image.data.dtype}")
    formats.for_output(Path(path))
    with atomic.writing(Path(path)) as draft:
        write_draft(draft, Path(path), image)


def write_draft(draft: Path, path: Path, image: Image) -> None:
    """Put on the disk, as `draft`, what is to become `path`."""
    entry = formats.for_output(path)
    images = convert.fit(image.all, entry)
    with atomic.blaming(path):
        entry.module.write(draft, images)
        atomic.sync_tree(draft)
