"""What Ax was asked for, and what it did to the user's data, read without importing it.

Ax tells an input constructor neither. A log-scale parameter keeps its name, so a width would be applied to
its logarithm with no sign of it. The objects that know are only read. Those of `ax_generators.py` announce
themselves; under Ax's own `Generators`, which offer no hook, they are looked for among the callers.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import takewhile
from types import FrameType
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from robustbo_torch.numerics import tensor_like
from robustbo_torch.optim.domain import Constraint, Domain

_TESTED_VERSION = "1.3.1"
_CLASSES = {
    "adapter": ("ax.adapter.base", "Adapter"),
    "acquisition": ("ax.generators.torch.botorch_modular.acquisition", "Acquisition"),
    "config": ("ax.generators.torch_base", "TorchOptConfig"),
}
_announced: ContextVar[Mapping[str, Any]] = ContextVar("ax_request")


@contextmanager
def announcing(**parts: Any) -> Iterator[None]:
    """Within the block, these are the fields of the current `AxRequest`."""
    token = _announced.set({**_announced.get({}), **parts})
    try:
        yield
    finally:
        _announced.reset(token)


@dataclass(frozen=True)
class AxRequest:
    """One call for candidates: Ax's `Adapter`, `Acquisition` and `TorchOptConfig`."""

    adapter: Any
    acquisition: Any
    config: Any

    @staticmethod
    def current() -> AxRequest | None:
        """The request that is being served, or None if the caller is not an adapter of Ax."""
        known = _announced.get({})
        found = {part: known[part] if part in known else _among_callers(*_CLASSES[part]) for part in _CLASSES}
        missing = [_CLASSES[part][1] for part, value in found.items() if value is None]
        if not missing:
            return AxRequest(**found)
        if known or _is_called_through_an_adapter():
            raise UnsupportedError(
                f"Ax is calling, but its {' and '.join(missing)} cannot be found, so its units, constraints "
                "and fixed parameters are unknown. Use robustbo_torch.ax_generators.RobustGenerators in "
                f"place of Ax's Generators, or install ax-platform {_TESTED_VERSION}, which is tested."
            )
        return None

    @property
    def columns(self) -> list[str]:
        return self.acquisition.search_space_digest.feature_names

    @property
    def fixed(self) -> dict[int, float]:
        return dict(self.config.fixed_features or {})

    @property
    def objectives(self) -> list[int]:
        """Each objective's metric, by its place among the outcomes."""
        return self.config.objective_weights.abs().argmax(-1).tolist()

    def _objective(self, place: int = 0) -> tuple[str, Tensor, Tensor]:
        """An objective's metric, and the runs as the model sees them: `n x d` and `n`."""
        surrogate = self.acquisition.surrogate
        metric = surrogate.outcomes[self.objectives[place]]
        data = next(data for data in surrogate.training_data if metric in data.outcome_names)
        return metric, data.X, data.Y[:, data.outcome_names.index(metric)]

    def changed_columns(self) -> list[str]:
        """The model's inputs that do not hold the user's own numbers: rescaled ones, and encoded labels."""
        arms = self.adapter.get_training_data().arm_data
        return [
            name
            for name, values in zip(self.columns, self._objective()[1].unbind(-1), strict=True)
            if name not in arms or not _are_among(values, arms[name])
        ]

    def outcome_units(self, place: int = 0) -> tuple[float, float] | None:
        """The shift and scale from the model's outcome to the user's, or None if it was clipped or bent."""
        metric, _, y = self._objective(place)
        shift, scale = 0.0, 1.0
        if (standardize := self.adapter.transforms.get("StandardizeY")) is not None:
            shift, scale = float(standardize.Ymean[metric]), float(standardize.Ystd[metric])
        told = self.adapter.get_training_data().observation_data["mean"][metric]
        return (shift, scale) if _are_among(shift + scale * y, told) else None

    def domain(self, bounds: Tensor) -> Domain:
        """The settings that Ax may return: with its levels, parameter constraints and fixed parameters."""
        choices = self.acquisition.search_space_digest.discrete_choices
        return Domain(
            bounds[0],
            bounds[1],
            inequalities=_linear(self.config.linear_constraints),
            equalities=_linear(self.config.equality_constraints),
            levels={column: tensor_like(sorted(values), bounds) for column, values in choices.items()},
        ).within(self.fixed)


def _callers() -> Iterator[tuple[list[str], FrameType]]:
    """The calling functions, nearest first, each with the parts of its module's name."""
    frame = inspect.currentframe()
    while frame is not None:
        yield str(frame.f_globals.get("__name__")).split("."), frame
        frame = frame.f_back


def _among_callers(module: str, name: str) -> Any:
    """The nearest local variable of that class in the calling functions."""
    kind = getattr(sys.modules.get(module), name, ())
    # Frames of other packages cannot hold the request, and reading their variables has a cost.
    values = (value for path, frame in _callers() if path[0] == "ax" for value in frame.f_locals.values())
    return next((value for value in values if isinstance(value, kind)), None)


def _is_called_through_an_adapter() -> bool:
    """Whether Ax itself calls the constructor, and not just a bare generator, which transforms nothing."""
    paths = [path for path, _ in _callers() if path[0] not in ("robustbo_torch", "botorch")]
    if not paths or paths[0][0] != "ax":
        return False
    # An external node runs a user's code, so what lies above it says nothing of the generator.
    below = takewhile(lambda path: path[-1] != "external_generation_node", paths)
    return any(path[0] == "ax" and path[1:2] not in (["generators"], ["utils"]) for path in below)


def _are_among(values: Tensor, column: Any) -> bool:
    """Whether each of `values` is, up to rounding, an entry of a column of Ax's table."""
    if column.dtype.kind not in "fiu":
        return False
    entries = tensor_like(column.dropna().to_numpy(), values)
    distance = (values.unsqueeze(-1) - entries).abs().amin(-1)
    return bool((distance <= 64 * torch.finfo(values.dtype).eps * entries.abs().max()).all())


def _linear(constraints: tuple[Tensor, Tensor] | None) -> list[Constraint]:
    """Ax's A x ≤ b, or A x = b, as the slack b - A x."""
    if constraints is None:
        return []
    A, b = constraints
    return [lambda X: b.flatten().to(X) - X @ A.mT.to(X)]
