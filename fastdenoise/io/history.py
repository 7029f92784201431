"""The line by which an output says how it was made."""

from typing import Any

from fastdenoise import __version__
from fastdenoise.models import Model, per_pixel

# The name of the attribute or field, in a format that has such.
HISTORY = "fastdenoise"
# A longer model holds a value for each column or frame, and belongs in the JSON record.
LONGEST = 6000


def line(made_by: Model | str) -> str:
    """The version, the model in words, and where it is short the JSON that `--settled` takes."""
    words = f"fastdenoise {__version__}: {made_by}"
    if isinstance(made_by, str) or per_pixel(made_by):
        return words
    return f"{words} {text}" if len(text := made_by.to_json()) <= LONGEST else words


def short(text: str) -> str:
    """Without the JSON, for a field of one line."""
    return text.partition(" {")[0]


def place(image: Any, *nodes: Any) -> tuple[Any, str] | None:
    """The first history that a copied container keeps as text. Such a copy gains no attribute."""
    for node in nodes if image.history and not image.level else ():
        for name in (HISTORY, "history"):
            if isinstance(node.attrs.get(name), str | bytes):
                return node, name
    return None


def continued(earlier: Any, text: str) -> str:
    earlier = earlier.decode(errors="replace") if isinstance(earlier, bytes) else earlier
    return f"{earlier}; {text}" if earlier else text
