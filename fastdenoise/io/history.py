"""Makes the line of text in which an output records how it was made."""

from typing import Any

from fastdenoise import __version__
from fastdenoise.models import Model, Penalized, parts, per_pixel

# The line is stored under this name, in a format that has attributes or fields.
HISTORY = "fastdenoise"
# A model's JSON is left out above this many characters, as when it has a value for each column.
LONGEST = 6000


def line(made_by: Model | str) -> str:
    """Return the version, the model in words and, if short, the JSON that `--settled` takes."""
    words = f"fastdenoise {__version__}: {made_by}"
    if isinstance(made_by, str) or per_pixel(made_by) or Penalized in map(type, parts(made_by)):
        return words
    return f"{words} {text}" if len(text := made_by.to_json()) <= LONGEST else words


def short(text: str) -> str:
    """Return a history line without its JSON, for a short field."""
    return text.partition(" {")[0]


def existing_attribute(image: Any, *nodes: Any) -> tuple[Any, str] | None:
    """Return the first node with a history attribute, and its name. A copy gains no new one."""
    for node in nodes if image.history and not image.level else ():
        for name in (HISTORY, "history"):
            if isinstance(node.attrs.get(name), str | bytes):
                return node, name
    return None


def appended(earlier: Any, text: str) -> str:
    earlier = earlier.decode(errors="replace") if isinstance(earlier, bytes) else earlier
    return f"{earlier}; {text}" if earlier else text
