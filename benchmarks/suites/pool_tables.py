"""Published tables as pools: a run may be any setting of the table, and gives its mean outcome there."""

from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Pool:
    """`settings` has a column for each input, and `values` (`p`) are their outcomes."""

    settings: pd.DataFrame
    values: np.ndarray
    maximize: bool

    @cached_property
    def inputs(self) -> dict[str, dict[str, Any]]:
        """As a spec has them."""
        return {
            name: {"range": [float(column.min()), float(column.max())]}
            if pd.api.types.is_numeric_dtype(column)
            else {"values": sorted(column.unique())}
            for name, column in self.settings.items()
        }

    @cached_property
    def X(self) -> np.ndarray:
        """The settings in the unit cube, with a column for each label."""
        return self._encoded(self.settings)

    def _encoded(self, rows: Any) -> np.ndarray:
        columns = []
        for name, stated in self.inputs.items():
            if "values" in stated:
                columns += [rows[name] == label for label in stated["values"]]
            else:
                columns.append((rows[name] - stated["range"][0]) / np.ptp(stated["range"]))
        return np.column_stack(columns).astype(float)

    def distances(self, setting: dict[str, Any]) -> np.ndarray:
        """From each candidate, `p`."""
        return np.linalg.norm(self.X - self._encoded(setting), axis=-1)


@dataclass(frozen=True)
class PoolTable:
    """The `inputs` and the `outcome` are columns of `file`, by position."""

    kind: str
    file: str
    inputs: tuple[int, int]
    outcome: int
    maximize: bool = True
    runs: int = 30

    def read(self, data: Path) -> Pool:
        return _read(self, data)


@cache
def _read(case: PoolTable, data: Path) -> Pool:
    table = pd.read_csv(data / case.file)
    settings = table.iloc[:, slice(*case.inputs)]
    settings = settings.set_axis([f"x{i}" for i in range(settings.shape[1])], axis=1)
    means = settings.assign(y=table.iloc[:, case.outcome]).groupby(list(settings), as_index=False).mean()
    return Pool(means.drop(columns="y"), means.y.to_numpy(), case.maximize)


POOL_TABLES = {
    "arylation": PoolTable("labels", "arylation.csv", (0, 5), 5, runs=40),
    "crossed_barrel": PoolTable("numbers", "crossed_barrel.csv", (0, 4), 4),
    "agnp": PoolTable("numbers", "agnp.csv", (0, 5), 5, maximize=False),
    "p3ht": PoolTable("numbers", "p3ht.csv", (0, 5), 5),
    "concrete_strength": PoolTable("numbers", "slump_test.csv", (1, 8), 10, runs=20),
    "cofs": PoolTable("numbers", "cofs.csv", (0, 14), 14),
}
