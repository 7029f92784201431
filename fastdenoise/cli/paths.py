"""Turns what was typed into pairs of an input and its output."""

import glob
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import click

from fastdenoise.io import formats


class Pair(NamedTuple):
    """Both as they are printed."""

    source: str
    target: str


def _real(path: str) -> str:
    return os.path.normcase(os.path.realpath(path))


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not formats.is_zarr(path)


def _walk(folder: Path, output: str) -> Iterator[Path]:
    """The images below `folder`, leaving out hidden files and our own outputs."""
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.name.endswith(".partial"):
            continue
        if not _is_folder(path):
            yield from [path] if formats.by_suffix(path) or path.is_dir() else []
        elif _real(str(path)) != _real(output) and not path.is_symlink():
            yield from _walk(path, output)


def _expand(typed: str, output: str) -> Iterator[tuple[str, Path]]:
    """Each input, and its name inside an output folder."""
    # A name that exists is never a pattern, whatever brackets it has.
    matches = [] if os.path.lexists(typed) else sorted(glob.glob(typed, recursive=True))  # noqa: PTH207
    for match in matches or [typed]:
        if not _is_folder(folder := Path(match)):
            yield match, Path(folder.name)
            continue
        found = [(str(path), path.relative_to(folder)) for path in _walk(folder, output)]
        if not found and not matches:
            raise click.UsageError(f"there are no images in {typed}")
        yield from found


def _renamed(name: Path, source: str, suffix: str | None) -> Path:
    named = formats.by_suffix(name)
    if not suffix and named and named.name != "dicom":
        return name
    if not suffix:
        try:
            suffix = formats.by_content(Path(source)).suffixes[0].replace(".dcm", ".tif")
        except (OSError, ValueError):
            return name  # reading it will say what is wrong
    old = (
        max((s for s in named.suffixes if name.name.lower().endswith(s)), key=len) if named else ""
    )
    return name.with_name(f"{name.name[: len(name.name) - len(old)]}.{suffix.lstrip('.')}")


def _check(pairs: list[Pair]) -> None:
    sources, seen = {_real(pair.source): pair.source for pair in pairs}, dict[str, str]()
    for source, target in pairs:
        if (place := _real(target)) in seen:
            raise click.UsageError(f"{seen[place]} and {source} would both be written to {target}")
        if sources.get(place, source) != source:
            raise click.UsageError(f"the result for {source} would replace the input {target}")
        seen[place] = source


def pairs(inputs: Sequence[str], output: str, suffix: str | None) -> list[Pair]:
    found = list(
        {
            _real(source): (source, name)
            for typed in inputs
            for source, name in _expand(typed, output)
        }.values()
    )
    out = Path(output)
    several = len(found) > 1 or any(_is_folder(Path(typed)) for typed in inputs)
    unnamed = not formats.by_suffix(out) and (several or not out.suffix)
    try:
        if (
            (output.endswith(("/", os.sep)) and not formats.is_zarr(out))
            or unnamed
            or (_is_folder(out) and not formats.by_suffix(out))
        ):
            formats.for_output(Path(f"image.{(suffix or 'tif').lstrip('.')}"))
            result = [
                Pair(source, str(out / _renamed(name, source, suffix))) for source, name in found
            ]
        else:
            formats.for_output(out)
            result = [Pair(source, output) for source, _ in found]
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    _check(result)
    return result
