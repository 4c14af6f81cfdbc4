"""The experiments of Diessner et al. on test functions (sections 4 and 5). Columns count from zero."""

from collections.abc import Callable, Sequence
from functools import partial

from torch import Tensor

from benchmarks.baselines import plain
from benchmarks.baselines.nubo_peer import ENVBO
from benchmarks.suites import auto
from robustbo_torch import LogContextualExpectedImprovement, LogContextualKnowledgeGradient
from robustbo_torch.benchmark.baselines.designs import random_allocation
from robustbo_torch.benchmark.method import Method, Runs, Suite
from robustbo_torch.benchmark.policies import policy_choice
from robustbo_torch.benchmark.scores import score_policy
from robustbo_torch.benchmark.trial import Case
from robustbo_torch.test_functions import EnvironmentalHartmann, EnvironmentalLevy


def _contextual_improvement(runs: Runs) -> Tensor:
    trial = runs.trial
    return runs.search(
        LogContextualExpectedImprovement(
            runs.model, trial.bounds, runs.context, inequalities=trial.inequalities
        )
    )


def _contextual_knowledge_gradient(runs: Runs) -> Tensor:
    trial = runs.trial
    return runs.search(
        LogContextualKnowledgeGradient(
            runs.model, trial.bounds, trial.measured, inequalities=trial.inequalities
        )
    )


def _after_an_opening(runs: Runs, propose: Callable[[Runs], Tensor]) -> Tensor:
    """Much as a study does, the library's methods spend their first 2d runs without a model."""
    if runs.count < 2 * runs.trial.problem.dim and not runs.trial.tiny:
        return runs.trial.random_runs([runs.count])
    return propose(runs)


_PROPOSALS = {
    "contextual_improvement": partial(_after_an_opening, propose=_contextual_improvement),
    "contextual_knowledge_gradient": partial(_after_an_opening, propose=_contextual_knowledge_gradient),
    "ei": plain.improvement,
    "log_ei": plain.log_improvement,
    **{f"ucb_{beta}": partial(plain.upper_bound, beta=beta) for beta in (4, 8, 16)},
}
METHODS = {
    **{name: Method(propose, policy_choice) for name, propose in _PROPOSALS.items()},
    "random": Method(None, policy_choice, random_allocation),
    "envbo": ENVBO,
    "auto": Method(partial(_after_an_opening, propose=auto.propose), policy_choice),
    "without_another_hill": Method(
        partial(_after_an_opening, propose=auto.propose_without_another_hill), policy_choice
    ),
}


def _variation(
    columns: Sequence[int] = (5,),
    step: float | Sequence[float] = 0.05,
    noise: float = 0,
    ei: float | None = None,
) -> Case:
    """The paper runs its variations with EI alone, so the other plain rules and the peer are left out."""
    return Case(
        partial(EnvironmentalHartmann, columns, step),
        starts=1,
        budget=100,
        noise=noise,
        published={} if ei is None else {"ei": ei},
        omit=["log_ei", "ucb_4", "ucb_8", "ucb_16", "envbo"],
    )


SUITE = Suite(
    cases={
        "levy": Case(
            EnvironmentalLevy,
            1,
            100,
            published={"ei": 0.078, "log_ei": 0.064, "ucb_8": 0.245, "random": 0.174},
        ),
        "hartmann": Case(
            EnvironmentalHartmann,
            1,
            100,
            published={"ei": 0.066, "log_ei": 0.185, "ucb_8": 0.063, "random": 0.240},
        ),
        "hartmann_noise_0.025": _variation(noise=0.025),
        "hartmann_noise_0.05": _variation(noise=0.05),
        "hartmann_noise_0.1": _variation(noise=0.1, ei=0.080),
        "hartmann_step_0.1": _variation(step=0.1),
        "hartmann_step_0.25": _variation(step=0.25),
        "hartmann_step_0.5": _variation(step=0.5),
        "hartmann_step_1": _variation(step=1.0, ei=0.277),
        "hartmann_x1": _variation([0], ei=0.095),
        "hartmann_x3": _variation([2], ei=0.043),
        "hartmann_x4_x6": _variation([3, 5], [0.1, 0.05], ei=0.188),
        "hartmann_x1_x4_x6": _variation([0, 3, 5], [0.1, 0.1, 0.05], ei=0.262),
    },
    methods=METHODS,
    score=score_policy,
)
