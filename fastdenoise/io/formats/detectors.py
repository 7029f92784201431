"""What EDF and CBF share: a detector's frames by fabio, which only logs many faults."""

import contextlib
import logging
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastdenoise.common import extras

# Pilatus and Eiger write these for a gap and for a bad pixel.
FLAGS = (-1, -2)


class _Faults(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.thread, self.found = threading.get_ident(), list[str]()

    def emit(self, record: logging.LogRecord) -> None:
        self.found += [record.getMessage()] * (record.thread == self.thread)


@contextlib.contextmanager
def strictly(module: str) -> Iterator[Any]:
    library, faults = extras.need(f"fabio.{module}", "detectors"), _Faults()
    logging.getLogger("fabio").addHandler(faults)
    try:
        yield library
    finally:
        logging.getLogger("fabio").removeHandler(faults)
    if faults.found:
        raise ValueError(faults.found[0])


def negatives(data: np.ndarray) -> dict[str, Any]:
    """In counts they are flags. A difference of frames has many negative values, which are data."""
    if data.dtype.kind != "i" or len(np.unique(data[data < 0])) > 2 * len(FLAGS):
        return {}
    return {"valid": (0, np.iinfo(data.dtype).max)}


def plane(data: Any, label: str) -> np.ndarray:
    if len(data.shape) != 2:
        raise ValueError(
            f"{label} holds planes, and the image has {len(data.shape)} axes; write a TIFF"
        )
    return np.ascontiguousarray(data, data.dtype.newbyteorder("="))
