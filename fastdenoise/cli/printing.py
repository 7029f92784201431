"""What the command prints."""

import json
import sys
from typing import Any

from fastdenoise.common.notices import UNPRINTABLE, printable


def say(*lines: str, error: bool = False) -> None:
    """In one write, so that the lines of several ranks do not interleave."""
    stream = sys.stderr if error else sys.stdout
    stream.write("".join(f"{printable(line)}\n" for line in lines))
    stream.flush()


def say_json(record: dict[str, Any]) -> None:
    """As valid UTF-8. Python's `json` and `os.fsencode` give back a name that is not."""
    text = json.dumps(record, ensure_ascii="utf" not in (sys.stdout.encoding or "").lower())
    say(UNPRINTABLE.sub(lambda found: f"\\u{ord(found[0]):04x}", text))


def cause(error: BaseException) -> str:
    """One line, without the path that the caller prints."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    expected = isinstance(error, ValueError | TypeError | OSError | MemoryError | ImportError)
    expected |= type(error) is RuntimeError
    words = " ".join(str(error).split())
    return words if expected and words else f"{type(error).__name__}: {words}".removesuffix(": ")


def _numbers(value: Any) -> str:
    return "/".join(map(_numbers, value)) if isinstance(value, list) else f"{value:.3g}"


def summary(details: dict[str, Any]) -> str:
    """A record of `records.of_model` in a few words."""
    name, given = details["model"], details["parameters"]
    if name == "mixed":
        words = f"{summary(given['impulses'])}, then {summary(given['model'])}"
    elif name == "screened":
        fills = " and ".join(f"{value:.10g}" for value in given["nodata"])
        found = {
            f"{fills} as no data": fills,
            "as a mosaic": given["mosaic"],
            "channels apart": given["separate"],
        }
        words = ", ".join(
            [summary(given["model"]), *(text for text, true in found.items() if true)]
        )
    elif name == "stabilized":
        words = f"{summary(given['model'])} times the local sigma"
    else:
        words = name + (f" at weight {_numbers(given['weight'])}" if "weight" in given else "")
    return words + (f", {details['iterations']} iterations" if "iterations" in details else "")
