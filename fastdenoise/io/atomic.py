"""Outputs appear whole or not at all."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from fastdenoise.io import formats


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _beside(path: Path) -> Path:
    """Hidden, and with the same ending, from which some libraries take the compression."""
    return path.with_name(f".partial-{uuid.uuid4().hex[:12]}-{path.name[-48:].lower()}")


def check_target(path: Path) -> None:
    if path.is_dir() and not formats.is_zarr(path) and any(path.iterdir()):
        raise IsADirectoryError(f"{path} is a folder with other files in it")


def publish(draft: Path, path: Path) -> None:
    """Give `draft` the name `path`. A folder can't be renamed over, so an old one moves first."""
    check_target(path)
    if path.exists() and (path.is_dir() or draft.is_dir()):
        old = path.rename(_beside(path))
        draft.rename(path)
        remove(old)
    else:
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[Path]:
    """A temporary path, which becomes `path` if the block succeeds."""
    path = Path(os.path.realpath(path))
    check_target(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = _beside(path)
    try:
        yield draft
        publish(draft, path)
    finally:
        remove(draft)
