"""How each shipped network was trained."""

from typing import NamedTuple


class Stage(NamedTuple):
    """It starts from `start`: a shipped network, a kind that is trained so far, or nothing.

    Its weights then move a share of the way `back` to those of `stencil-1`. That keeps what the
    older one does well on real noise, and most of what the stage has added. With a `teacher`, the
    stage learns that network's results in place of the clean images.
    """

    kind: str
    widths: tuple[int, ...]
    steps: int
    rate: float
    start: str | None = None
    back: float = 0.0
    teacher: str | None = None


RECIPES = {
    "fast-1": [
        Stage("grey", (16, 32, 48), 22000, 0.006),
        Stage("colour", (32, 32, 48), 9000, 0.005, "grey"),
        Stage("volume", (16, 32, 48), 5000, 0.004, "grey"),
        Stage("grey", (16, 32, 48), 10000, 0.002, "grey"),
        Stage("grey", (16, 32, 48), 14000, 0.0015, "grey"),
        Stage("colour", (32, 32, 48), 8000, 0.002, "colour"),
        Stage("volume", (16, 32, 48), 3000, 0.0015, "volume"),
        Stage("colour", (32, 32, 48), 4000, 0.002, "colour", teacher="stencil-2"),
    ],
    "stencil-2": [
        Stage("grey", (32, 48, 48, 32), 6000, 0.0007, "stencil-1"),
        Stage("grey", (32, 48, 48, 32), 11000, 0.001, "grey", back=0.5),
        Stage("grey", (32, 48, 48, 32), 9000, 0.0008, "grey"),
        Stage("grey", (32, 48, 48, 32), 34000, 0.0012, "grey"),
        Stage("grey", (32, 48, 48, 32), 4000, 0.0004, "grey", back=0.15),
        Stage("colour", (48, 64, 48, 32), 3000, 0.0005, "stencil-1", back=0.5),
        Stage("volume", (32, 48, 48, 32), 3000, 0.001, "stencil-1"),
        Stage("volume", (32, 48, 48, 32), 8000, 0.0015, "volume"),
    ],
}
# The noise estimator's rounds of simulation, and the steps and the rate of each of its stages.
ESTIMATOR_ROUNDS, ESTIMATOR_STAGES = 60, ((50000, 0.012), (45000, 0.004), (7000, 0.001))
