"""What each rule of the search for a recommendation earns: the same model, searched with one turned off."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any
from unittest.mock import patch

import torch
from botorch.models.model import Model
from botorch.utils.sampling import draw_sobol_samples
from torch import Tensor

from benchmarks.experiment import Experiment, Scores, Task, each_seed
from benchmarks.suites import larger_problems as larger
from robustbo_torch import Box, Gaussian, Perturbation, fit_surrogate, recommend
from robustbo_torch import test_functions as problems
from robustbo_torch.decisions import best
from robustbo_torch.optim import search
from robustbo_torch.optim.starts import rank

_TINY_RUNS = 12


@dataclass(frozen=True, eq=False)
class Searched:
    """`outputs` maps the unit cube of `dim` inputs to outcomes. `stated` goes to `recommend`."""

    kind: str
    outputs: Callable[[Tensor], Tensor]
    dim: int
    runs: int
    perturbation: Perturbation
    stated: dict[str, Any] = field(default_factory=dict)
    file = None


def _in_the_cube(build: Callable[[], Any], U: Tensor) -> Tensor:
    problem = build()
    values = problem.evaluate_true(problem.bounds[0].lerp(problem.bounds[1], U)).unsqueeze(-1)
    return values if problem.maximize else -values


def _ripples(U: Tensor) -> Tensor:
    """Inputs that act separately, each with two hills."""
    return (torch.sin(11 * U + torch.arange(U.shape[-1])) + 0.5 * U).sum(-1, keepdim=True)


def _tilted(U: Tensor) -> Tensor:
    """It draws all the points of `_spacings` to one place."""
    return -(U - 0.3).square().sum(-1, keepdim=True)


def _with_a_limit(build: Callable[[], Any], U: Tensor) -> Tensor:
    return torch.cat([_in_the_cube(build, U), (U - 0.3).square().mean(-1, keepdim=True) - 0.04], dim=-1)


def _spacings(U: Tensor) -> Tensor:
    """The inputs are pairs of coordinates, and the points have to keep apart."""
    points = U.unflatten(-1, (-1, 2))
    first, second = torch.triu_indices(points.shape[-2], points.shape[-2], 1)
    return (points[..., first, :] - points[..., second, :]).square().sum(-1) - 0.7 / points.shape[-2]


_HARTMANN_3, _HARTMANN_6, _BERTSIMAS, _DOME = (
    partial(_in_the_cube, build)
    for build in (problems.Hartmann3, larger.Hartmann6, problems.Bertsimas, larger.RippledDome)
)
_WORST, _TAIL = {"risk": "worst_case"}, {"risk": "cvar"}
_LIMITED = {"objective": lambda Y, X: Y[..., 0], "constraints": [lambda Y: Y[..., 1]]}
_FAILING = Box([0.2] * 3).failing_outside(torch.tensor([[0.0] * 3, [1.0] * 3]), 0.0)

_CASES = {
    "mean_6": Searched("free", _HARTMANN_6, 6, 80, Gaussian(0.05)),
    "mean_8": Searched("free", _DOME, 8, 100, Gaussian(0.03)),
    "ripples_10": Searched("free", _ripples, 10, 150, Gaussian(0.02)),
    "tail_3": Searched("free", _HARTMANN_3, 3, 40, Gaussian(0.1), _TAIL),
    "worst_2": Searched("free", _BERTSIMAS, 2, 40, Box(0.12), _WORST),
    "worst_6": Searched("free", _HARTMANN_6, 6, 80, Box(0.08), _WORST),
    "brink_3": Searched("free", _HARTMANN_3, 3, 40, _FAILING, _WORST),
    "limit_3": Searched(
        "constrained", partial(_with_a_limit, problems.Hartmann3), 3, 30, Gaussian(0.03), _LIMITED
    ),
    "budget_6": Searched(
        "constrained", _HARTMANN_6, 6, 80, Gaussian(0.05), {"inequalities": [lambda U: 1.5 - U.sum(-1, True)]}
    ),
    "spacings_8": Searched("constrained", _DOME, 8, 100, Gaussian(0.03), {"inequalities": [_spacings]}),
    "spacings_24": Searched("constrained", _tilted, 24, 60, Gaussian(0.03), {"inequalities": [_spacings]}),
}


_TURNED_OFF: dict[str, Callable[[], AbstractContextManager[Any]]] = {
    "auto": nullcontext,
    "without_runs_as_starts": partial(patch.object, best, "promising_runs", lambda *args: None),
    "without_sweeps": partial(
        patch.object, search, "with_sweeps", lambda _, __, X, values, *args: (X, values)
    ),
    "without_spread_starts": partial(patch.object, search, "spread_best", lambda _, *args: rank(*args)),
    "without_the_brink": partial(
        patch.object, best, "_on_the_brink", lambda found, domain, *args: (found, domain)
    ),
    "without_plateaus": partial(patch.object, best, "_off_the_plateau", lambda found, *args: found),
    "without_finer_stages": partial(patch.object, best, "polished", lambda found, domain: found),
}


def _runs(task: Task) -> int:
    if task.method == "without_the_brink" and task.case.perturbation.fail_value is None:
        return 0
    if task.method == "without_plateaus" and task.case.stated is not _WORST:
        return 0
    # An answer on few nodes may gain by breaking a limit, which the loss would not show.
    if task.method == "without_finer_stages" and task.case.kind != "free":
        return 0
    return task.budget or (_TINY_RUNS if task.tiny else task.case.runs)


@cache
def _fitted(case: Searched, runs: int, seed: int) -> tuple[Model, Tensor, float]:
    bounds = torch.tensor([[0.0] * case.dim, [1.0] * case.dim], dtype=torch.float64)
    X = draw_sobol_samples(bounds, runs, 1, seed=seed)[:, 0]
    Y = case.outputs(X)
    model = fit_surrogate(X, Y, bounds, outliers="keep")
    # The first answer also draws the posterior, which is no part of a search's time.
    recommend(model, case.perturbation, bounds, **case.stated)
    return model, bounds, float(Y[:, 0].std())


def _measure(task: Task, seed: int) -> Scores:
    """The loss is minus the model's own value of the answer, in the outcome's sd: what a search maximises."""
    case = task.case
    model, bounds, sd = _fitted(case, _runs(task), seed)
    start = time.thread_time()
    with _TURNED_OFF[task.method]():
        value = recommend(model, case.perturbation, bounds, seed=seed, **case.stated).value
    return {"loss": -float(value) / sd, "seconds": time.thread_time() - start}


EXPERIMENT = Experiment(_CASES, list(_TURNED_OFF), _runs, each_seed(_measure), "loss", 10)
