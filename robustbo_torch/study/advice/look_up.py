"""A policy as a table: which environments it lists, and how its columns are named."""

import itertools
from typing import NamedTuple

import numpy as np
from pandas import DataFrame

from robustbo_torch.numerics import sobol
from robustbo_torch.study.spec import Spec

_MOST_ENVIRONMENTS = 256


class LookUp(NamedTuple):
    """A policy, with a row for each environment. Its halves are apart, as a variable may be named "low"."""

    settings: DataFrame  # the environment, then the inputs
    findings: DataFrame  # value, low, high, extrapolated and, where they apply, further flags

    def joined(self, spec: Spec) -> DataFrame:
        """As one table. A variable with the name of a finding is headed by its key in the spec."""
        clashing = [name for name in self.settings if name in self.findings]
        keys = {name: f"{'inputs' if name in spec.inputs else 'environment'}.{name}" for name in clashing}
        return self.settings.rename(columns=keys).join(self.findings)


def environment_grid(spec: Spec, seen: DataFrame, points: int) -> DataFrame:
    """`points` values of each variable over the range `seen`, thinned evenly if that makes too many."""
    axes = [
        list(variable.values or variable.spaced(seen[name].min(), seen[name].max(), points))
        for name, variable in spec.environment.items()
    ]
    if np.prod([float(len(axis)) for axis in axes]) <= _MOST_ENVIRONMENTS:
        rows = list(itertools.product(*axes))
    else:
        shares = sobol(_MOST_ENVIRONMENTS, len(axes), 0)
        rows = sorted({tuple(a[int(u * len(a))] for a, u in zip(axes, row, strict=True)) for row in shares})
    return DataFrame(rows, columns=list(spec.environment))
