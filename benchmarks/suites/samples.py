"""Runs to fit and points to test on, from a function or from a published table."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from botorch.utils.sampling import draw_sobol_samples
from torch import Tensor

from benchmarks.suites.functions import Function

FOLDS = 5
_HELD_OUT, _MOST_REPEATS = 2000, 4


class Sample(NamedTuple):
    """`X` is `n x d` and `Y` is `n x 1`. `truth` (`k`) belongs to `held_out`, and `sd` is the outcome's."""

    X: Tensor
    Y: Tensor
    bounds: Tensor
    held_out: Tensor
    truth: Tensor
    sd: float


def sobol_design(bounds: Tensor, count: int, seed: int) -> Tensor:
    return draw_sobol_samples(bounds, count, 1, seed=seed).squeeze(1)


def factorial_design(bounds: Tensor, count: int, seed: int) -> Tensor:
    """The 16 corners of four inputs, over and over. Up to four more inputs are products of three of them."""
    base = bounds.new_tensor(list(itertools.product((-1, 1), repeat=4)))
    triples = [base[:, list(triple)].prod(-1, keepdim=True) for triple in itertools.combinations(range(4), 3)]
    signs = torch.cat([base, *triples], dim=-1)[torch.arange(count) % 16, : bounds.shape[-1]]
    return bounds[1].where(signs > 0, bounds[0])


def repeated_design(bounds: Tensor, count: int, seed: int) -> Tensor:
    """Sobol settings, each run four times."""
    return sobol_design(bounds, -(-count // 4), seed).repeat_interleave(4, dim=0)[:count]


@dataclass(frozen=True)
class Simulated:
    """A function's runs, by default ten for each input, tested against the function itself.

    `noise` is a run's sd as a share of the outcome's. `unevenness` multiplies it, given the settings in the
    unit cube and the true outcomes over their sd.
    """

    kind: str
    function: Function
    count: int | None = None
    noise: float = 0.0
    design: Callable[[Tensor, int, int], Tensor] = sobol_design
    unevenness: Callable[[Tensor, Tensor], Tensor] | None = None
    file = None

    @property
    def runs(self) -> int:
        return self.count or 10 * self.function.dim

    @property
    def is_positive(self) -> bool:
        """Whether every run is, which noise spoils where the outcome comes within five of its sds of zero."""
        if not (self.noise and self.function.is_positive):
            return self.function.is_positive
        values = self.function(sobol_design(self.function.bounds, _HELD_OUT, 0))
        return bool(values.min() > 5 * self.noise * values.std())

    def sample(self, count: int, seed: int, data: Path) -> Sample:
        bounds, rng = self.function.bounds, np.random.default_rng(seed)
        held_out = bounds[0].lerp(bounds[1], torch.tensor(rng.random((_HELD_OUT, self.function.dim))))
        truth, X = self.function(held_out), self.design(bounds, count, seed)
        y, sd = self.function(X), float(truth.std())
        errors = self.noise * sd * torch.tensor(rng.normal(size=count))
        if self.unevenness is not None:
            errors = errors * self.unevenness((X - bounds[0]) / (bounds[1] - bounds[0]), y / sd)
        return Sample(X, (y + errors).unsqueeze(-1), bounds, held_out, truth, sd)


@dataclass(frozen=True)
class Published:
    """A table's columns, by position. Several `outcomes` are repeats side by side.

    Seed s withholds fold s mod 5 of the settings, with all their repeats, so that five seeds in a row make
    one cross-validation. The fit gets at most `runs` of the other rows, and `most_repeats` of a setting.
    """

    kind: str
    file: str
    inputs: slice
    outcomes: slice
    is_positive: bool = True
    runs: int = 300
    most_repeats: int = _MOST_REPEATS

    def read(self, data: Path) -> tuple[Tensor, Tensor]:
        """The finished runs, `n x d` and `n`."""
        frame = pd.read_csv(data / self.file)
        # A label becomes a column for each choice, in front of the numbers.
        labels = frame.select_dtypes(exclude="number")
        frame = frame if labels.empty else pd.get_dummies(labels).join(frame.drop(columns=labels.columns))
        table = torch.tensor(frame.to_numpy(dtype=float))
        Y = table[:, self.outcomes]
        X, y = table[:, self.inputs].repeat_interleave(Y.shape[-1], dim=0), Y.flatten()
        return X[y.isfinite()], y[y.isfinite()]

    def sample(self, count: int, seed: int, data: Path) -> Sample:
        X, y = self.read(data)
        setting = X.unique(dim=0, return_inverse=True)[1].numpy()
        shuffle, fold = divmod(seed, FOLDS)
        order = np.random.default_rng(shuffle).permutation(setting.max() + 1)
        is_out = np.isin(setting, order[fold::FOLDS])
        rng = np.random.default_rng([shuffle, fold, 1])
        groups = [np.flatnonzero(setting == index) for index in rng.permutation(np.unique(setting[~is_out]))]
        rows = np.concatenate([rng.permutation(group)[: self.most_repeats] for group in groups])[:count]
        bounds = torch.stack([X.amin(0), X.amax(0)])
        return Sample(X[rows], y[rows, None], bounds, X[is_out], y[is_out], float(y.std()))


_LAST, _ALL_BUT_LAST = slice(-1, None), slice(-1)
TABLES = {
    "p3ht": Published("table", "p3ht.csv", _ALL_BUT_LAST, _LAST),
    "agnp": Published("table", "agnp.csv", _ALL_BUT_LAST, _LAST),
    "crossed_barrel": Published("table", "crossed_barrel.csv", _ALL_BUT_LAST, _LAST),
    "concrete_strength": Published("table", "slump_test.csv", slice(1, 8), _LAST),
    "concrete_flow": Published("table", "slump_test.csv", slice(1, 8), slice(9, 10)),
    "concrete_slump": Published("table", "slump_test.csv", slice(1, 8), slice(8, 9), is_positive=False),
    # Without the wind speed, which is constant.
    "wind_farm": Published("table", "wind_farm_runs.csv", slice(9), _LAST),
    "connector": Published("table", "connector.csv", _ALL_BUT_LAST, _LAST),
    "wave_solder": Published("table", "wave_solder.csv", slice(3, None), slice(3), is_positive=False),
}
