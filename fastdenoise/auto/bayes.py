"""Tunes a model's parameters by Bayesian optimisation, with Optuna's Parzen estimator."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastdenoise.common import extras
from fastdenoise.models import Model
from fastdenoise.solvers.admm.splitting import NotConvex

# The weight is searched up to this factor above and below the first trial's.
WEIGHT_REACH = 6.0


class Trial(NamedTuple):
    """Holds a model and its `score`: PSNR or SSIM against the reference, or else SURE's error."""

    model: Model
    score: float


class Tuning(NamedTuple):
    """Holds the best model, and all the trials in order."""

    model: Model
    trials: list[Trial]


def _times(value: Any, factor: float) -> Any:
    return tuple(entry * factor for entry in value) if isinstance(value, tuple) else value * factor


def free_parameters(model: Model, fixed: Sequence[str]) -> dict[str, Any]:
    """Return the rules of the parameters to search, by name, without those that are `fixed`."""
    if isinstance(fixed, Mapping):
        raise TypeError('fixed takes only names; put values in the model: TL1(a=2), fixed=("a",)')
    if unknown := [name for name in fixed if name not in model.values()]:
        known = ", ".join(model.values())
        raise ValueError(f"fixed names {unknown[0]!r}, but {model.name} has only {known}")
    rules = {"weight": {"search": (1 / WEIGHT_REACH, WEIGHT_REACH)}} | {
        f.name: dict(f.metadata) for f in dataclasses.fields(model) if "search" in f.metadata
    }
    if not (free := {name: rule for name, rule in rules.items() if name not in fixed}):
        raise ValueError(f"all that can be tuned is fixed; leave one of {', '.join(rules)} free")
    return free


def optimise(
    start: Any,
    free: dict[str, Any],
    score: Callable[[Model], float],
    maximise: bool,
    count: int,
    seed: int,
    progress: bool,
) -> Tuning:
    """Return the best of `count` trials. The first is `start`, so the result is never worse."""
    from tqdm.auto import trange

    optuna = extras.need("optuna", "tune")
    ranges = {name: rule["search"] for name, rule in free.items()}
    rules = {name: rule for name, rule in free.items() if name != "weight"}
    space = {n: optuna.distributions.FloatDistribution(*r, log=True) for n, r in ranges.items()}

    def build(point: dict[str, float]) -> Model:
        weight = _times(start.weight, point.get("weight", 1))
        level = tuple(w or 1.0 for w in weight) if isinstance(weight, tuple) else weight
        shapes = {
            n: _times(level, point[n]) if "per_weight" in r else point[n] for n, r in rules.items()
        }
        return start.replace(weight=weight, **shapes)  # type: ignore[no-any-return]

    first = {"weight": 1.0} if "weight" in free else {}
    for name, rule in rules.items():
        value = np.max(getattr(start, name)) / (np.max(start.weight) if "per_weight" in rule else 1)
        first[name] = float(np.clip(value, *ranges[name]))
    verbosity, trials = optuna.logging.get_verbosity(), []
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        sampler = optuna.samplers.TPESampler(seed=seed, n_startup_trials=max(4, count // 5))
        study = optuna.create_study(
            direction="maximize" if maximise else "minimize", sampler=sampler
        )
        study.enqueue_trial(first)
        for index in trange(count, desc="tuning", unit="trial", disable=not progress):
            asked = study.ask(space)
            model = build(asked.params) if index else start
            try:
                trials.append(Trial(model, found := score(model)))
            except NotConvex:
                if not index:
                    raise
                # The worst score steers the search back to what the named solver can run.
                found = -1e300 if maximise else 1e300
            study.tell(asked, found if math.isfinite(found) else 1e300)
    finally:
        optuna.logging.set_verbosity(verbosity)
    return Tuning((max if maximise else min)(trials, key=lambda trial: trial.score).model, trials)
