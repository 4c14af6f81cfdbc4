"""Where a model has to be least wrong for a clearly better setting to exist.

A model that has learnt one hill can be too sure of the rest by ten sd, and then no expected gain will ever
look there. The order of settings by the error that each needs does not depend on the size of the sd. This is
the probability of improvement by a margin of Jones, "A taxonomy of global optimization methods based on
response surfaces", for a risk.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from robustbo_torch.acquisition.probes import Prober, Sensitivity
from robustbo_torch.decisions.criterion import Criterion
from robustbo_torch.decisions.goals import root
from robustbo_torch.decisions.nodes import Nodes
from robustbo_torch.numerics import in_chunks
from robustbo_torch.optim.domain import Domain

# The errors, in sd, between which a score is taken to be straight.
_LADDER = (0.0, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0)


@dataclass(frozen=True)
class LongShot:
    """Maps settings `k x batch x 1 x d` to -log(1 + z), `k x batch`, for a criterion of one outcome.

    A setting would beat the `best` one (`batch x d`) by `margin` if f were z posterior sd better than its
    mean at every point around it. The margin is in sd of the runs' latent values. Probes are in `runnable`.
    """

    criterion: Criterion
    best: Tensor
    margin: float
    runnable: Domain
    seed: int

    def __call__(self, X: Tensor) -> Tensor:
        def closeness(X: Tensor) -> Tensor:
            nodes = self.criterion.nodes(X)
            return -self._error_needed(*self._believed(nodes), nodes).log1p()

        return in_chunks(closeness, X.squeeze(-2), self.criterion.cost * X[0, ..., 0].numel())

    def probe(self, center: Tensor) -> Tensor:
        """The runs that test each of these settings best: `... x q x d` to the same shape."""
        rule = "most_informative"
        return Prober(self.criterion, self.runnable, rule, lambda X: X, self._sensitivity, self.seed)(center)

    @property
    def _output(self) -> int:
        return self.criterion.goal.outputs[0]

    def _believed(self, nodes: Nodes) -> tuple[Tensor, Tensor]:
        """The latent mean at the nodes, and one sd to the better side."""
        belief = self.criterion.beliefs[self._output]
        values = self.criterion.values(belief, nodes.points)
        return values.mean, self.criterion.goal.sign * root(belief.variance(values))

    def _score(self, f: Tensor, nodes: Nodes) -> Tensor:
        criterion = self.criterion
        outputs = [f] * len(criterion.beliefs)
        return criterion.level(criterion.score(outputs, criterion.noise(nodes.points), nodes))

    @cached_property
    @torch.no_grad()
    def _to_beat(self) -> Tensor:
        nodes, runs = self.criterion.nodes(self.best[None]), self.criterion.beliefs[self._output].output.y
        lead = self.criterion.goal.sign * self.margin * runs.std(-1, keepdim=True, correction=0)
        return self._score(self._believed(nodes)[0] + lead, nodes)[0]

    def _error_needed(self, mean: Tensor, sd: Tensor, nodes: Nodes) -> Tensor:
        """z (`...`), for the `_believed` values (`... x k`)."""
        ladder = mean.new_tensor(_LADDER).view(-1, *[1] * (mean.dim() - 1))
        scores = self._score(mean + ladder.unsqueeze(-1) * sd, nodes)
        short = (self._to_beat - scores[:-1]).relu()
        # A score does not rise at all where it has met the end of the outcome's range.
        rungs = short / scores.diff(dim=0).maximum(1e-6 * short + torch.finfo(mean.dtype).tiny ** 0.25)
        # The last rung goes on, so that a search has a slope everywhere.
        return (ladder.diff(dim=0) * torch.cat([rungs[:-1].clamp_max(1), rungs[-1:]])).sum(0)

    def _sensitivity(self, center: Tensor) -> Sensitivity:
        """How the score of `center` (`... x d`) moves with f, were the model as wrong as that needs."""
        nodes = self.criterion.nodes(center)
        mean, sd = self._believed(nodes)
        f = mean + self._error_needed(mean, sd, nodes).clamp_max(_LADDER[-1]).unsqueeze(-1) * sd
        with torch.enable_grad():
            (slopes,) = torch.autograd.grad(self._score(f.requires_grad_(), nodes).sum(), f)
        return Sensitivity(nodes.points, {self._output: slopes.unsqueeze(-2)})
