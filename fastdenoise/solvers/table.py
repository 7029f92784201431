"""Says which solver runs which model. Only this file knows all the solvers."""

from typing import Any

from fastdenoise import models
from fastdenoise.core.problem import Stack
from fastdenoise.solvers import scad, specks
from fastdenoise.solvers.admm import method as admm
from fastdenoise.solvers.base import Method, Size, Solved, Watch
from fastdenoise.solvers.deconvolution import deblur, plug_and_play
from fastdenoise.solvers.l1tv import method as l1tv
from fastdenoise.solvers.network import method as network
from fastdenoise.solvers.network import networks
from fastdenoise.solvers.primal_dual import method as primal_dual


class _Unchosen(Method[models.Choice]):
    """Stands in for the solver that "auto", "fast" or "variational" will choose."""

    convex = deblurs = weighs_pixels = has_tensor_form = True

    def peak_bytes(self, model: models.Choice, size: Size) -> int:
        """Return what a typical choice takes: TV2, under a transform."""
        return METHODS[models.TV2].peak_bytes(models.TV2(), size) + 2 * size.nbytes

    def device_bytes(self, model: models.Choice, size: Size) -> int:
        """Return the most that the network or TV2 takes."""
        uses_network = not isinstance(model, models.Variational) and len(size.order) <= 3
        fast = networks.FAST if isinstance(model, models.Fast) else None
        each = [models.TV2(), *[models.Learned(network=fast)] * uses_network]
        return max(of(one).device_bytes(one, size) for one in each)


METHODS: dict[type, Method[Any]] = {
    models.TV: primal_dual.FirstOrder(deblur.total_variation),
    models.TV2: primal_dual.SecondOrder(deblur.total_variation),
    models.TGV: primal_dual.Generalised(),
    models.PoissonTV: primal_dual.Poisson(),
    **dict.fromkeys(
        (models.TL1, models.MCP, models.L1L2, models.LogTV), admm.Splitting(deblur.penalised)
    ),
    models.Penalized: admm.Custom(deblur.penalised),
    models.SCAD: scad.Scad(),
    models.SATV: scad.Adaptive(),
    models.L1TV: l1tv.Absolute(deblur.absolute),
    models.Specks: specks.Despeckling(),
    models.Learned: network.Network(primal_dual.SecondOrder(), plug_and_play.solve),
    **dict.fromkeys((models.Auto, *models.CHOICES.values()), _Unchosen()),
}


def of(model: models.Model) -> Method[Any]:
    """Return the method that runs a plain model."""
    for kind in type(model).__mro__:
        if kind in METHODS:
            return METHODS[kind]
    raise TypeError(f"there is no solver for a {type(model).__name__}; use a model such as TV")


def solve(stack: Stack, model: models.Model, watch: Watch | None = None) -> Solved:
    """Return the result of a plain model that has every parameter, in the stack's layout."""
    return of(model).apply(stack, model, watch)
