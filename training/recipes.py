"""How each shipped network was trained."""

from typing import NamedTuple


class Stage(NamedTuple):
    """One kind's training. It starts from `start`: a shipped network, "grey", or random weights."""

    widths: tuple[int, ...]
    steps: int
    rate: float
    start: str | None = None


RECIPES = {
    "fast-1": {
        "grey": Stage((16, 32, 48), 22000, 0.006),
        "colour": Stage((32, 32, 48), 9000, 0.005, "grey"),
        "volume": Stage((16, 32, 48), 5000, 0.004, "grey"),
    },
}
# The rounds of simulation, and the steps, of each member of the noise estimator.
ESTIMATOR_ROUNDS, ESTIMATOR_STEPS = (26, 19), (16000, 23000)
