"""The quick look at a few pixels never hides a fill value that the full search finds."""

import numpy as np

from fastdenoise.core.problem import Stack
from fastdenoise.noise import screening
from fastdenoise.options import Options


def scene(rng):
    shape = rng.integers(8, 200, 2)
    image = rng.choice([rng.normal, rng.exponential, rng.poisson])(size=shape).astype(float)
    for _ in range(rng.integers(5)):
        value = rng.choice([-1, 1, np.nan]) * 10 ** rng.uniform(0.5, 6)
        start = rng.integers(image.size)
        image.flat[start : start + int(image.size ** rng.uniform(0, 0.85))] = value
    return Stack(image[None, None], (1, 1), "separate", Options())


def test_the_quick_look_only_saves_time(monkeypatch):
    rng = np.random.default_rng(0)
    stacks = [scene(rng) for _ in range(400)]
    quick = [screening.fills(stack) for stack in stacks]
    skipped = sum(not screening._may_have_fills(s.images.ravel(), s.extent) for s in stacks)
    monkeypatch.setattr(screening, "_may_have_fills", lambda *_: True)
    assert quick == [screening.fills(stack) for stack in stacks]
    assert min(skipped, sum(map(bool, quick))) > 30
