from fastdenoise import models
from fastdenoise.auto import impulses


def complete(stack, model):
    if isinstance(model, models.L1TV):
        return impulses.complete(stack, model)
    return models.with_shapes(model)
