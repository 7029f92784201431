"""Reads files of trained weights, and checks them.

A file is a NumPy archive with arrays named `KIND/LAYER`. docs/learned.md has the layers.
"""

import functools
import hashlib
import json
import zipfile
import zlib
from collections.abc import Sequence
from itertools import count, takewhile
from pathlib import Path

import numpy as np

from fastdenoise import models
from fastdenoise.common.kinds import noise_from_json
from fastdenoise.common.profiles import BANDS
from fastdenoise.common.weights import arrays_in
from fastdenoise.core.problem import Stack
from fastdenoise.kernels import balance
from fastdenoise.kernels.engine.registers import GROUP
from fastdenoise.kernels.graph import Shape
from fastdenoise.kernels.winograd import WIDEST
from fastdenoise.solvers.network.packing import Packed

FOLDER = Path(__file__).parent / "weights"
# A stored model names its network, so a file here never changes once it is released.
SHIPPED = ("stencil-1", "stencil-2", "fast-1")
_PATHS = {name: FOLDER / f"{name}.npz" for name in SHIPPED}
DEFAULT, FAST = "stencil-2", "fast-1"
# The array in which `fit` leaves its notes, as the bytes of some JSON.
NOTES = "notes"
# The width of the layer that reads the noise's description, and the slices read on either side.
HIDDEN, NEIGHBOURS = 24, 3
# The planes that each kind of network reads and writes.
PLANES = {"grey": (1, 1), "colour": (3, 3), "volume": (2 * NEIGHBOURS + 1, 1)}
# The most scales that a network may have, and the least side of an image in pixels.
MOST_SCALES, SMALLEST_SIDE = 5, 16
# What reading a damaged or foreign file can raise.
_DAMAGE = (
    ValueError, TypeError, OSError, EOFError, RuntimeError, MemoryError, zipfile.BadZipFile,
    zlib.error,
)  # fmt: skip


def suits(stack: Stack) -> bool:
    """Return whether the images are planes or volumes, and large enough for the network."""
    sides = [stack.images.shape[2 + axis] for axis in stack.axes[-2:]]
    return len(stack.axes) in (2, 3) and min(sides) >= SMALLEST_SIDE


def shape_of(kind: str, widths: Sequence[int]) -> Shape:
    """Return the checked shape of a network with `widths` channels at its scales, finest first."""
    if not 2 <= len(widths) <= MOST_SCALES or any(n % GROUP or not 0 < n <= WIDEST for n in widths):
        raise ValueError(
            f"the {kind} network needs 2 to {MOST_SCALES} widths, each a multiple of {GROUP} up "
            f"to {WIDEST}, not {list(widths)}"
        )
    return Shape(tuple(widths), *PLANES[kind])


def widths_in(arrays: dict[str, np.ndarray], prefix: str = "") -> list[int]:
    """Return the channels at each scale, as the shapes of the network's first layers give them."""
    names = takewhile(arrays.__contains__, (f"{prefix}first{scale}" for scale in count()))
    return [np.atleast_1d(arrays[name]).shape[-1] for name in names]


def layer_shapes(shape: Shape) -> dict[str, tuple[int, ...]]:
    """Return the shape of each array that a network must have, by the layer's name."""
    found: dict[str, tuple[int, ...]] = {}
    for scale, width in enumerate(shape.widths):
        found |= {
            f"first{scale}": (36, shape.read, width),
            f"last{scale}": (width, 4 * shape.written),
        }
        if scale:
            folded = 4 * shape.widths[scale - 1]
            found |= {f"down{scale}": (folded, width), f"up{scale}": (width, folded)}
    steps = shape.steps
    found |= {f"step{index}": (3, 3, width, width) for index, width in enumerate(steps)}
    inputs = BANDS * shape.written + shape.read * (shape.read > shape.written)
    return found | {"told": (inputs + 1, HIDDEN), "biases": (HIDDEN + 1, shape.written, sum(steps))}


class Network:
    """Holds a file's grey, colour and volume networks.

    A file from `fit` names the kinds that were `tuned`, and may carry their `noise`.
    """

    def __init__(self, path: Path) -> None:
        self._content = content = path.read_bytes()
        self.checksum = hashlib.sha256(content).hexdigest()[:16]
        self._unpacked: dict[str, dict[str, np.ndarray]] = {}
        try:
            arrays = arrays_in(content, NOTES, *(f"{kind}/first" for kind in PLANES))
            self.shapes = {kind: shape_of(kind, widths_in(arrays, f"{kind}/")) for kind in PLANES}
            # A shipped file is known to be sound, and a call needs only one of its networks.
            if path not in _PATHS.values():
                for kind in PLANES:
                    self._layers(kind)
            notes = json.loads(arrays[NOTES].astype("u1").tobytes()) if NOTES in arrays else {}
            self.tuned: list[str] | None = dict(notes).get("tuned")
            self.noise = noise_from_json(text) if (text := notes.get("noise")) else None
        except _DAMAGE as error:
            raise ValueError(
                f"the network {path} is damaged, or is not a fastdenoise network: {error}"
            ) from error
        self._packed: dict[str, Packed] = {}
        self.stride = max(shape.stride for shape in self.shapes.values())
        # How far beyond an aligned tile a pixel can still change it.
        self.reach = max(shape.reach for shape in self.shapes.values()) + balance.REACH

    def _layers(self, kind: str) -> dict[str, np.ndarray]:
        """Return one network's arrays, which are unpacked and checked at the first call."""
        if kind not in self._unpacked:
            arrays = arrays_in(self._content, f"{kind}/")
            self._unpacked[kind] = _checked(kind, self.shapes[kind], arrays)
        return self._unpacked[kind]

    @property
    def kinds(self) -> dict[str, dict[str, np.ndarray]]:
        """Return each network's arrays by layer."""
        return {kind: self._layers(kind) for kind in PLANES}

    def packed(self, kind: str) -> Packed:
        if kind not in self._packed:
            self._packed[kind] = Packed(self.shapes[kind], self._layers(kind))
        return self._packed[kind]


def _checked(kind: str, own: Shape, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    found = {}
    for name, shape in layer_shapes(own).items():
        values = found[name] = arrays.get(f"{kind}/{name}", np.empty(0))
        if values.shape != shape:
            raise ValueError(f"it has no {kind}/{name} of shape {shape}")
        if not (abs(values) < 1e3).all():
            raise ValueError(f"its {kind}/{name} holds NaN or huge numbers")
    return found


@functools.lru_cache(maxsize=4)
def _cached(path: Path, _state: tuple[int, ...]) -> Network:
    return Network(path)


def _load_user_file(path: Path, name: str) -> Network:
    """Return the network in a user's file, and read it again if the file has changed."""
    if not path.is_file():
        raise FileNotFoundError(
            f"the network {name!r} is not a file, and this version ships only {', '.join(SHIPPED)}"
        )
    state = path.stat()
    version = state.st_ino, state.st_size, state.st_mtime_ns, state.st_ctime_ns
    return _cached(path.absolute(), version)


def load(name: str, checksum: str | None = None) -> Network:
    """Return a shipped network by its name, or the user's by its path."""
    path = _PATHS.get(name) or Path(name)
    network = _cached(path, ()) if name in SHIPPED else _load_user_file(path, name)
    if checksum not in (None, network.checksum):
        raise ValueError(
            f"the network {path} has changed since this model was settled; restore it, or pass "
            "model.replace(checksum=None)"
        )
    return network


def of(model: models.Learned) -> Network:
    """Return the network that a model names, or the default one."""
    return load(model.network or DEFAULT, model.checksum)


def named(model: models.Learned) -> models.Learned:
    """Return the model with its network's name, and the checksum of one that is not shipped."""
    name = model.network or DEFAULT
    checksum = load(name, model.checksum).checksum
    return model.replace(network=name, checksum=None if name in SHIPPED else checksum)
