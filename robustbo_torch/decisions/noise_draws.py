"""Fixed draws of the process noise, for the risks that need its whole distribution."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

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

    @cached_property
    def drawn(self) -> tuple[Tensor, Tensor]:
        """Standard normals (`k x r x m`), and their shares of each node's weight."""
        return self._far() if self.depth else self._plain()

    def _plain(self) -> tuple[Tensor, Tensor]:
        """Shuffled, as the nodes are Sobol points too, and would correlate."""
        each = max(4, self.count // self.size)
        normals = normal_draws(self.size * each, len(self.signs), 1, self.signs).view(self.size, each, -1)
        return normals[np.random.default_rng(0).permutation(self.size)], normals.new_full((each,), 1 / each)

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
