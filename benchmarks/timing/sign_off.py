"""The time of `recommend` with limits against without, and against another checkout; and of `tolerances`."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
from pandas import DataFrame
from scipy.stats import qmc

from benchmarks.suites.sign_off_problems import RandomFunction, youn_choi, youn_choi_spec

Spec = dict[str, Any]

_HERE = Path(__file__).parents[2]
_WORKER = """
import pickle, sys, time
from robustbo_torch import Study
while sys.stdin.buffer.peek():
    call, spec, runs = pickle.load(sys.stdin.buffer)
    start = time.process_time()
    getattr(Study(spec, runs), call)()
    print(time.process_time() - start, flush=True)
"""


@contextmanager
def _timer(checkout: Path = _HERE) -> Iterator[Callable[..., float]]:
    """Gives the seconds of a study's call, fit included, on one thread of a process in that checkout."""
    environment = os.environ | {"PYTHONPATH": str(checkout.absolute()), "OMP_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", _WORKER], cwd=checkout, env=environment, **pipes) as worker:

        def seconds(spec: Spec, runs: DataFrame, call: str = "recommend") -> float:
            pickle.dump((call, spec, runs), worker.stdin)
            worker.stdin.flush()
            return float(worker.stdout.readline())

        # The first call pays for the imports.
        seconds(youn_choi_spec(limits=0), _youn_choi(0))
        yield seconds


def _compared(
    ours: Callable[[DataFrame], float], theirs: Callable[[DataFrame], float], tables: list[DataFrame]
) -> str:
    """Medians over the tables. The sides take turns, since a machine's speed drifts."""
    pairs = np.array([(ours(runs), theirs(runs)) for runs in tables])
    one, other = np.median(pairs, axis=0)
    return f"{one:.2f} s against {other:.2f} s, {np.median(pairs[:, 0] / pairs[:, 1]):.2f} times"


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
    with _timer() as seconds:
        for name, (table, spec) in problems.items():
            tables = [table(seed) for seed in range(designs)]
            for count, probability in ((2, 0.999999), (3, 0.95), (3, 0.9995), (3, 0.999999)):
                sides = (partial(seconds, spec(each, probability)) for each in (count, 0))
                click.echo(f"{name}, {count} limits at {probability}: {_compared(*sides, tables)}")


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
    with _timer() as ours, _timer(other) as theirs:
        for name, (spec, runs) in studies.items():
            click.echo(f"{name}: {_compared(partial(ours, spec), partial(theirs, spec), runs)}")


@main.command()
def tolerances() -> None:
    """Ten inputs of three grades, from 100 runs."""
    runs = _random(10, 100, 0)
    for name, key, goal, more in (
        ("a mean", "sd", _LARGE, {}),
        ("a target", "sd", {"goal": "target", "target": 0.5}, {}),
        ("a worst case", "tolerance", _LARGE, {"risk": "worst_case"}),
        ("a mean with a limit", "sd", _LARGE, {"limits": 1, "probability": 0.99}),
    ):
        grades = {"grades": [{key: width, "cost": cost} for width, cost in ((0.06, 1), (0.03, 2), (0.01, 5))]}
        with _timer() as seconds:
            click.echo(f"{name}: {seconds(_spec(10, grades, goal, **more), runs, 'tolerances'):.1f} s")


if __name__ == "__main__":
    main()
