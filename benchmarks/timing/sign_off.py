"""The time of `recommend` with limits against without, and against another checkout; and of `tolerances`."""

import os
import pickle
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

import click
import numpy as np
from pandas import DataFrame
from scipy.stats import qmc

from benchmarks.suites.sign_off_problems import RandomFunction, youn_choi, youn_choi_spec

Spec = dict[str, Any]

_HERE = Path(__file__).parents[2]
# Each side runs in a process of its own, from its own checkout. The first call pays for the imports.
_TIMER = """
import pickle, sys, time
from robustbo_torch import Study
call, spec, tables = pickle.load(sys.stdin.buffer)
Study(spec, tables[0]).recommend()

def seconds(runs):
    start = time.process_time()
    getattr(Study(spec, runs), call)()
    return time.process_time() - start

for runs in tables:
    first = seconds(runs)
    print(min([first, *(seconds(runs) for _ in range(2 if first < 1 else first < 5))]))
"""


def _seconds(spec: Spec, tables: list[DataFrame], call: str = "recommend", checkout: Path = _HERE) -> float:
    """The median over the tables, fit included, on one thread. A short call counts with its best of a few."""
    environment = os.environ | {"PYTHONPATH": str(checkout.absolute()), "OMP_NUM_THREADS": "1"}
    printed = subprocess.check_output(
        [sys.executable, "-c", _TIMER],
        input=pickle.dumps((call, spec, tables)),
        cwd=checkout,
        env=environment,
    )
    return statistics.median(map(float, printed.split()))


def _youn_choi(seed: int) -> DataFrame:
    a, b = 10 * qmc.Halton(2, seed=seed).random(20).T
    return DataFrame({"a": a, "b": b} | youn_choi(a, b))


def _random(dim: int, count: int, seed: int) -> DataFrame:
    rng, X = np.random.default_rng(seed), qmc.Halton(dim, seed=seed).random(count)
    outcomes = {name: RandomFunction(dim, rng)(X) + 0.01 * rng.normal(size=count) for name in "yuvw"}
    return DataFrame(X).add_prefix("x").assign(**outcomes)


def _spec(
    dim: int, scatter: Spec, goal: Spec, limits: int = 0, probability: float = 0.95, **top: str
) -> Spec:
    bounded = {name: {"goal": "limit", "high": 1.0, "probability": probability} for name in "uvw"[:limits]}
    inputs = {f"x{i}": {"range": [0, 1]} | scatter for i in range(dim)}
    return top | {"inputs": inputs, "outcomes": {"y": goal} | bounded}


_LARGE, _SD = {"goal": "maximize"}, {"sd": 0.02}


@click.group()
def main() -> None:
    """Run these on a quiet machine."""


_designs = click.option("--designs", type=click.IntRange(1), default=5, show_default=True)


@main.command()
@_designs
def limits(designs: int) -> None:
    """With two and three limits, over the same study without them."""
    problems = {
        "Youn and Choi, 20 runs": (_youn_choi, lambda count, p: youn_choi_spec(p, count)),
        "4 inputs, 40 runs": (
            lambda seed: _random(4, 40, seed),
            lambda count, p: _spec(4, _SD, _LARGE, count, p),
        ),
    }
    for name, (table, spec) in problems.items():
        tables = [table(seed) for seed in range(designs)]
        click.echo(f"{name}, no limits: {(plain := _seconds(spec(0, 0.95), tables)):.2f} s")
        for count, probability in ((2, 0.999999), (3, 0.95), (3, 0.9995), (3, 0.999999)):
            seconds = _seconds(spec(count, probability), tables)
            click.echo(f"  {count} limits at {probability}: {seconds:.2f} s, {seconds / plain:.1f} times")


@main.command()
@click.argument("other", type=click.Path(exists=True, file_okay=False, path_type=Path))
@_designs
def against(other: Path, designs: int) -> None:
    """Without limits, over the same in the checkout OTHER."""
    tables = [_random(4, 40, seed) for seed in range(designs)]
    studies = {
        "Youn and Choi's cost": (youn_choi_spec(limits=0), [_youn_choi(seed) for seed in range(designs)]),
        "a mean": (_spec(4, _SD, _LARGE), tables),
        "a worst case": (_spec(4, {"tolerance": 0.04}, _LARGE, risk="worst_case"), tables),
        "a target": (_spec(4, _SD, {"goal": "target", "target": 0.5}), tables),
        "a value at risk": (_spec(4, _SD, _LARGE, risk="var"), tables),
        "a yield": (_spec(4, _SD, {"goal": "yield", "low": 0.0, "high": 0.3}), tables),
    }
    for name, (spec, runs) in studies.items():
        ours, theirs = (_seconds(spec, runs, checkout=checkout) for checkout in (_HERE, other))
        click.echo(f"{name}: {ours:.2f} s against {theirs:.2f} s, {ours / theirs:.2f} times")


@main.command()
def tolerances() -> None:
    """Ten inputs of three grades, from 100 runs."""
    tables = [_random(10, 100, 0)]
    for name, key, goal, more in (
        ("a mean", "sd", _LARGE, {}),
        ("a target", "sd", {"goal": "target", "target": 0.5}, {}),
        ("a worst case", "tolerance", _LARGE, {"risk": "worst_case"}),
        ("a mean with a limit", "sd", _LARGE, {"limits": 1, "probability": 0.99}),
    ):
        grades = {"grades": [{key: width, "cost": cost} for width, cost in ((0.06, 1), (0.03, 2), (0.01, 5))]}
        click.echo(f"{name}: {_seconds(_spec(10, grades, goal, **more), tables, 'tolerances'):.1f} s")


if __name__ == "__main__":
    main()
