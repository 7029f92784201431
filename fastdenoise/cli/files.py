"""Opens the input of a pair and writes its output: a file, or the files of a series."""

import contextlib
import errno
import os
from collections.abc import Iterator
from pathlib import Path

from fastdenoise import io
from fastdenoise.cli.paths import Pair
from fastdenoise.io import atomic, formats, sequences
from fastdenoise.io.image import Image, joined


def refuse_to_replace(pair: Pair) -> None:
    for source, target, _ in pair.outputs:
        halves = (target, str(formats.partner(Path(target)) or target))
        if taken := next((half for half in halves if os.path.lexists(half)), None):
            same = Path(source).exists() and Path(taken).exists() and Path(source).samefile(taken)
            cause = "the output is the input" if same else f"{taken} exists"
            raise FileExistsError(
                errno.EEXIST, f"{cause}; pass --overwrite{'' if same else ' or --skip-existing'}"
            )


def _is_dicom(pair: Pair) -> bool:
    return formats.is_dicom(Path(pair.slices[0].source))


@contextlib.contextmanager
def opened(pair: Pair, datasets: tuple[str, ...]) -> Iterator[Image]:
    if pair.slices and not _is_dicom(pair):
        yield sequences.joined([Path(one.source) for one in pair.slices], datasets)
    elif pair.slices:
        from fastdenoise.io.formats import dicom

        with io.decoding("DICOM"):
            volume = dicom.volume_of([Path(one.source) for one in pair.slices])
        yield volume.replace(fixed=False) if datasets else volume
    else:
        with io.opened(pair.source, datasets) as image:
            yield image


def _write_draft(draft: Path, pair: Pair, images: list[Image]) -> None:
    io.write_draft(draft, Path(pair.target), joined(images), as_read=True)


def write(pair: Pair, images: list[Image], draft: Path | None) -> None:
    """Into `draft` if there is one. No slice of a series gets its name until all are written."""
    if draft:
        return _write_draft(draft, pair, images)
    outputs = [(pair, images)]
    if any(one.target for one in pair.slices):
        if _is_dicom(pair):
            from fastdenoise.io.formats.dicom_series import taken_apart
        else:
            from fastdenoise.io.sequences import taken_apart
        slices = zip(pair.slices, taken_apart(images[0]), strict=True)
        outputs = [(one, [image]) for one, image in slices if one.target]
    with contextlib.ExitStack() as drafts:
        for one, content in outputs:
            _write_draft(drafts.enter_context(atomic.writing(Path(one.target))), one, content)
