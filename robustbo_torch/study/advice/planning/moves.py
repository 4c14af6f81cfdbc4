"""Where the runs of an optimal design start, and what each may be exchanged for."""

from dataclasses import replace

import torch
from torch import Tensor

from robustbo_torch.numerics import tensor_like
from robustbo_torch.optim.domain import Domain, NoFeasibleSetting
from robustbo_torch.optim.feasibility import Feasibility
from robustbo_torch.study.advice.planning.arrays import hadamard

# Settings that stand for a region; whole settings that a run tries in a sweep, of a pool and beside moves.
_SAMPLE, _OF_A_POOL, _JUMPS = 4096, 256, 16
# With more runs, any design is nearly orthogonal.
_LARGEST_ARRAY = 1024


def _allowed(domain: Domain, X: Tensor, enough: int) -> Tensor:
    """Those of `X` (`k x d`) that meet the constraints, after moving them all if fewer than `enough` do."""
    if not domain.is_constrained or not len(X):
        return X
    feasibility = Feasibility(domain, X)
    if domain.pool is None and (feasibility.violation(X) == 0).sum() < enough:
        X = feasibility.restore(X)
    return X[feasibility.violation(X) == 0]


def region_of(domain: Domain, seed: int = 0) -> Tensor:
    """Settings that stand for all that `domain` allows, `k x d`. It has no rows if there are none."""
    return _allowed(domain, domain.sample(_SAMPLE, seed), _SAMPLE // 4)


class Moves:
    """For a polynomial of `degree`, a run sets one input to one of `degree + 1` levels, or to another label.

    Under constraints the other inputs then give way. A run may also jump to another setting, which is all
    that it can do in a pool. None goes to a setting that `failed` (`k x d`), while there is any other.
    """

    def __init__(self, domain: Domain, degree: int, failed: Tensor, generator: torch.Generator) -> None:
        self._domain, self._degree, self._failed, self._generator = domain, degree, failed, generator
        region = region_of(domain)
        if not len(region):
            raise NoFeasibleSetting
        self._feasibility = Feasibility(domain, region)
        self._targets, self._moved = self._coordinates(degree)
        settings = region if domain.pool is not None else self._on_the_grid(region, degree)
        is_open = ~self._has_failed(settings)
        self._settings = settings[is_open] if is_open.any() else settings
        self._jumps = _OF_A_POOL if domain.pool is not None else _JUMPS * domain.is_constrained
        self.count = 1 + len(self._targets) + min(self._jumps, len(self._settings))

    def _coordinates(self, degree: int) -> tuple[Tensor, Tensor]:
        """For each move, the values that it sets and in which columns: both `m x d`."""
        domain = self._domain
        eye = torch.eye(len(domain.low), dtype=torch.bool, device=domain.low.device)
        targets, moved = [eye[:0].to(domain.low)], [eye[:0]]
        if domain.pool is None:
            for level in range(degree + 1):
                moved.append(eye[domain.ordered])
                targets.append(domain.low.lerp(domain.high, level / degree).expand_as(moved[-1]))
            for group in map(list, domain.one_hot):
                targets.append(eye[group].to(domain.low))
                moved.append(eye[group].any(0).expand(len(group), -1))
        return torch.cat(targets), torch.cat(moved)

    def _on_the_grid(self, region: Tensor, degree: int) -> Tensor:
        """Allowed settings near the levels. Constraints can cut those off, so the `region` joins them."""
        domain, U = self._domain, self._domain.to_unit(self._domain.sample(_SAMPLE // 4, 1))
        levels = (U * (degree + 1)).floor().clamp_max(degree) / degree
        grid = _allowed(domain, domain.snap(domain.from_unit(levels.where(domain.ordered, U))), len(U))
        return torch.cat([grid, region[: len(U) // 4]]) if domain.is_constrained else grid

    def _has_failed(self, X: Tensor) -> Tensor:
        gaps = self._domain.to_unit(X).unsqueeze(-2) - self._domain.to_unit(self._failed)
        # A failed run is in the table only to the digits that were asked for.
        return (gaps.abs() < 1e-4).all(-1).any(-1)

    def random(self, *shape: int) -> Tensor:
        """Allowed settings, `shape x d`."""
        places = torch.randint(len(self._settings), shape, generator=self._generator, device="cpu")
        return self._settings[places]

    def starts(self, count: int, runs: int) -> Tensor:
        """Designs to start from, `count x runs x d`. The first is an orthogonal array, where one may suit."""
        domain, X = self._domain, self.random(count, runs)
        numbers = int(domain.ordered.sum())
        suits = self._degree == 1 and domain.pool is None and numbers < runs <= _LARGEST_ARRAY
        if suits and (array := hadamard(runs)) is not None:
            columns = 1 + torch.randperm(runs - 1, generator=self._generator, device="cpu")[:numbers]
            U = domain.to_unit(X[0])
            U[:, domain.ordered] = (1 + tensor_like(array, U)[:, columns]) / 2
            corners = domain.snap(domain.from_unit(U))
            is_open = (self._feasibility.violation(corners) == 0) & ~self._has_failed(corners)
            X[0] = corners.where(is_open.unsqueeze(-1), X[0])
        return X

    def __call__(self, X: Tensor) -> Tensor:
        """`... x d` to `... x count x d`, with the run itself first, and in place of any ruled out."""
        own = X.unsqueeze(-2)
        options = self._domain.snap(self._targets.where(self._moved, own))
        if self._domain.is_constrained and len(self._targets):
            options = self._giving_way(options)
            options = options.where((self._feasibility.violation(options) == 0).unsqueeze(-1), own)
        options = options.where(~self._has_failed(options).unsqueeze(-1), own)
        order = torch.randperm(len(self._settings), generator=self._generator, device="cpu")
        jumps = self._settings[order[: self._jumps]].expand(*X.shape[:-1], -1, -1)
        return torch.cat([own, options, jumps], dim=-2)

    def _giving_way(self, options: Tensor) -> Tensor:
        """Meets the constraints by the inputs that were not moved, and by all where that is not enough."""
        domain, is_broken = self._domain, self._feasibility.violation(options) > 0
        if not is_broken.any():
            return options
        X, moved = options[is_broken], self._moved.expand_as(options)[is_broken]
        held = replace(domain, low=X.where(moved, domain.low), high=X.where(moved, domain.high))
        X = Feasibility(held, X[None]).restore(X[None], iterations=4)[0]
        return options.index_put((is_broken,), self._feasibility.restore(X, iterations=8))
