"""A real `Study` with several goals, on the protocol of MARS, and MARS itself."""

import statistics
import time
from collections.abc import Callable

import torch
from torch import Tensor

from benchmarks.baselines import mars
from benchmarks.harness.experiment import Experiment, Scores, Task, each_seed
from benchmarks.suites.trade_off_problems import PROBLEMS, TradeOffProblem
from robustbo_torch import Study

_STEPS = 100


def _runs(task: Task) -> int:
    first = len(task.case.starts(0))
    if task.method == "mars" and task.case.goals > 2:
        return 0
    runs = task.budget or first + (1 if task.tiny else _STEPS)
    return runs if runs >= first else 0


def tell(study: Study, problem: TradeOffProblem, X: Tensor) -> None:
    for x, y in ((x.tolist(), problem.outcomes(x[None])[0].tolist()) for x in X):
        study.tell(
            dict(zip(study.spec.inputs, x, strict=True)), dict(zip(study.spec.outcomes, y, strict=True))
        )


def _study(
    problem: TradeOffProblem, seed: int
) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
    """From the runs so far (`n x d`) to the next one, and to at most n settings of the front."""
    study = Study(problem.spec(), seed=seed)

    def step(X: Tensor) -> Tensor:
        tell(study, problem, X[len(study.runs) :])
        return X.new_tensor([list(study.suggest()[0].values())])

    def front(X: Tensor) -> Tensor:
        tell(study, problem, X[len(study.runs) :])
        return torch.tensor(study.front(len(X))[list(study.spec.inputs)].to_numpy(float))

    return step, front


def _mars(
    problem: TradeOffProblem, seed: int
) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
    """As `_study`. Its front is that of its model's mean, under the very draws that score."""

    @torch.no_grad()
    def mean(model: torch.nn.Module, points: Tensor) -> Tensor:
        # GPyTorch would work out every covariance too.
        means = []
        for gp in model.models:
            gp.posterior(points.flatten(0, -2)[:1])
            cross = gp.covar_module.forward(gp.transform_inputs(points.flatten(0, -2)), gp.train_inputs[0])
            latent = gp.mean_module.constant + cross @ gp.prediction_strategy.mean_cache
            means.append(gp.outcome_transform.untransform(latent[:, None])[0].view(points.shape[:-1]))
        return torch.stack(means, dim=-1)

    def front(X: Tensor) -> Tensor:
        model = mars.fit(problem, X, problem.outcomes(X))
        best = problem.best_settings(lambda points: mean(model, points), min(len(X) // 4 + 1, 24))
        return best[torch.linspace(0, len(best) - 1, len(X)).long().unique()]

    return lambda X: mars.next_run(problem, X, problem.outcomes(X), seed), front


def _measure(task: Task, seed: int) -> Scores:
    problem, runs = task.case, _runs(task)
    step, front = (_study if task.method == "auto" else _mars)(problem, seed)
    X, seconds = problem.starts(seed), []
    largest, scores = 0.0 if task.tiny else problem.largest, {}
    while len(X) < runs:
        if len(X) == runs // 2 and problem.goals == 2:
            scores["halfway_regret"] = largest - problem.hypervolume(front(X))
        start = time.thread_time()
        X = torch.cat([X, step(X)])
        seconds.append(time.thread_time() - start)
    return scores | {
        "regret": largest - problem.hypervolume(front(X)),
        "regret_of_runs": largest - problem.hypervolume(X),
        "largest": largest,
        "step_seconds": statistics.median(seconds or [0.0]),
    }


EXPERIMENT = Experiment(PROBLEMS, ("auto", "mars"), _runs, each_seed(_measure), "regret", 10)
