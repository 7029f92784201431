"""Lists a network's layers in the order in which they run, with what each of them reads."""

import functools
from typing import NamedTuple

from fastdenoise.kernels.engine.registers import GROUP

# These are the kinds of layer. LOAD and STORE are in `ends`, and the others are in `layers`.
# A MIX is a sum of matrix products, and a RISE adds such a sum to a tensor in place.
LOAD, POOL, LEVEL, COARSER_LEVEL, MIX, RISE, STEP, STORE = range(8)


class Shape(NamedTuple):
    """Holds a network's channels at each scale, and how many planes it reads and writes."""

    widths: tuple[int, ...]
    read: int
    written: int

    @property
    def stride(self) -> int:
        """Return the multiple of pixels that sides are padded to, and that tiles start at."""
        return int(2 ** len(self.widths))

    @property
    def reach(self) -> int:
        """Return how many pixels beyond an aligned tile can still change its result."""
        margin = 2
        for _ in self.widths[1:]:
            margin = -(-margin // 2) + 2
        for _ in self.widths[1:]:
            margin = 2 * margin + 2
        return -(-2 * (margin + 1) // self.stride) * self.stride

    @property
    def steps(self) -> list[int]:
        """Return the channels of each step, on the way down the scales and then up again."""
        return [width for width in (*self.widths, *self.widths[-2::-1]) for _ in range(2)]


class Input(NamedTuple):
    """Names a tensor that a layer reads, `looks` pixels around its own, and the weights for it.

    A tensor has the number of the layer that writes it.
    """

    tensor: int
    weights: str = ""
    looks: int = 0


class Layer(NamedTuple):
    """Describes a layer by its kind, the scale and channels of its output, and its inputs."""

    kind: int
    scale: int
    channels: int
    inputs: tuple[Input, ...]


class Graph:
    """Holds the `layers` of a network. `packing` makes the weights that they name.

    Each step's bias is added by the layer before it. The step takes it out again as it adds the
    next one, with the weights named `rebias`.
    """

    def __init__(self, shape: Shape) -> None:
        self.shape, self._steps = shape, 0
        self.layers: list[Layer] = []
        planes = self._add(LOAD, 0, 4 * shape.read)
        levels = self._add(LEVEL, 0, shape.written, Input(planes, looks=1))
        self._add(STORE, 0, 0, Input(self._scale(0, planes, levels)[1]), Input(levels))

    def _add(self, kind: int, scale: int, channels: int, *inputs: Input) -> int:
        self.layers.append(Layer(kind, scale, channels, inputs))
        return len(self.layers) - 1

    def _step(self, x: int, onto: int, levels: int) -> int:
        """Append a layer that adds the convolution of the sorted `x` to the tensor `onto`."""
        number, (_, scale, channels, _) = self._steps, self.layers[onto]
        self._steps += 1
        inputs = Input(x, f"step{number}", 1), Input(onto), Input(levels, f"rebias{number}")
        return self._add(STEP, scale, channels, *inputs)

    def _mix_and_step(self, kind: int, scale: int, levels: int, *inputs: Input) -> int:
        """Append a sum of products, and the first of the two steps that follow it."""
        bias = Input(levels, f"bias{self._steps}")
        x = self._add(kind, scale, self.shape.widths[scale], *inputs, bias)
        return self._step(x, x, levels)

    def _scale(self, scale: int, planes: int, levels: int, *finer: Input) -> tuple[int, int]:
        """Append the layers of this and all coarser scales; return its features and correction."""
        x = self._mix_and_step(MIX, scale, levels, *finer, Input(planes, f"first{scale}", 1))
        coarser = []
        if scale + 1 < len(self.shape.widths):
            x = self._step(x, x, levels)
            pooled = self._add(POOL, scale + 1, self.layers[planes].channels, Input(planes))
            lower = self._add(COARSER_LEVEL, scale + 1, self.shape.written, Input(levels))
            below, correction = self._scale(scale + 1, pooled, lower, Input(x, f"down{scale + 1}"))
            x = self._mix_and_step(RISE, scale, levels, Input(x), Input(below, f"up{scale + 1}"))
            coarser = [Input(correction, "spread")]
        x = self._step(x, x, levels) if scale else x
        correction = self._add(MIX, scale, GROUP, Input(x, f"last{scale}"), *coarser)
        # Only the correction reads the very last step, which therefore writes just those channels.
        return x, correction if scale else self._step(x, correction, levels)

    def home(self, tensor: int) -> int:
        """Return the tensor whose memory `tensor` uses: itself, unless a rise adds it in place."""
        layer = self.layers[tensor]
        return layer.inputs[0].tensor if layer.kind == RISE else tensor

    def finer(self, index: int, given: Input) -> int:
        """Return by how many scales an input is finer than the layer's output."""
        return self.layers[index].scale - self.layers[given.tensor].scale


graph_of = functools.cache(Graph)
