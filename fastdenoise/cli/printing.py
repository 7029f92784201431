"""Prints the command's lines, and words its errors and summaries."""

import json
import sys
from typing import Any

import numpy as np

from fastdenoise.common.notices import UNPRINTABLE, printable
from fastdenoise.models import records

# The library's advice names its Python options. These are the same remedies for the command.
_AS_FLAGS = {
    "use batch_axes": "leave out --series",
    "with batch_axes or channel_axis": "with --axes",
    "batch_axes and channel_axis leave": "the axes leave",
    "see channel_axis": "see --axes",
    "with series_axis": "with --series",
    "pass stripe_axis and no settled model": "pass --stripes and no --settled",
    "raise max_iter or tol": "raise --max-iter or --tol",
    "use denoise_large": "use the command run, which streams it",
    "deblur it in parts, by deblur_large": "use --model rl, which is streamed",
    "leave them out of batch_axes": "say so as in --axes ZYX",
    "give pinhole": "give --pinhole",
    "give fd.PSF its centre and its background": "call deblur from Python with fd.PSF",
    "pass fd.PSF(psf)": "use --model rl",
    "give tol=0 and max_iter": "give --iterations",
    "mark them with mask=, or use": "use",
    " and tgv take bounds=; L1TV has a parameter of its own": ", tgv and l1tv take --bounds",
    "pass model.replace(frames=())": 'set "frames" to [] in its JSON',
    "model.replace(checksum=None)": 'its JSON with "checksum" set to null',
    'doubt="remove"': "--doubt remove",
    "estimate_noise(image, repeat=second)": "--repeat FILE",
    "give one of them with blank=True": "give one of them to inspect --blank",
    "give repeats": "give repeats with --repeat",
    "name the axis of the frames with batch_axes": "name the frames with --axes or --per-slice",
    "mark any huge values with mask=": "mark any huge values with --nodata",
    **{f'color="{name}"': f"--color {name}" for name in ("rgb", "coupled", "separate")},
}


def in_flags(message: str) -> str:
    """Return a warning or an error with its advice in the command's terms."""
    for words, flags in _AS_FLAGS.items():
        message = message.replace(words, flags)
    return message


def say(*lines: str, error: bool = False) -> None:
    """Print the lines in one write, so that those of several ranks do not interleave."""
    stream = sys.stderr if error else sys.stdout
    stream.write("".join(f"{printable(line)}\n" for line in lines))
    stream.flush()


def say_json(record: dict[str, Any]) -> None:
    """Print a record as valid UTF-8. `json` and `os.fsencode` give back a name that is not."""
    text = json.dumps(record, ensure_ascii="utf" not in (sys.stdout.encoding or "").lower())
    say(UNPRINTABLE.sub(lambda found: f"\\u{ord(found[0]):04x}", text))


def cause(error: BaseException) -> str:
    """Return an error's cause in one line, without the path, which the caller prints."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    expected = isinstance(error, ValueError | TypeError | OSError | MemoryError | ImportError)
    expected |= type(error) is RuntimeError
    words = in_flags(" ".join(str(error).split()))
    return words if expected and words else f"{type(error).__name__}: {words}".removesuffix(": ")


def summary(details: dict[str, Any]) -> str:
    """Return a few words on what was done to one image."""
    if details["model"] == "inpaint":
        return "inpaint"
    # A record lacks the values of a map, and they are not printed.
    model = records.to_model(details, {"levels": np.ones(1)})
    count = details["iterations"]
    is_said = count <= 1 or f" {count} iterations" in str(model)
    return str(model) if is_said else f"{model}, {count} iterations"
