"""How often an outcome leaves its limits, however seldom that is."""

from collections.abc import Sequence

import torch
from torch import Tensor

from robustbo_torch.decisions.criterion import Criterion
from robustbo_torch.decisions.draws import Assessment
from robustbo_torch.decisions.goals import Window
from robustbo_torch.decisions.limits import log_failure
from robustbo_torch.decisions.sign_off.joint import JointDraws
from robustbo_torch.models.variances import VarianceFunction

# What the nodes may be off by, in the logarithm of a rate.
_NODES_ERROR = 0.03


@torch.no_grad()
def failure_rate(
    criterion: Criterion,
    windows: Sequence[Window],
    x: Tensor,
    noise_uncertainty: VarianceFunction | None = None,
) -> Assessment:
    """The expected share of cases outside any of the `windows` at `x` (`d`), with its 90% credible interval.

    The cases run over the real distribution of the scatter and the noise, and not a normal one.
    """
    sure, X = criterion.yield_of(windows).as_rare_event().unsmoothed(), x[None]

    def expected(each: Criterion) -> Tensor:
        nodes = each.nodes(X)
        return log_failure(windows, *each.predict(X, nodes.points, each.outputs), nodes)[0].clamp_max(0)

    few = sure.at_resolution(3).refined(X)
    rate = expected(few.finest())
    nodes = few.nodes(X)
    draws = log_failure(windows, *JointDraws(512, noise_uncertainty).outcomes(few, X, nodes), nodes)[:, 0]
    # Draws afford few nodes. The expected rate affords many, and shows what the few miss.
    low, high = (draws + (rate - expected(few)).clamp(-2, 2)).quantile(x.new_tensor([0.05, 0.95]))
    error = _NODES_ERROR * (1 - rate.exp()) * bool(criterion.scatter.continuous)
    return Assessment(
        rate.exp(), low.minimum(rate - error).exp(), high.maximum(rate + error).clamp_max(0).exp()
    )
