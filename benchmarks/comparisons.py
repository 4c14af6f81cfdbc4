"""Tables that read across the stored results: against BoTorch, against a paper, and of the intervals."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from benchmarks.store import Result, load_results
from benchmarks.suites import SUITES

# What a study's `auto` runs in each suite.
_AUTO = {"expectation": "knowledge_gradient", "worst_case": "auto", "sweet_spots": "auto"}


def number(value: float | None) -> str:
    return "" if value is None else f"{value:.3g}" if abs(value) < 999 else f"{value:.0f}"


def markdown(rows: Iterable[Sequence[str]]) -> str:
    """A table whose first row has the titles."""
    titles, *rest = rows
    return "\n".join(f"| {' | '.join(row)} |" for row in (titles, ["---"] * len(titles), *rest))


def _by_problem(folder: Path, suite: str, method: str) -> dict[str, Result]:
    return {result["problem"]: result for result in load_results(folder, suite) if result["method"] == method}


def against_botorch(folder: Path) -> str:
    """Median regrets at the peer's budget, on the peer's seeds."""
    rows = [["Suite", "Problem", "Seeds", "Runs", "`auto`", "BoTorch", "Ratio", "Seeds that `auto` wins"]]
    for suite, method in _AUTO.items():
        autos = _by_problem(folder, suite, method)
        for problem, peer in _by_problem(folder, suite, "botorch").items():
            auto, runs, seeds = autos.get(problem), peer["runs"][-1], peer["seeds"]
            if auto is None or runs not in auto["runs"] or not set(seeds) <= set(auto["seeds"]):
                continue
            regrets = auto["curves"]["regret"][auto["runs"].index(runs)]
            ours = np.array([regrets[auto["seeds"].index(seed)] for seed in seeds])
            theirs = np.array(peer["curves"]["regret"][-1])
            medians = [np.median(ours), np.median(theirs)]
            figures = map(number, [*medians, medians[0] / medians[1] if medians[1] else None])
            rows.append([suite, problem, str(len(seeds)), str(runs), *figures, str((ours < theirs).sum())])
    return markdown(rows)


def against_table_two(results: list[Result]) -> str:
    """How many of Sanders et al.'s "most uncertain" medians `auto` reaches within their budget."""
    cases = SUITES["sweet_spots"].cases
    reached = [
        round(np.median(r["curves"]["regret"][-1]), 3) <= cases[r["problem"]].published["most_uncertain"]
        for r in results
        if r["method"] == "auto" and r["runs"][-1] <= cases[r["problem"]].budget
    ]
    return (
        f'`auto` matches or beats {sum(reached)} of the {len(reached)} "most uncertain" medians of table II '
        "that it was run on, to three decimals."
    )


def interval_coverage(folder: Path) -> str:
    """The share of all problems and seeds in which `auto`'s interval holds the true value."""
    covered = {
        suite: [
            list(zip(result["curves"]["covered"][0], result["curves"]["covered"][-1], strict=True))
            for result in _by_problem(folder, suite, method).values()
        ]
        for suite, method in _AUTO.items()
    }
    if (path := folder / "target" / "intervals.json").exists():
        covered["target"] = list(json.loads(path.read_text(encoding="utf-8"))["covered"].values())
    rows = [["Suite", "Problems", "Studies", "After the design", "Lowest", "At the end", "Lowest"]]
    for suite, problems in covered.items():
        if problems:
            pooled = np.concatenate(problems)
            shares = np.stack([pooled.mean(0), np.min([np.mean(each, 0) for each in problems], 0)], -1)
            rows.append([suite, str(len(problems)), str(len(pooled)), *(f"{s:.0%}" for s in shares.ravel())])
    return markdown(rows)
