"""Reads a file of trained weights."""

import io
import zipfile

import numpy as np

# A file that unpacks to more bytes than this is refused, before it can exhaust the memory.
_MOST_BYTES = 2**26


def arrays_in(content: bytes, *prefixes: str) -> dict[str, np.ndarray]:
    """Return the arrays of an .npz file by name, as float32.

    With `prefixes`, only arrays whose names start with one of them are unpacked. An array with
    a `.scale` beside it is stored in multiples of that, and is scaled back.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
            raise ValueError(f"it is too large: it unpacks to more than {_MOST_BYTES >> 20} MiB")
    with np.load(io.BytesIO(content), allow_pickle=False) as stored:
        names = [name for name in stored if name.startswith(prefixes or "")]
        arrays = {name: np.asarray(stored[name], np.float32) for name in names}
    return {
        name: values * arrays.get(f"{name}.scale", np.float32(1))
        for name, values in arrays.items()
        if not name.endswith(".scale")
    }
