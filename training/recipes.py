"""How each shipped network was trained."""

from typing import NamedTuple


class Stage(NamedTuple):
    """It starts from `start`: a shipped network, a kind that is trained so far, or nothing."""

    kind: str
    widths: tuple[int, ...]
    steps: int
    rate: float
    start: str | None = None


RECIPES = {
    "fast-1": [
        Stage("grey", (16, 32, 48), 22000, 0.006),
        Stage("colour", (32, 32, 48), 9000, 0.005, "grey"),
        Stage("volume", (16, 32, 48), 5000, 0.004, "grey"),
        Stage("grey", (16, 32, 48), 10000, 0.002, "grey"),
    ],
    "stencil-2": [
        Stage("volume", (32, 48, 48, 32), 7000, 0.0025, "stencil-1"),
        Stage("grey", (32, 48, 48, 32), 5000, 0.0008, "stencil-1"),
    ],
}
# The rounds of simulation, and the steps, of each member of the noise estimator.
ESTIMATOR_ROUNDS, ESTIMATOR_STEPS = (26, 19), (16000, 23000)
