"""Other libraries' choices from a pool. Each gives the places of its runs, and runs no candidate twice."""

import logging
import warnings

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.utils.sampling import manual_seed
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks.suites.pool_tables import Pool

# As many as Ax starts with.
_STARTS = 5


def at_random(pool: Pool, runs: int, seed: int) -> list[int]:
    return np.random.default_rng(seed).permutation(len(pool.values))[:runs].tolist()


def _best_untried(scores: np.ndarray, chosen: list[int]) -> int:
    return int(np.where(np.isin(np.arange(len(scores)), chosen), -np.inf, scores).argmax())


def by_botorch(pool: Pool, runs: int, seed: int) -> list[int]:
    """LogEI on a default `SingleTaskGP`, after random starts."""
    X, Y = torch.tensor(pool.X), torch.tensor(pool.values if pool.maximize else -pool.values)[:, None]
    chosen = at_random(pool, min(runs, _STARTS), seed)
    with manual_seed(seed), warnings.catch_warnings(action="ignore"):
        while len(chosen) < runs:
            model = SingleTaskGP(X[chosen], Y[chosen])
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            with torch.no_grad():
                scores = LogExpectedImprovement(model, Y[chosen].max())(X.unsqueeze(-2))
            chosen.append(_best_untried(scores.numpy(), chosen))
    return chosen


def by_ax(pool: Pool, runs: int, seed: int) -> list[int]:
    """The default strategy of Ax's `Client`, which knows no pools.

    So each start goes to the nearest candidate, and its acquisition function ranks all the candidates.
    """
    from ax import ChoiceParameterConfig, Client, RangeParameterConfig
    from ax.core.observation import ObservationFeatures
    from ax.utils.common.logger import set_ax_logger_levels

    set_ax_logger_levels(logging.ERROR)
    client = Client(random_seed=seed)
    client.configure_experiment(
        [
            ChoiceParameterConfig(name, stated["values"], "str", is_ordered=False)
            if "values" in stated
            else RangeParameterConfig(name, tuple(stated["range"]), "float")
            for name, stated in pool.inputs.items()
        ]
    )
    client.configure_optimization("y" if pool.maximize else "-y")
    client.configure_generation_strategy(initialization_random_seed=seed)
    numbers = {name: float for name, stated in pool.inputs.items() if "range" in stated}
    candidates, chosen = pool.settings.astype(numbers).to_dict("records"), []
    with manual_seed(seed), warnings.catch_warnings(action="ignore"):
        starts = client.get_next_trials(_STARTS)
        for trial in starts:
            client.mark_trial_failed(trial)
        # The client has no public way to its model.
        generator, experiment = client._generation_strategy._nodes[-1].generator_specs[0], client._experiment
        for start in [*starts.values(), *[None] * runs][:runs]:
            if start is None:
                generator.fit(experiment, experiment.lookup_data())
                features = [ObservationFeatures(candidate) for candidate in candidates]
                scores = np.array(generator.fitted_adapter.evaluate_acquisition_function(features))
            else:
                scores = -pool.distances(start)
            chosen.append(_best_untried(scores, chosen))
            client.complete_trial(client.attach_trial(candidates[chosen[-1]]), {"y": pool.values[chosen[-1]]})
    return chosen
