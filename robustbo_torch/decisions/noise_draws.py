"""Fixed draws of the process noise, for the risks that need its whole distribution."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from robustbo_torch.decisions.goals import Outputs, root
from robustbo_torch.decisions.stencils import Nodes
from robustbo_torch.numerics import normal_draws, sobol, tensor_like


@dataclass(frozen=True)
class NoiseDraws:
    """About `count` draws in all, over `size` nodes. `signs` (`m`) mirror each output's.

    With a `depth`, they reach so many standard deviations into the tails of the outputs `deep`.
    """

    size: int
    count: int
    signs: Tensor
    depth: float = 0.0
    deep: Sequence[int] = ()

    def __call__(
        self, f: Outputs, variance: Outputs, nodes: Nodes, outputs: Sequence[int]
    ) -> tuple[Outputs, Tensor]:
        """Single outcomes and their weights: each node is split, with noise added to `outputs`."""
        if all(variance[index].dim() == 0 for index in outputs):
            return f, nodes.weights if nodes.rare is None else nodes.rare.weights
        if nodes.rare is None:
            normals, shares = self._far if self.depth else self._plain
            weights = (nodes.weights.unsqueeze(-1) * shares).flatten(-2)
        else:
            normals, weights = nodes.rare.normals.unsqueeze(-2), nodes.rare.noisy_weights
        noisy = list(f)
        for index in outputs:
            noise = root(variance[index]).unsqueeze(-1) * (self.signs[index] * normals[..., index])
            noisy[index] = (f[index].unsqueeze(-1) + noise).flatten(-2)
        return noisy, weights

    @cached_property
    def _plain(self) -> tuple[Tensor, Tensor]:
        """`k x r x m`, and shares. Shuffled, as the nodes are Sobol points too, and would correlate."""
        each = max(4, self.count // self.size)
        normals = normal_draws(self.size * each, len(self.signs), 1, self.signs).view(self.size, each, -1)
        return normals[np.random.default_rng(0).permutation(self.size)], normals.new_full((each,), 1 / each)

    @cached_property
    def _far(self) -> tuple[Tensor, Tensor]:
        """Each deep output in turn is spread evenly over its whole reach, while the others stay normal."""
        each, reach, deep = max(24, self.count // self.size), self.depth + 1.5, list(self.deep)
        normals = ndtri(sobol(self.size * len(deep) * each, len(self.signs), 1))
        normals = normals.reshape(self.size, len(deep), each, -1)
        offsets = (0.5 + 0.618 * np.arange(self.size)[:, None]) % 1
        for turn, output in enumerate(deep):
            normals[:, turn, :, output] = reach * (2 * (np.arange(each) + offsets) / each - 1)
        drawn = tensor_like(normals, self.signs).flatten(1, 2)
        return drawn, torch.softmax(-(0.5 * drawn[..., deep].square()).logsumexp(-1), dim=-1)
