"""Where each outcome's spread in use comes from."""

from collections.abc import Collection

import torch
from pandas import DataFrame
from torch import Tensor

from robustbo_torch.decisions.sign_off.shares import main_variance, total_variance
from robustbo_torch.numerics import in_chunks
from robustbo_torch.study.advice.advisor import Advisor
from robustbo_torch.study.advice.sources import perturbation_of
from robustbo_torch.study.advice.surrogate import OutcomeModel
from robustbo_torch.study.errors import StudyError
from robustbo_torch.variation.cubature import Cubature
from robustbo_torch.variation.scatter import Scatter

NOISE, INTERACTIONS = "process noise", "interactions"


def variance_shares(advisor: Advisor, x: Tensor) -> DataFrame:
    """At the setting `x` (`d`). A column sums to one, or to zero if that outcome does not vary there."""
    spec = advisor.spec
    if advisor.criterion.scatter.is_zero and not advisor.criterion.process_variance:
        raise StudyError(
            "nothing varies, so there is no variance to share out: no input scatters, and the runs show no "
            "process noise. Give an input an sd or a tolerance, or add a noise factor."
        )
    columns = {name: _variances(advisor, model, x) for name, model in advisor.surrogate.outcomes.items()}
    sections = {"inputs": advisor.encoding.scattering, "noise": spec.noise, "blocks": spec.blocks}
    names = [
        f"{key}.{n}" if n in (NOISE, INTERACTIONS) else n for key, part in sections.items() for n in part
    ]
    table = DataFrame(columns, index=[*names, NOISE, INTERACTIONS]).rename_axis("source")
    return (table / table.sum()).fillna(0.0)


@torch.no_grad()
def _variances(advisor: Advisor, model: OutcomeModel, x: Tensor) -> list[float]:
    encoding, spec = advisor.encoding, advisor.spec

    def scatter_of(names: Collection[str]) -> Scatter:
        return Scatter(perturbation_of(encoding, names), x)

    def response(points: Tensor) -> Tensor:
        return in_chunks(model.mean_outcome, points, model.belief.cost)

    sources = [*encoding.scattering, *spec.noise]
    scatter = scatter_of(sources)
    mains = [
        float(main_variance(response, scatter, x, scatter_of([n]), encoding.columns[n])) for n in sources
    ]
    rest = float(total_variance(response, scatter, x)) - sum(mains) if len(sources) > 1 else 0.0
    # Only sources that move together can cancel.
    if not (spec.correlations or spec.deviations or spec.region == "ball"):
        rest = max(rest, 0.0)

    points, weights = Cubature(advisor.criterion.scatter, 64)(x)
    latent, weights = model.process_variance(points), weights / weights.sum()
    noise = float(weights @ model.warp.moments(model.belief.mean(points), latent)[1])
    noise *= advisor.criterion.process_variance is not None
    shifts = [model.block_variances.get(name, 0.0) for name in spec.blocks]
    blocks = [noise * shift / max(float(weights @ latent), sum(shifts), 1e-300) for shift in shifts]
    # Runs that suffer the scatter already have it in their noise.
    suffered = sum(mains[: len(encoding.scattering)]) * (spec.varies == "always")
    return [*mains, *blocks, max(noise - sum(blocks) - suffered, 0.0), rest]
