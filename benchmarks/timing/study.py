"""What a user's `Study` costs: `python -m benchmarks.timing.study step`, `... kinds` and `... rows`.

This file imports nothing from `benchmarks`, so that run as a script it measures whichever checkout is on the
path: `PYTHONPATH=OTHER python benchmarks/timing/study.py rows`.
"""

import resource
import statistics
import sys
import time
import warnings
from pathlib import Path

import click
import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann
from botorch.utils.sampling import draw_sobol_samples, manual_seed
from gpytorch.mlls import ExactMarginalLogLikelihood
from pandas import DataFrame

import robustbo_torch

_PROBLEM = Hartmann(6, negate=True)
_INPUTS = list("abcdef")
_SPEC = {
    "inputs": {name: {"range": [0, 1], "sd": 0.05} for name in _INPUTS},
    "outcomes": {"y": {"goal": "maximize"}},
}


def hartmann_table(rows: int, seed: int, repeats: int = 1, noise: float = 0.0) -> DataFrame:
    """Sobol settings, each run `repeats` times."""
    X = draw_sobol_samples(_PROBLEM.bounds, -(-rows // repeats), 1, seed=seed).squeeze(1)
    X = X.repeat_interleave(repeats, dim=0)[:rows]
    errors = np.random.default_rng(seed).normal(0, noise, rows)
    return DataFrame(X.numpy(), columns=_INPUTS).assign(y=_PROBLEM(X).numpy() + errors)


def step_seconds(table: DataFrame, seed: int) -> tuple[float, float]:
    """The CPU time from a table to the next setting: of a new study, and of BoTorch's LogEI."""
    start = time.process_time()
    robustbo_torch.Study(_SPEC, table, seed=seed).ask()
    middle = time.process_time()
    X, Y = (torch.tensor(table[columns].to_numpy()) for columns in (_INPUTS, ["y"]))
    with manual_seed(seed), warnings.catch_warnings(action="ignore"):
        model = SingleTaskGP(X, Y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        acquisition = LogExpectedImprovement(model, Y.max())
        # A second try after a warning would flatter the study.
        optimize_acqf(acquisition, _PROBLEM.bounds, 1, 10, 512, retry_on_optimization_warning=False)
    return middle - start, time.process_time() - middle


@click.group(context_settings={"show_default": True})
def main() -> None:
    """Time a study of Hartmann 6, on one thread. Run it on a quiet machine."""
    torch.set_num_threads(1)
    click.echo(f"Measuring {Path(robustbo_torch.__file__).parent}")


@main.command()
@click.option("--runs", type=click.IntRange(14), default=100)
@click.option("--designs", type=click.IntRange(1), default=11)
def step(runs: int, designs: int) -> None:
    """A whole step, against a plain BoTorch step on the same designs."""
    # Neither side should pay for imports and first calls.
    step_seconds(hartmann_table(14, 0), 0)
    times = [step_seconds(hartmann_table(runs, seed), seed) for seed in range(designs)]
    ours, theirs = map(statistics.median, zip(*times, strict=True))
    click.echo(
        f"A step at {runs} runs: {ours:.3g} s against BoTorch's {theirs:.3g} s, ratio {ours / theirs:.2f}"
    )


def _harder_studies(table: DataFrame) -> dict[str, tuple[dict, DataFrame]]:
    """The plain study, and three whose restriction binds near its best setting."""
    heat = (table.a + table.f) * (1 + table.c**2)
    limit = {"heat": {"goal": "limit", "high": 1.0}}
    return {
        "plain": (_SPEC, table),
        "a limit": (_SPEC | {"outcomes": _SPEC["outcomes"] | limit}, table.assign(heat=heat)),
        "a constraint": (_SPEC | {"constraints": ["a + f <= 0.8"]}, table),
        "failed runs": (_SPEC, table.assign(y=table.y.astype(object).where(table.f < 0.85, "failed"))),
    }


@main.command()
@click.option("--runs", type=click.IntRange(14), default=100)
@click.option("--designs", type=click.IntRange(1), default=6)
def kinds(runs: int, designs: int) -> None:
    """A step with a limit, a constraint or failed runs, against a plain one on the same designs."""
    times: dict[str, list[float]] = {}
    # The first design pays for imports and first calls.
    for seed in range(-1, designs):
        for kind, (spec, table) in _harder_studies(
            hartmann_table(14 if seed < 0 else runs, abs(seed))
        ).items():
            start = time.process_time()
            robustbo_torch.Study(spec, table, seed=abs(seed)).ask()
            times.setdefault(kind, []).append(time.process_time() - start)
    plain = statistics.median(times["plain"][1:])
    for kind, seconds in times.items():
        typical = statistics.median(seconds[1:])
        click.echo(f"{kind}: {typical:.3g} s, {typical / plain:.2f} times a plain step")


@main.command()
@click.option("--rows", "count", type=click.IntRange(2), default=3000)
@click.option("--repeats", type=click.IntRange(1), default=1, help="Runs of each setting.")
@click.option("--noise", type=click.FloatRange(0), default=0.05, help="The sd of each run.")
def rows(count: int, repeats: int, noise: float) -> None:
    """`recommend` on a long table, with the peak memory of the whole process."""
    table = hartmann_table(count, 0, repeats, noise)
    start = time.process_time()
    best = robustbo_torch.Study(_SPEC, table).recommend()
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    click.echo(
        f"Recommending from {count} rows: {seconds:.3g} s, {peak / 1e6:.0f} MB, value {best.value:.4g}"
    )


if __name__ == "__main__":
    main()
