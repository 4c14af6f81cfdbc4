"""The experiments of Hoffer et al., "Robust Bayesian Target Value Optimization".

Every method starts from the same two random candidates of a pool, and takes none twice. All seeds run as one
batch. Two regrets are kept, both from the pool's best: that of the best run so far by its true error, which
the paper plots, and that of the run which the method itself would recommend.
"""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import click
import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks.target_baselines import ACQUISITIONS, Knowledge, believed_error
from benchmarks.target_noise import cross_validate, read_table
from robustbo_torch import IntegratedGP, PropagatedVariance, ReplicateVariance, fit_gp
from robustbo_torch.models.pooling import pool_repeats
from robustbo_torch.test_functions import TargetCubic, TargetSine

_ROOT = Path(__file__).parents[1]
_CHI_SQUARED = ("robust_ei", "robust_lcb", "plain_ei", "plain_lcb")


@dataclass(frozen=True)
class Pool:
    name: str
    X: Tensor  # k x d
    error: Tensor  # k: the true expected squared error
    learn: Callable[[str, Tensor], Knowledge]  # from a method's name and the candidates it ran, R x n
    methods: tuple[str, ...]
    budget: int


def sine(output_std: float, seeds: int) -> Pool:
    """Experiment 1. As in the paper, the robust methods see the mean and the others a noisy run."""
    problem = TargetSine(output_std)
    grid = torch.linspace(*problem.bounds[:, 0], 100, dtype=torch.float64).unsqueeze(-1)
    noise = output_std * torch.tensor(np.random.default_rng(1).normal(size=(seeds, len(grid))))

    def learn(method: str, runs: Tensor) -> Knowledge:
        X, is_noisy = grid[runs], not method.startswith("robust")
        Y = (problem(X) + is_noisy * noise.gather(1, runs)).unsqueeze(-1)
        model = fit_gp(X, Y, problem.bounds, torch.full_like(Y, is_noisy * output_std**2), kernel="rbf")
        return Knowledge(model, lambda X: torch.full_like(X, output_std**2), problem.target, X, Y)

    return Pool(f"sine_{output_std}", grid, problem.expected_squared_error(grid), learn, _CHI_SQUARED, 20)


def cubic(input_std: float) -> Pool:
    """Experiment 2. Runs are exact, and the input scatters in use."""
    problem = TargetCubic(input_std)
    grid = torch.linspace(*problem.bounds[:, 0], 100, dtype=torch.float64).unsqueeze(-1)

    def learn(method: str, runs: Tensor) -> Knowledge:
        X, Y = grid[runs], problem(grid[runs]).unsqueeze(-1)
        model = fit_gp(X, Y, problem.bounds, torch.zeros_like(Y), kernel="rbf")
        mean = model if method.startswith("plain") else IntegratedGP(model, problem.perturbation)
        return Knowledge(mean, PropagatedVariance(model, problem.perturbation), problem.target, X, Y)

    methods = (*_CHI_SQUARED, "corrected_ei")
    return Pool(f"cubic_{input_std}", grid, problem.expected_squared_error(grid), learn, methods, 20)


def barrel(data: Path, region: str) -> Pool:
    """Experiment 3. A step crushes a design three times, and its truth is their mean and sample variance.

    The target is the middle of the tenth of the designs, by toughness, with the least or the most spread.
    """
    runs_X, runs_Y, bounds = read_table(data / "crossed_barrel.csv")
    designs = pool_repeats(runs_X, runs_Y)
    outcomes = torch.stack([runs_Y[(design == runs_X).all(-1), 0] for design in designs.X])
    mean, variance = outcomes.mean(-1), outcomes.var(-1)
    tenths = mean.argsort().view(10, -1)
    spread = variance[tenths].median(-1).values
    target = float(mean[tenths[spread.argmin() if region == "quiet" else spread.argmax()]].median())
    repeats = outcomes.shape[-1]

    def learn(method: str, runs: Tensor) -> Knowledge:
        X, Y = designs.X[runs], mean[runs].unsqueeze(-1)
        noise = ReplicateVariance(
            X.repeat_interleave(repeats, 1), outcomes[runs].flatten(1)[..., None], bounds
        )
        return Knowledge(fit_gp(X, Y, bounds, noise(X) / repeats, extra_noise=True), noise, target, X, Y)

    methods = (*_CHI_SQUARED, "gaussian_lcb", "robust_gaussian_lcb", "random")
    return Pool(
        f"barrel_{region}_{target:.1f}", designs.X, (mean - target) ** 2 + variance, learn, methods, 60
    )


@torch.no_grad()
def run(pool: Pool, method: str, seeds: int, budget: int) -> dict[str, list]:
    """Each seed's candidates in order, and its regrets."""
    order = torch.tensor(np.stack([np.random.default_rng(s).permutation(len(pool.X)) for s in range(seeds)]))
    runs = order[:, : budget if method == "random" else 2]
    candidates = pool.X[:, None, None].expand(-1, seeds, -1, -1)
    while runs.shape[-1] < budget:
        scores = ACQUISITIONS[method](pool.learn(method, runs), candidates).mT
        runs = torch.cat([runs, scores.scatter(1, runs, -torch.inf).argmax(-1, keepdim=True)], dim=-1)
    is_robust = method.startswith("robust") or method == "random"
    chosen = believed_error(pool.learn(method, runs), is_robust).argmin(0)
    regret = pool.error[runs] - pool.error.min()
    return {"runs": runs.tolist(), "recommended": regret.gather(1, chosen[:, None])[:, 0].tolist()}


def best_so_far(pool: Pool, result: dict[str, list]) -> np.ndarray:
    """The regret of the best run, `R x n`."""
    return (pool.error[torch.tensor(result["runs"])] - pool.error.min()).cummin(-1).values.numpy()


def _report(pool: Pool, results: dict[str, dict]) -> Iterator[str]:
    yield f"\n## {pool.name}\n\nRegrets are from the pool's least error, {pool.error.min():.6g}.\n"
    best_run = "Runs to the best: median | Best run: mean over steps | at the end"
    yield f"| Method | {best_run} | Recommended: mean | median | worst | optimal |"
    yield "|---" * 8 + "|"
    for method, result in results.items():
        curve, final = best_so_far(pool, result), np.array(result["recommended"])
        figures = curve[:, 2:].mean(), curve[:, -1].mean(), final.mean(), np.median(final), final.max()
        needed = np.median(np.where(curve[:, -1] < 1e-12, (curve < 1e-12).argmax(-1) + 1, np.inf))
        cells = [
            method,
            f"{needed:g}" if needed < np.inf else "more",
            *(f"{figure:.3g}" for figure in figures),
            f"{(final < 1e-12).sum()}/{len(final)}",
        ]
        yield f"| {' | '.join(cells)} |"


def _plot(pools: list[Pool], results: dict[str, dict], path: Path) -> None:
    figure = Figure(figsize=(4 * len(pools), 3.4), layout="constrained")
    for axes, pool in zip(figure.subplots(1, len(pools), squeeze=False)[0], pools, strict=True):
        for method, result in results[pool.name].items():
            curve = best_so_far(pool, result).mean(0) + float(pool.error.min())
            axes.semilogy(range(1, len(curve) + 1), curve, "-" if "robust" in method else "--", label=method)
        axes.set(title=pool.name, xlabel="Settings run", ylabel="Least true error, mean over seeds")
    axes.legend(fontsize="small")
    figure.savefig(path, dpi=70)


@click.command(help=__doc__)
@click.argument("experiments", nargs=-1, type=click.Choice(["sine", "cubic", "barrel", "noise"]))
@click.option("--data", type=Path, default="data", help="The folder of the published tables.")
@click.option("--out", type=Path, default=_ROOT / "benchmarks" / "results" / "target")
@click.option("--seeds", type=click.IntRange(1), default=20, show_default=True)
@click.option("--budget", type=click.IntRange(3, 100), help="By default 20, and 60 for the barrel.")
def main(experiments: tuple[str, ...], data: Path, out: Path, seeds: int, budget: int | None) -> None:
    builders = {
        "sine": [partial(sine, std, seeds) for std in (0.01, 0.1, 0.5)],
        "cubic": [partial(cubic, std) for std in (0.035, 0.07)],
        "barrel": [partial(barrel, data, region) for region in ("quiet", "noisy")],
    }
    experiments = experiments or (*builders, "noise")
    if {"barrel", "noise"} & set(experiments) and not (data / "crossed_barrel.csv").exists():
        raise click.UsageError(f"{data} has no crossed_barrel.csv. Name the tables' folder with --data.")
    out.mkdir(parents=True, exist_ok=True)
    for name in experiments:
        if name == "noise":
            results = {
                f"{table}, {withhold}": cross_validate(*read_table(data / table), withhold)
                for table in ("crossed_barrel.csv", "agnp.csv")
                for withhold in ("designs", "runs")
            }
            text = json.dumps(results, indent=1)
            (out / "noise.json").write_text(text + "\n")
        else:
            pools = [build() for build in builders[name]]
            results = {p.name: {m: run(p, m, seeds, budget or p.budget) for m in p.methods} for p in pools}
            text = "\n".join(line for pool in pools for line in _report(pool, results[pool.name]))
            (out / f"{name}.json").write_text(json.dumps(results, separators=(",", ":")) + "\n")
            (out / f"{name}.md").write_text(f"# Target values: {name}, {seeds} seeds\n{text}\n")
            _plot(pools, results, out / f"{name}.png")
        click.echo(text)


if __name__ == "__main__":
    main()
