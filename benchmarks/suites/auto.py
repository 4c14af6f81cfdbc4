"""A study's own choice of method, built by a study's own code, for all repeats at once."""

from torch import Tensor

from benchmarks.harness.method import TINY_EFFORT, Runs
from robustbo_torch.decisions.recommendation import domain_of, extremum_criterion
from robustbo_torch.optim.search import maximize_acquisition
from robustbo_torch.risk import Risk
from robustbo_torch.study.advice.methods import Situation, automatic_search


def propose(runs: Runs) -> Tensor:
    trial, problem, model = runs.trial, runs.trial.problem, runs.model
    domain = domain_of(model, trial.bounds, trial.inequalities).within(runs.context)
    criterion = extremum_criterion(
        model, domain.low, problem.perturbation, problem.maximize, Risk(problem.risk)
    )
    nothing = runs.X[..., :0, :]
    now = Situation(model, criterion, domain, trial.bounds, trial.measured, runs.X, nothing, runs.count)
    acquisition, domain, _ = automatic_search(now)
    effort = TINY_EFFORT.values() if trial.tiny else ()
    center = maximize_acquisition(acquisition, domain, *effort, seed=runs.count)[0][0].unsqueeze(-2)
    probe = None if criterion.scatter.is_zero else getattr(acquisition, "probe", None)
    return center if probe is None else probe(center)
