"""Fills in L1TV from the impulses that were measured."""

from collections.abc import Callable

import numpy as np

from fastdenoise import models
from fastdenoise.core.problem import Stack
from fastdenoise.noise.impulses import SALT, Impulses

# The best λ without detection, by density, on photographs.
DENSITIES, LAMBDAS = (0, 0.1, 0.3, 0.5, 0.7, 0.9), (2.8, 2.1, 1.42, 1.1, 0.78, 0.5)
OPERATOR_GAINS = {"gradient": 1.08, "hessian": 0.68, "haar": 2.2, "gradient+haar": 0.78}
TRUSTING_WEIGHT = 100.0


def _weight(model: models.L1TV, found: Impulses, blurred: bool) -> float:
    if model.trusting and not blurred:
        return TRUSTING_WEIGHT
    density = found.density if found.kind == SALT else min(found.density, 0.5)
    if blurred:
        return 0.02 if model.trusting else 0.02 + 0.6 * density**2
    gain = OPERATOR_GAINS[model.operator] * (1 if model.isotropic else 0.8)
    gain *= 1 if model.solver == "envelope" else 0.9
    return gain / float(np.interp(density, DENSITIES, LAMBDAS))


def complete(
    stack: Stack, model: models.L1TV, measured: Callable[[], list[Impulses]]
) -> models.L1TV:
    """`model` with every unset parameter as it is `measured`, channel by channel."""
    start, maximum = model.alphas
    model = model.replace(start=start, maximum=maximum)
    unset = [name for name in ("weight", *Impulses._fields) if getattr(model, name, 0) is None]
    if not unset:
        return model
    each = []
    for channel, found in enumerate(measured()):
        values = found._asdict() | {"weight": _weight(model, found, stack.psf is not None)}
        each.append(models.for_channel(model, channel).replace(**{n: values[n] for n in unset}))
    return models.from_channels(each)  # type: ignore[no-any-return]
