"""Which of the library's fit functions gives the optimisation suites their model."""

from botorch.models.model import Model
from torch import Tensor

import robustbo_torch

FITS = ("fit_gp", "fit_surrogate")
# The one that a study uses. `--fit` chooses the other.
DEFAULT_FIT = "fit_surrogate"


def last_search(count: int) -> int:
    """The number of runs, up to `count`, at which a step last searched all of `fit_surrogate`'s structures.

    That is whenever the runs have grown by an eighth. The steps between start from that fit.
    """
    searched = 1
    while (following := searched + max(1, searched // 8)) <= count:
        searched = following
    return searched


def fit_with(name: str, X: Tensor, Y: Tensor, bounds: Tensor) -> Model:
    """The model that the library's function `name` fits, with its defaults."""
    return getattr(robustbo_torch, name)(X, Y, bounds)
