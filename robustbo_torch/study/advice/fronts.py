"""A study's front and its compromise, in the user's terms."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import torch
from pandas import DataFrame
from torch import Tensor

from robustbo_torch.decisions.draws import Assessment
from robustbo_torch.decisions.several.front import Found, find_front, with_signs
from robustbo_torch.decisions.several.trade_off import TradeOff
from robustbo_torch.optim.domain import Domain, NoFeasibleSetting
from robustbo_torch.optim.feasibility import Feasibility
from robustbo_torch.study.advice.deciding import ALL_FAILED, Decision, cautious_domains, is_remote
from robustbo_torch.study.advice.encoding import Encoding
from robustbo_torch.study.advice.failures import Failures
from robustbo_torch.study.advice.findings import Bearing, finds
from robustbo_torch.study.errors import StudyError
from robustbo_torch.study.results import Forecast, GoalForecast
from robustbo_torch.study.spec import Spec


def safe_front(
    trade_off: TradeOff,
    domain: Domain,
    failures: Failures,
    count: int,
    seed: int,
    compromise: Decision | None,
) -> Found:
    """The front, or if any of it is near a failed run, that of the settings which are not."""
    known = compromise.X if compromise and compromise.meets_limits else None
    arguments = (failures.worked, count, seed, known)
    found = find_front(trade_off, domain, *arguments)
    if not failures or all(failures.is_clear(x[None], trade_off.scatter) for x in found.X):
        return found
    if domain.pool is None:
        domain = replace(domain, pool=_towards_successes(domain, found.X, failures.worked))
    for domains in cautious_domains(trade_off, domain, failures):
        for each in reversed(domains):
            with suppress(NoFeasibleSetting):
                return find_front(trade_off, each, *arguments)._replace(is_held_back=True)
    raise StudyError(ALL_FAILED)


def _towards_successes(domain: Domain, X: Tensor, worked: Tensor) -> Tensor:
    """The runs that `worked`, and settings on the way from each of `X` (`k x d`) to the nearest three.

    A search that kept clear of failures along every ray would take minutes.
    """
    worked = domain.snap(worked)
    nearest = torch.cdist(domain.to_unit(X), domain.to_unit(worked)).argsort(-1)[:, :3]
    shares = torch.linspace(0, 0.9, 7, dtype=X.dtype, device=X.device).view(-1, 1, 1, 1)
    settings = torch.cat([X.unsqueeze(-2).lerp(worked[nearest], shares).flatten(0, -2), worked])
    return Feasibility(domain, settings).restore(settings).unique(dim=0)


def front_table(encoding: Encoding, trade_off: TradeOff, found: Found) -> DataFrame:
    """The inputs, and each goal's value and interval. An input with the name of such a column has its key."""
    values = with_signs(found.merits, trade_off.goal.signs)._asdict()
    columns = {
        f"{name}_{part}": each[:, place].numpy()
        for place, name in enumerate(encoding.spec.wanted)
        for part, each in values.items()
    }
    settings = DataFrame([encoding.decode(x) for x in found.X])
    settings = settings.rename(columns={name: f"inputs.{name}" for name in settings if name in columns})
    return settings.join(DataFrame(columns))


def with_values(
    spec: Spec, trade_off: TradeOff, merits: Assessment, forecasts: Mapping[str, Forecast]
) -> dict[str, Forecast]:
    """`forecasts` with what each goal gets in the compromise, whose `merits` are `m`."""
    goal, outcomes = trade_off.goal, dict(forecasts)
    ends = (goal.signs * goal.acceptable + 0.0, goal.signs * goal.ideal + 0.0)
    shares = goal.scaled(merits.value[None])[0].clamp(0, 1)
    rows = torch.stack([*with_signs(merits, goal.signs), *ends, shares], dim=-1).tolist()
    for name, (value, low, high, acceptable, ideal, share) in zip(spec.wanted, rows, strict=True):
        own = {"value": value, "interval": (low, high), "acceptable": acceptable, "ideal": ideal}
        outcomes[name] = GoalForecast(**vars(forecasts[name]), **own, desirability=share)
    return outcomes


@finds(Bearing.NOTE)
def assumed(spec: Spec, trade_off: TradeOff, keys: tuple[str, ...]) -> Iterator[str]:
    """The values of `keys` that the spec leaves out."""
    goal, texts = trade_off.goal, []
    for place, (name, outcome) in enumerate(spec.wanted.items()):
        values = {key: float(goal.signs[place] * getattr(goal, key)[place]) + 0.0 for key in keys}
        if words := [
            f"{key} = {value:.4g}" for key, value in values.items() if getattr(outcome, key) is None
        ]:
            texts.append(f"{' and '.join(words)} for {name}")
    if texts:
        yield (
            f"The spec leaves these out, so they were assumed from the runs: {'; '.join(texts)}. The answer "
            "depends on them, so state your own."
        )


@finds(Bearing.DOUBT)
def far_from_the_runs(spec: Spec, trade_off: TradeOff, X: Tensor, runs: Failures) -> Iterator[str]:
    """How many of the settings `X` (`k x d`) no run comes near. In a new environment none would."""
    if spec.environment or not len(X):
        return
    tried = runs.worked.where(~trade_off.scatter.replaces, X[0]).unique(dim=0)
    if count := sum(is_remote(x, tried, runs) for x in X):
        which = "This setting is" if len(X) == 1 else f"Of the {len(X)} settings, {count} are"
        yield f"{which} far from every run, so the model extrapolates. Make a run there before relying on it."


@finds(Bearing.UNMET)
def in_the_way(spec: Spec, trade_off: TradeOff, merits: Tensor) -> Iterator[str]:
    """The goals that are not acceptable at the nearest setting, whose `merits` are `m`, the worst first."""
    goal, names = trade_off.goal, list(spec.wanted)
    scaled, values, bounds = goal.scaled(merits[None])[0], goal.signs * merits, goal.signs * goal.acceptable
    short = [
        f"{names[i]} is {values[i]:.4g}, and acceptable is {bounds[i] + 0.0:.4g}"
        for i in scaled.argsort().tolist()
        if scaled[i] <= 0
    ]
    if short:
        others = f" Also, {'; '.join(short[1:])}." * (len(short) > 1)
        yield (
            f"No setting is believed to be acceptable on every outcome, and {names[int(scaled.argmin())]} "
            f"stands in the way. At the nearest, {short[0]}.{others} Relax that, or make more runs."
        )
