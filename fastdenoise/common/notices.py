"""Issues warnings, and makes text safe to print."""

import contextlib
import inspect
import re
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])
_is_silenced = ContextVar("is_silenced", default=False)
# This matches controls, line breaks, marks that reverse text, and the bytes of a non-UTF-8 name.
UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """Return `text` with escapes for all that could steer a terminal or forge a line of a log."""

    def escaped(found: re.Match[str]) -> str:
        code = ord(found[0])
        return f"\\x{code & 255:02x}" if 0xDC80 <= code <= 0xDCFF else ascii(found[0])[1:-1]

    return UNPRINTABLE.sub(escaped, text)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the caller's line, however deep in the package this is."""
    if _is_silenced.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Drop this thread's warnings, while it plans something that the caller did not ask for."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)
