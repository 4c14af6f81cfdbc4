"""`optimize_acqf` with measured columns fixed.

BoTorch 0.18 shows a nonlinear constraint shuffled columns when features are fixed, and does not find
feasible starts. So BoTorch is given a problem with nothing fixed: the free columns, in the unit cube.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.optim import optimize_acqf
from torch import Tensor

from robustbo_torch.numerics import check_bounds, in_chunks
from robustbo_torch.optim.domain import Constraint, Domain, NoFeasibleSetting
from robustbo_torch.optim.feasibility import Feasibility
from robustbo_torch.optim.search import rank, spread_best

LinearConstraint = tuple[Tensor, Tensor, float]
NonlinearConstraint = tuple[Callable[[Tensor], Tensor], bool]


def optimize_in_context(
    acq_function: AcquisitionFunction,
    bounds: Tensor,
    context: Mapping[int, float],
    q: int = 1,
    num_restarts: int = 10,
    raw_samples: int = 512,
    **kwargs: Any,
) -> tuple[Tensor, Tensor]:
    """Maximises any acquisition function over the columns that are not in `context` (`{column: value}`).

    Takes the keywords of `optimize_acqf`, and returns the candidates (`q x d`) and their value as it does.
    Constraints see all d columns, in order and in the user's units, and need no feasible starts. Pending
    points keep their own context. Raises a `ValueError` when there is no feasible setting.
    """
    context = {**(kwargs.pop("fixed_features", None) or {}), **context}
    if not kwargs.pop("sequential", False) or q == 1:
        return _optimize_jointly(acq_function, bounds, context, q, num_restarts, raw_samples, **kwargs)
    pending = getattr(acq_function, "X_pending", None)
    chosen: list[Tensor] = []
    values = []
    try:
        for _ in range(q):
            if chosen:
                acq_function.set_X_pending(torch.cat(chosen if pending is None else [pending, *chosen]))
            X, value = _optimize_jointly(
                acq_function, bounds, context, 1, num_restarts, raw_samples, **kwargs
            )
            chosen.append(X)
            values.append(value)
    finally:
        acq_function.set_X_pending(pending)
    return torch.cat(chosen), torch.stack(values)


def _optimize_jointly(
    acq_function: AcquisitionFunction,
    bounds: Tensor,
    context: Mapping[int, float],
    q: int,
    num_restarts: int,
    raw_samples: int,
    *,
    inequality_constraints: Sequence[LinearConstraint] | None = None,
    equality_constraints: Sequence[LinearConstraint] | None = None,
    nonlinear_inequality_constraints: Sequence[NonlinearConstraint] | None = None,
    batch_initial_conditions: Tensor | None = None,
    post_processing_func: Callable[[Tensor], Tensor] | None = None,
    return_best_only: bool = True,
    options: dict[str, Any] | None = None,
    **kwargs: Any,
) -> tuple[Tensor, Tensor]:
    bounds = check_bounds(bounds, bounds)
    options = dict(options or {})
    is_one_shot = isinstance(acq_function, OneShotAcquisitionFunction)
    rows = acq_function.get_augmented_q_batch_size(q) if is_one_shot else q
    shape = (rows, bounds.shape[-1])
    box = Domain(bounds[0], bounds[1]).within(context)
    # The q points are searched as one long point, so that a constraint can also span several of them.
    domain = Domain(
        box.low.repeat(rows),
        box.high.repeat(rows),
        [_linear(c, shape, q) for c in inequality_constraints or ()]
        + [_nonlinear(c, shape, q) for c in nonlinear_inequality_constraints or ()],
        [_linear(c, shape, q) for c in equality_constraints or ()],
    )
    if batch_initial_conditions is None:
        X = domain.sample(raw_samples, options.pop("seed", 0))
    else:
        X = domain.snap(batch_initial_conditions.reshape(-1, math.prod(shape)))
    feasibility = Feasibility(domain, X)

    def feasible(X: Tensor) -> tuple[Tensor, Tensor]:
        X = feasibility.restore(X)
        X = X[feasibility.violation(X) == 0]
        if len(X) == 0:
            return X, X[:, 0]
        with torch.no_grad():
            return X, in_chunks(lambda X: acq_function(X.unflatten(-1, shape)), X, 2**12)

    violation = feasibility.violation(X)
    # Constraints may have to be called point by point, so restore no more points than it takes.
    X_kept, values = feasible(rank(X, -violation, max(int((violation == 0).sum()), 8 * num_restarts))[0])
    if len(X_kept) == 0:
        X_kept, values = feasible(X)
    if len(X_kept) == 0:
        raise NoFeasibleSetting
    X, values = feasible(spread_best(domain, X_kept, values, num_restarts))
    if domain.free.any():
        ends = _UnitProblem(acq_function, feasibility, shape, values).solve(X, options, **kwargs)
        X, values = (torch.cat(pair) for pair in zip(feasible(ends), (X, values), strict=True))
    X, values = rank(X, values, 1 if return_best_only else num_restarts)
    X = X.unflatten(-1, shape)
    if is_one_shot:
        X = acq_function.extract_candidates(X)
    if post_processing_func is not None:
        X = post_processing_func(X)
        with torch.no_grad():
            values = values if is_one_shot else acq_function(X)
    return (X[0], values[0]) if return_best_only else (X, values)


def _linear(constraint: LinearConstraint, shape: tuple[int, int], q: int) -> Constraint:
    indices, coefficients, rhs = constraint

    def slack(flat: Tensor) -> Tensor:
        X = flat.unflatten(-1, shape)
        terms = (
            X[..., indices]
            if indices.dim() == 1
            else X[..., :q, :][..., indices[:, 0], indices[:, 1]][..., None, :]
        )
        return terms @ coefficients.to(X) - rhs

    return slack


def _nonlinear(constraint: NonlinearConstraint, shape: tuple[int, int], q: int) -> Constraint:
    if callable(constraint):
        raise ValueError(
            "A nonlinear constraint must be a pair: (callable, whether it is for single points)."
        )
    function, is_for_single_points = constraint

    def slack(flat: Tensor) -> Tensor:
        X = flat.reshape(-1, *shape)
        arguments = X.flatten(0, 1) if is_for_single_points else X[:, :q]
        try:
            values = torch.vmap(function)(arguments)
        except RuntimeError:
            # vmap cannot follow a function that branches on its argument.
            values = torch.stack([function(argument) for argument in arguments])
        return values.reshape(*flat.shape[:-1], -1)

    return slack


class _UnitProblem(AcquisitionFunction):
    """An acquisition function on the unit cube of the free columns, with values of order one."""

    def __init__(
        self,
        acq_function: AcquisitionFunction,
        feasibility: Feasibility,
        shape: tuple[int, int],
        values: Tensor,
    ) -> None:
        super().__init__(acq_function.model)
        self.acq_function, self.feasibility, self.shape = acq_function, feasibility, shape
        self.domain = feasibility.domain
        self.best = values.max()
        spread = torch.maximum(self.best - values.median(), 1e-3 * self.best.abs())
        self.scale = 1.0 if getattr(acq_function, "_log", False) or spread == 0 else spread

    def settings(self, free: Tensor) -> Tensor:
        U = free.new_zeros(*free.shape[:-1], len(self.domain.low))
        U[..., self.domain.free] = free
        return self.domain.from_unit(U)

    def forward(self, X: Tensor) -> Tensor:
        return (
            self.acq_function(self.settings(X.squeeze(-2)).unflatten(-1, self.shape)) - self.best
        ) / self.scale

    def solve(self, X: Tensor, options: dict[str, Any], **kwargs: Any) -> Tensor:
        starts = self.domain.to_unit(X)[:, self.domain.free]
        slack, jacobian = self.feasibility.linearise(self.domain.to_unit(X[:1]))
        inequalities, equalities = [], []
        for i, row in enumerate(jacobian[0][:, self.domain.free]):
            if not self.feasibility.is_equality[i]:
                inequalities.append((lambda u, i=i: self.feasibility.slack(self.settings(u))[..., i], True))
            elif row.any():
                equalities.append((row.nonzero()[:, 0], row[row != 0], float(row @ starts[0] - slack[0, i])))
        ends, _ = optimize_acqf(
            self,
            torch.stack([torch.zeros_like(starts[0]), torch.ones_like(starts[0])]),
            q=1,
            num_restarts=len(starts),
            batch_initial_conditions=starts.unsqueeze(-2),
            nonlinear_inequality_constraints=inequalities or None,
            equality_constraints=equalities or None,
            options={**options, "batch_limit": 1} if self.domain.is_constrained else options,
            return_best_only=False,
            **{"retry_on_optimization_warning": False, **kwargs},
        )
        return self.settings(ends.squeeze(-2))
