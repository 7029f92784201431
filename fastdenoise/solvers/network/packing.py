"""Lays a network's weights out for the kernels, in a basis that makes its nonlinearity cheap.

The network sorts pairs of channels. With m = (a + b)/2 and d = (a − b)/2, the sorted pair is
m + |d| and m − |d|. So the kernels keep each pair as (m, d), and only take the absolute value of d.
The weights absorb the change of basis.
"""

from collections.abc import Iterator

import numpy as np

from fastdenoise.kernels import graph, layers, winograd
from fastdenoise.kernels.engine.registers import FLOAT, GROUP
from fastdenoise.kernels.graph import Shape
from fastdenoise.solvers.shared.grid import aligned

Arrays = dict[str, np.ndarray]
# A layer has at most this many terms, with the one that marks their end.
_MOST_TERMS = 7


def _paired(values: np.ndarray, width: int) -> np.ndarray:
    """Return weights that write (m, d), for ones that write pixels of `width` channels."""
    a, b = np.split(values.reshape(*values.shape[:-1], -1, width).astype(float), 2, axis=-1)
    return np.stack([a + b, a - b], axis=-1).reshape(values.shape) / 2


def _from_pairs(values: np.ndarray, width: int) -> np.ndarray:
    """Return weights that read (m, d), for ones that read pixels of `width` channels."""
    return 2 * _paired(values.swapaxes(-1, -2), width).swapaxes(-1, -2)


def _spreading(planes: int) -> np.ndarray:
    """Return the weights that repeat each corner of a folded correction over a finer pixel."""
    taps = np.zeros((2, 4 * planes, 2, GROUP))
    for y, x, k in np.ndindex(2, 2, planes):
        taps[y, (2 * y + x) * planes + k, x, k : 4 * planes : planes] = 1
    return taps.reshape(2, 4 * planes, -1)


def _weights(shape: Shape, arrays: Arrays) -> Arrays:
    """Return the weights that the graph names, as (part, in, out).

    A part is a row of the input, a row of the output if that is finer, or a Winograd point.
    """
    found = {"spread": _spreading(shape.written)}
    for scale, width in enumerate(shape.widths):
        first = _paired(arrays[f"first{scale}"], width)
        # Exactly zero sums make the network blind to an offset.
        found[f"first{scale}"] = (first - first.mean(axis=0)).reshape(3, -1, width)
        last = _from_pairs(arrays[f"last{scale}"], width)
        found[f"last{scale}"] = np.pad(last, [(0, 0), (0, GROUP - last.shape[1])])[None]
        if scale:
            finer = shape.widths[scale - 1]
            down = _paired(_from_pairs(arrays[f"down{scale}"], finer), width)
            up = _paired(_from_pairs(arrays[f"up{scale}"], width), finer)
            found[f"down{scale}"] = down.reshape(2, -1, width)
            found[f"up{scale}"] = up.reshape(width, 2, -1).swapaxes(0, 1)
    ends = np.cumsum(shape.steps)
    biases = [_paired(b, b.shape[-1]) for b in np.split(arrays["biases"], ends[:-1], axis=-1)]
    for number, width in enumerate(shape.steps):
        taps = _paired(_from_pairs(arrays[f"step{number}"], width), width)
        rebias = (0 if number % 2 else biases[number + 1]) - biases[number]
        if number == len(biases) - 1:
            taps, rebias = taps @ found["last0"][0], rebias @ found["last0"][0]
        found[f"step{number}"] = winograd.evaluated(taps)
        found[f"bias{number}"], found[f"rebias{number}"] = biases[number], rebias
    return found


def _terms(network: graph.Graph, index: int, weights: Arrays) -> Iterator[tuple[str, list[int]]]:
    """Yield the name of each term's weights, and its row of the table with a place within them."""
    layer = network.layers[index]
    for given in layer.inputs[layer.kind == graph.RISE :]:
        finer, name = network.finer(index, given), given.weights
        parts, inner, columns = weights[name].shape if name else (1, 0, 0)
        by_rows = layer.kind != graph.STEP and finer >= 0 and "bias" not in name
        for y in range(parts if by_rows else 1):
            offsets = y - given.looks, -given.looks
            yield name, [given.tensor, finer, *offsets, inner, y * inner * columns * FLOAT]


class Packed:
    """Holds one network's weights, and the tables of its layers' `kinds` and terms."""

    def __init__(self, shape: Shape, arrays: Arrays) -> None:
        network, weights = graph.graph_of(shape), _weights(shape, arrays)
        self.shape, self._told = shape, arrays["told"]
        self.kinds = np.array([layer.kind for layer in network.layers], np.intp)
        self._terms = np.full((len(self.kinds), _MOST_TERMS, layers.TERM), layers.NONE, np.intp)
        self._is_bias = np.zeros(self._terms.shape[:2], bool)
        # The weights start with a row of zeros, which stands for the rows beyond the image.
        fixed: list[np.ndarray] = [np.zeros(layers.ROW)]
        varying, starts = list[np.ndarray](), {"": 0}
        for name, values in weights.items():
            pieces = varying if "bias" in name else fixed
            starts[name] = FLOAT * sum(piece.shape[-1] for piece in pieces)
            pieces.append(values.reshape(len(values), -1) if "bias" in name else values.ravel())
        for index in range(len(self.kinds)):
            for k, (name, term) in enumerate(_terms(network, index, weights)):
                self._terms[index, k], self._is_bias[index, k] = term, "bias" in name
                self._terms[index, k, layers.TAPS] += starts[name]
        self.weights = np.concatenate(fixed, out=aligned((sum(map(len, fixed)),), "f4")[0])
        self._to_biases = np.hstack(varying, dtype=np.float32)

    def terms(self, description: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the table of terms for noise of that description, and the biases it points to."""
        hidden = np.maximum(np.append(description, 1).astype(np.float32) @ self._told, 0)
        biases, terms = aligned(self._to_biases.shape[1:2], "f4")[0], self._terms.copy()
        np.einsum("h,hb->b", np.append(hidden, 1).astype(np.float32), self._to_biases, out=biases)
        addresses = biases.ctypes.data, self.weights.ctypes.data
        terms[..., layers.TAPS] += np.where(self._is_bias, *addresses)
        return terms, biases
