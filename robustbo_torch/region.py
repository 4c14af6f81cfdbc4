"""The set of points that a bounded perturbation can reach."""

import itertools
import math
from functools import lru_cache

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from robustbo_torch.numerics import sobol, tensor_like
from robustbo_torch.perturbations import Scatter


@lru_cache(maxsize=128)
def _cover_cube(dim: int, count: int, seed: int) -> np.ndarray:
    """`count` points of [-1, 1]^dim: the centre, then a grid where one fits, or else corners and faces."""
    side = int((count - 1) ** (1 / dim) + 1e-9)
    draws = 2 * sobol(count, dim, seed) - 1
    if side >= 3:
        regular = np.array(list(itertools.product(np.linspace(-1, 1, side), repeat=dim)))
        regular = regular[np.abs(regular).max(-1) > 1e-9]
    else:
        if 2**dim <= count // 2:
            corners = np.array(list(itertools.product([-1.0, 1.0], repeat=dim)))
        else:
            corners = np.concatenate([np.sign(draws[: count // 4]), -np.sign(draws[: count // 4])])
        regular = np.concatenate([corners, np.stack([np.eye(dim), -np.eye(dim)], 1).reshape(-1, dim)])
    return np.concatenate([np.zeros((1, dim)), regular, (1.5 * draws).clip(-1, 1)])[:count]


@lru_cache(maxsize=128)
def _cover_ball(dim: int, count: int, seed: int) -> np.ndarray:
    """`count` points of the unit ball: the centre, two thirds on the surface, and the rest inside."""

    def sphere(size: int, seed: int) -> np.ndarray:
        if dim == 2:
            angles = 2 * math.pi * np.arange(size) / max(size, 1)
            return np.stack([np.cos(angles), np.sin(angles)], axis=-1)
        half = ndtri(sobol((size + 1) // 2, dim, seed))
        return (np.concatenate([half, -half]) / np.tile(np.linalg.norm(half, axis=-1), 2)[:, None])[:size]

    inside = (count - 1) // 3
    radii = ((np.arange(inside) + 0.5) * (math.sqrt(5) - 1) / 2 % 1)[:, None] ** (1 / min(dim, 3))
    return np.concatenate(
        [np.zeros((1, dim)), sphere(count - 1 - inside, seed), radii * sphere(inside, seed + 1)]
    )


class Region:
    """The points x + δ within reach of a setting, named by coordinates that move with the setting.

    Coordinates are `... x k x p x d`, with one row for each of the p parts: first a measured deviation,
    if there are any, then a point of the unit cube for the box, then one of the unit ball for each ball.
    """

    def __init__(self, scatter: Scatter) -> None:
        if scatter.std.any():
            raise ValueError(
                "Gaussian scatter is unbounded, so it has no worst case. Give a tolerance (Box or Ball), "
                'or use VaR: risk="var" with a level.'
            )
        self.scatter = scatter
        zero = torch.zeros_like(scatter.std)
        self._is_measured = scatter.deviations is not None
        shapes = [("cube", sum(scatter.boxes, zero))] if scatter.boxes or scatter.is_zero else []
        shapes += [("ball", radius) for radius in scatter.balls]
        self._kinds = ["measured"] * self._is_measured + [kind for kind, _ in shapes]
        self.widths = torch.stack([zero + 1] * self._is_measured + [width for _, width in shapes])
        self.movable = self.widths > 0
        self.movable[: self._is_measured] = False
        self._reach = (self.widths * self.movable).sum(0)
        deviations = zero[None] if scatter.deviations is None else scatter.deviations
        self.extent = torch.stack([deviations.amin(0) - self._reach, deviations.amax(0) + self._reach])

    def cover(self, count: int, seed: int = 0, deviations: int | None = None) -> Tensor:
        """Coordinates (`k x p x d`) of about `count` points that favour the surface.

        Measured deviations are all used, or as many of the largest as `deviations` says.
        """
        measured = self.scatter.deviations
        if measured is not None:
            size = (measured / measured.abs().amax(0).clamp_min(1e-30)).norm(dim=-1)
            measured = measured[size.argsort(descending=True, stable=True)[:deviations]]
            count = max(count // len(measured), 5)
        count = count if self.movable.any() else 1
        cover = self.widths.new_zeros(count, *self.widths.shape)
        for part, (kind, movable) in enumerate(zip(self._kinds, self.movable, strict=True)):
            if movable.any():
                points = (_cover_ball if kind == "ball" else _cover_cube)(int(movable.sum()), count, seed)
                cover[:, part, movable] = tensor_like(points, cover)
        if self.movable.any(-1).sum() > 1:
            # A sum reaches its surface only where its parts pull the same way.
            columns = self.movable.any(0)
            cover[..., columns] = tensor_like(_cover_cube(int(columns.sum()), count, seed), cover)[:, None]
            cover = cover * self.movable
            first_ball = self._kinds.index("ball")
            cover[:, first_ball:] = _into_ball(cover[:, first_ball:], None)
        if measured is not None:
            cover = cover.repeat(len(measured), 1, 1)
            cover[:, 0] = measured.repeat_interleave(count, dim=0)
        return cover

    def project(self, X: Tensor, coordinates: Tensor) -> Tensor:
        """The nearest valid coordinates around the settings `X` (`... x d`)."""
        scatter = self.scatter
        point = scatter.to_natural(X).unsqueeze(-2)
        rows = []
        for part, kind in enumerate(self._kinds):
            row, width = coordinates[..., part, :], self.widths[part]
            room = None
            if scatter.has_edge and part == len(self._kinds) - 1 and kind != "measured":
                # Infinite room would give NaN gradients, and more than one width is never needed.
                gaps = (
                    (scatter.low - point).clamp(-width, 0 * width),
                    (scatter.high - point).clamp(0 * width, width),
                )
                room = [gap / width.where(width > 0, 1) for gap in gaps]
            if kind == "measured":
                row = self._deviations_inside(point, row) if scatter.has_edge else row
            elif kind == "cube":
                row = row.clamp(-1, 1) if room is None else row.clamp(*room)
            else:
                row = _into_ball(row, room)
            rows.append(row)
            if part < len(self._kinds) - 1:
                point = point + width * row
        return torch.stack(torch.broadcast_tensors(*rows), dim=-2)

    def place(self, X: Tensor, coordinates: Tensor, project: bool = True) -> Tensor:
        """The points (`... x k x d`) at `coordinates` around the settings `X` (`... x d`)."""
        scatter = self.scatter
        center = scatter.to_natural(X).unsqueeze(-2)
        points = center + (self.widths * (self.project(X, coordinates) if project else coordinates)).sum(-2)
        return scatter.to_model(
            points.clamp(scatter.low, scatter.high) if scatter.has_edge else points, center
        )

    def fails(self, X: Tensor) -> Tensor:
        """Whether the region of each setting (`... x d`) reaches past an edge where it fails."""
        scatter, center = self.scatter, self.scatter.to_natural(X)
        rounding = 64 * torch.finfo(X.dtype).eps * (center.abs() + self.extent.abs().amax(0))
        beyond = (center + self.extent[0] < scatter.low - rounding) | (
            center + self.extent[1] > scatter.high + rounding
        )
        return beyond.any(-1) & (scatter.fail_value is not None)

    def holding_a_run(self, X: Tensor, runs: Tensor) -> Tensor:
        """Moves each setting (`... x d`) to where its region holds the nearest of `runs` (`... x n x d`).

        A region of several parts, or of measured deviations, counts as the box around it.
        """
        scatter = self.scatter
        center, runs = scatter.to_natural(X), scatter.to_natural(runs)
        middle, half = self.extent.mean(0), (self.extent[1] - self.extent[0]) / 2
        offsets = ((runs - middle - center.unsqueeze(-2)) / half.where(half > 0, 1)) * (half > 0)
        excess = offsets - (_into_ball(offsets, None) if self._kinds == ["ball"] else offsets.clamp(-1, 1))
        # An input that does not vary has to match the run, and is measured on the scale of the runs.
        spread = (runs.amax(-2, keepdim=True) - runs.amin(-2, keepdim=True)).clamp_min(1e-30)
        moves = (excess * half).where(half > 0, runs - center.unsqueeze(-2))
        nearest = (moves / spread.maximum(half)).square().sum(-1).argmin(-1)
        moved = center + moves.take_along_dim(nearest[..., None, None], dim=-2).squeeze(-2)
        return scatter.to_model(moved, center)

    def _deviations_inside(self, center: Tensor, deviations: Tensor) -> Tensor:
        """Replaces each deviation that lands outside the edge by one that does not, if there is one."""
        scatter = self.scatter
        assert scatter.deviations is not None

        def inside(points: Tensor) -> Tensor:
            return ((points >= scatter.low - self._reach) & (points <= scatter.high + self._reach)).all(-1)

        usable = inside(center + scatter.deviations)
        stand_in = scatter.deviations[usable.long().argmax(-1, keepdim=True)]
        return deviations.where(
            (inside(center + deviations) | ~usable.any(-1, keepdim=True))[..., None], stand_in
        )


def _into_ball(row: Tensor, room: list[Tensor] | None) -> Tensor:
    """The nearest point of the unit ball, within the box `room` (which holds zero) if that is given."""
    squares = row.square()
    shrink = squares.sum(-1, keepdim=True).clamp_min(1).rsqrt()
    if room is None:
        return row * shrink
    # The answer is clamp(t·row). A clamped coordinate leaves more radius to the rest, so t grows towards it.
    free = torch.ones_like(row, dtype=torch.bool)
    for _ in range(row.shape[-1]):
        point = (row * shrink).clamp(*room)
        was_free, free = free, point == row * shrink
        if (free == was_free).all():
            break
        left = (1 - (point.square() * ~free).sum(-1, keepdim=True)).clamp_min(1e-12)
        shrink = (left / (squares * free).sum(-1, keepdim=True).clamp_min(1e-12)).sqrt().clamp_max(1)
    return (row * shrink).clamp(*room)
