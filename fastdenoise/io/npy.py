"""NumPy's own format. Nothing is ever unpickled."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from fastdenoise.io.image import Deferred, Image, plain


def read(path: Path, _closer: ExitStack) -> list[Image]:
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    return [plain(Deferred(mapped.shape, mapped.dtype, lambda: np.load(path), lambda: mapped))]


def write(path: Path, images: list[Image]) -> None:
    with path.open("wb") as file:
        np.save(file, images[0].data, allow_pickle=False)
