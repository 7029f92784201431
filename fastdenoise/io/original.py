"""The container that an image came from. An output starts as its copy, so all else stays exact."""

import io
import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from fastdenoise.common import resources


def _stamp(path: Path) -> tuple[int, int]:
    state = path.stat()
    return state.st_size, state.st_mtime_ns


class Original:
    """A file or a folder, which is read again at the time of writing unless it is held."""

    def __init__(self, path: Path) -> None:
        self.path, self.stamp = path.absolute(), None if path.is_dir() else _stamp(path)
        self.held: dict[str, bytes] | None = None

    def _names(self, part: str = "") -> list[str]:
        if self.held is not None:
            return [name for name in self.held if name.startswith(f"{part}/".lstrip("/"))]
        if not self.path.exists() or (self.stamp and _stamp(self.path) != self.stamp):
            raise ValueError(f"{self.path.name} has changed or gone since it was read")
        if self.stamp:
            return [""]
        files = (
            Path(top, n)
            for top, _, each in os.walk(self.path / part, followlinks=True)
            for n in each
        )
        return [file.relative_to(self.path).as_posix() for file in files]

    def hold(self) -> None:
        """Keep it in memory, if that is cheap, so that its owner may move or replace it."""
        names = [] if self.held is not None else self._names()
        if names and sum((self.path / n).stat().st_size for n in names) < resources.memory() // 8:
            self.held = {name: (self.path / name).read_bytes() for name in names}

    def readable(self) -> Path | io.BytesIO:
        """For one file."""
        self._names()
        return self.path if self.held is None else io.BytesIO(self.held[""])

    def copy_file(self, name: str, target: Path) -> None:
        """One file of a folder, if it is there."""
        if name in self.held if self.held is not None else (self.path / name).exists():
            (target / name).parent.mkdir(parents=bool(name), exist_ok=True)
            if self.held is not None:
                (target / name).write_bytes(self.held[name])
            else:
                shutil.copyfile(self.path / name, target / name)

    def copy_to(self, target: Path, wanted: Callable[[str], bool] = lambda _: True) -> None:
        for name in filter(wanted, self._names()):
            self.copy_file(name, target)


@dataclass(frozen=True)
class Origin:
    """The file that an image was read from, the name of its format, and its side files by kind.

    Its output must leave the `spared` files alone, as other inputs of the same run need them.
    """

    path: Path = Path()
    format: str = ""
    sides: dict[str, Original] = field(default_factory=dict)
    spared: frozenset[Path] = frozenset()
