"""What Ax was asked for, and what it did to the user's data, read without importing it.

Ax tells an input constructor neither. A log-scale parameter keeps its name, so a width would be applied to
its logarithm with no sign of it. The objects that know are the constructor's callers, and are only read.
"""

from __future__ import annotations

import inspect
import sys
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from robustbo_torch.numerics import tensor_like
from robustbo_torch.optim.domain import Constraint, Domain


@dataclass(frozen=True)
class AxRequest:
    """One call for candidates: Ax's `Adapter`, `Acquisition` and `TorchOptConfig`."""

    adapter: Any
    acquisition: Any
    config: Any

    @staticmethod
    def current() -> AxRequest | None:
        """The request that is being served, or None if the caller is not an adapter of Ax."""
        found = [
            _among_callers("ax.adapter.base", "Adapter"),
            _among_callers("ax.generators.torch.botorch_modular.acquisition", "Acquisition"),
            _among_callers("ax.generators.torch_base", "TorchOptConfig"),
        ]
        return None if any(each is None for each in found) else AxRequest(*found)

    @property
    def columns(self) -> list[str]:
        return self.acquisition.search_space_digest.feature_names

    @property
    def fixed(self) -> dict[int, float]:
        return dict(self.config.fixed_features or {})

    def _objective(self) -> tuple[str, Tensor, Tensor]:
        """The objective's metric, and the runs as the model sees them: `n x d` and `n`."""
        surrogate = self.acquisition.surrogate
        metric = surrogate.outcomes[int(self.config.objective_weights.abs().sum(0).argmax())]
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

    def outcome_units(self) -> tuple[float, float] | None:
        """The shift and scale from the model's outcome to the user's, or None if it was clipped or bent."""
        metric, _, y = self._objective()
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


def _among_callers(module: str, name: str) -> Any:
    """The nearest local variable of that class in the calling functions."""
    kind = getattr(sys.modules.get(module), name, None)
    frame = inspect.currentframe()
    while kind is not None and frame is not None:
        # Frames of other packages cannot hold the request, and reading their variables has a cost.
        if frame.f_globals.get("__name__", "").partition(".")[0] == "ax":
            for value in frame.f_locals.values():
                if isinstance(value, kind):
                    return value
        frame = frame.f_back
    return None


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
