"""Tables and summaries of how a study chooses its runs."""

from collections.abc import Iterator
from itertools import groupby
from operator import attrgetter, itemgetter
from typing import NamedTuple

import numpy as np
from scipy.stats import ttest_1samp

from benchmarks.publishing.comparisons import is_clearly_lower, markdown, number
from benchmarks.publishing.order import find, grouped
from benchmarks.publishing.phrases import if_any, named, paragraphs, sentences, span
from benchmarks.records import Result
from benchmarks.suites import EXPERIMENTS

# In the outcome's sd. A smaller difference between two searches is only their tolerance.
_MATERIAL = 0.005
_EARLY = 10
# Losses are far from normal, so a t-test needs many.
_SEEDS_FOR_A_MEAN = 30


def designs_table(results: list[Result]) -> str:
    rows = [["Design", "Inputs", "Runs", "Against", "Median efficiency", "Least", "Median seconds"]]
    for result in results:
        case, scores = EXPERIMENTS["designs"].cases[result["problem"]], result["final"]
        efficiency = 1 / np.array(scores["variance_ratio"])
        rival = "an orthogonal array" if case.kind == "screening" else "a face-centred composite"
        figures = [
            f"{np.median(efficiency):.1%}",
            f"{efficiency.min():.1%}",
            number(np.median(scores["seconds"])),
        ]
        rows.append([case.kind, str(case.inputs), str(case.runs), rival, *figures])
    return markdown(rows)


def designs_summary(results: list[Result]) -> str:
    cases, parts = EXPERIMENTS["designs"].cases, []
    rivals = {"screening": "an orthogonal array", "quadratic": "a face-centred composite"}
    for kind, own in grouped(results, lambda result: cases[result["problem"]].kind).items():
        efficiency = [(1 / np.median(r["final"]["variance_ratio"]), cases[r["problem"]]) for r in own]
        least = min(efficiency, key=itemgetter(0))[1]
        parts.append(
            f"{len(own)} {kind} designs of {span(case.inputs for _, case in efficiency)} inputs have "
            f"{span((share for share, _ in efficiency), '.0%')} of the efficiency of {rivals[kind]}, "
            f"the least with {least.inputs} inputs in {least.runs} runs."
        )
    return sentences(*parts)


def _mean_and_error(values: np.ndarray) -> str:
    error = f" ± {round(values.std(ddof=1) / len(values) ** 0.5, 12):.2g}" if len(values) > 1 else ""
    return f"{number(values.mean())}{error}"


def _over_tables(regrets: list[list[float]]) -> str:
    """The mean of each table's mean over its seeds, with its standard error."""
    error = sum(np.var(each) / max(len(each) - 1, 1) for each in regrets) ** 0.5 / len(regrets)
    return f"{number(np.mean([np.mean(each) for each in regrets]))} ± {error:.2g}"


def pools_tables(results: list[Result]) -> str:
    """Each job's mean best outcome, and then each method beside `auto`, on the tables that both have."""
    rows = [["Table", "Method", "Seeds", "Runs", "Best after 10", "After 20", "At the end", "Regret"]]
    for result in results:
        best, regret = (np.array(result["final"][score]) for score in ("best", "regret"))
        early = [number(best[:, count - 1].mean()) if count <= best.shape[1] else "" for count in (10, 20)]
        job = [result["problem"], result["method"], str(len(best)), str(best.shape[1])]
        rows.append([*job, *early, _mean_and_error(best[:, -1]), number(regret.mean())])
    return paragraphs(markdown(rows), _pools_overall(results))


def _pools_overall(results: list[Result]) -> str:
    ours = {result["problem"]: result["final"]["regret"] for result in results if result["method"] == "auto"}
    overall = [["Against", "Tables", "Its mean regret", "That of `auto`"]]
    rivals = [result for result in results if result["method"] != "auto" and result["problem"] in ours]
    for method, own in grouped(rivals, itemgetter("method")).items():
        theirs = [result["final"]["regret"] for result in own]
        overall.append(
            [method, str(len(own)), _over_tables(theirs), _over_tables([ours[r["problem"]] for r in own])]
        )
    return markdown(overall)


def _is_behind_early(auto: Result, rival: Result) -> bool:
    ours, theirs = (np.mean(result["final"]["best"], axis=0) for result in (auto, rival))
    # The best so far only ever moves towards the goal.
    direction = np.sign(ours[-1] - ours[0] + theirs[-1] - theirs[0])
    return min(len(ours), len(theirs)) >= _EARLY and direction * (theirs[_EARLY - 1] - ours[_EARLY - 1]) > 0


def pools_brief(results: list[Result]) -> str:
    methods = [
        method for method in EXPERIMENTS["pools"].methods if any(r["method"] == method for r in results)
    ]
    rows, slower = [["Table", "Runs", *methods]], []
    for problem, own in grouped(results, itemgetter("problem")).items():
        cells = {
            r["method"]: f"{_mean_and_error(np.array(r['final']['best'])[:, -1])} ({len(r['seeds'])})"
            for r in own
        }
        rows.append([problem, str(own[0]["runs"][-1]), *(cells.get(method, "") for method in methods)])
        auto, peer = find(own, problem), find(own, problem, "botorch")
        if auto and peer and _is_behind_early(auto, peer):
            slower.append(f"`{problem}`")
    early = if_any(f"After {_EARLY} runs, BoTorch has the better mean on", slower)
    return paragraphs(markdown(rows), _pools_overall(results), early)


def pools_summary(results: list[Result]) -> str:
    """Against those of the other libraries that have been run on every table."""
    ours = {result["problem"]: result["final"]["regret"] for result in results if result["method"] == "auto"}
    theirs = []
    for method, name in (("botorch", "plain BoTorch"), ("ax", "Ax")):
        peers = [find(results, problem, method) for problem in ours]
        if peers and all(peers):
            theirs.append(f"That of {name} is {_over_tables([peer['final']['regret'] for peer in peers])}.")
    if not theirs:
        return ""
    return sentences(
        f"On {len(ours)} published tables, a study's mean regret is {_over_tables([*ours.values()])}.",
        *theirs,
    )


class _Pair(NamedTuple):
    """The scores of the same seeds, with a rule and without it."""

    rule: str
    problem: str
    runs: int
    on: dict[str, np.ndarray]
    off: dict[str, np.ndarray]


def _pairs(results: list[Result], suite: str) -> Iterator[_Pair]:
    """For each rule and problem, on the seeds at which `auto` has as many runs."""
    whole = {(r["problem"], *r["runs"]): r for r in results if r["method"] == "auto"}
    order = list(EXPERIMENTS[suite].methods)
    for result in sorted(results, key=lambda result: order.index(result["method"])):
        other = whole.get((result["problem"], *result["runs"]))
        if other is None or other is result or not (seeds := sorted({*result["seeds"]} & {*other["seeds"]})):
            continue
        on, off = (
            {name: np.array(own)[[*map(r["seeds"].index, seeds)]] for name, own in r["final"].items()}
            for r in (other, result)
        )
        rule = f"`{result['method'].removeprefix('without_')}`"
        yield _Pair(rule, result["problem"], result["runs"][-1], on, off)


def as_ablations(results: list[Result]) -> list[Result]:
    """A batched suite's final regrets as the losses of `rules`, where a rule was turned off."""
    problems = {(r["suite"], r["problem"]) for r in results if r["method"].startswith("without_")}
    methods = EXPERIMENTS["rules"].methods
    return [
        result
        | {
            "problem": f"{result['problem']} ({result['suite']})",
            "runs": result["runs"][-1:],
            "final": {"loss": result["curves"]["regret"][-1]},
        }
        for result in results
        if (result["suite"], result["problem"]) in problems and result["method"] in methods
    ]


def _verdict(on: np.ndarray, off: np.ndarray) -> str:
    # The test takes logarithms, and some suites' losses are negative.
    pair = np.exp(np.stack([on, off]) / np.abs([on, off]).max()) if min(*on, *off) < -1e-6 else (on, off)
    if is_clearly_lower(*pair):
        return "pays"
    if is_clearly_lower(*pair[::-1]):
        return "costs"
    # A rule that saves a few studies from a large loss leaves most ranks as they are.
    gaps = on - off
    if len(gaps) >= _SEEDS_FOR_A_MEAN and gaps.std() and ttest_1samp(gaps, 0).pvalue < 0.05:
        return "pays in the mean" if gaps.mean() < 0 else "costs in the mean"
    return ""


def rules_table(results: list[Result]) -> str:
    """A row for each rule and each problem on which it acted."""
    rows = [["Turned off", "Problem", "Seeds", "Runs", "Median loss with", "Without", "Mean with", "Without"]]
    rows[0] += ["Seeds better : worse with it", "The rule"]
    for pair in _pairs(results, "rules"):
        on, off = pair.on["loss"], pair.off["loss"]
        if pair.off.get("acted", np.ones(1)).any():
            figures = [number(summary(losses)) for summary in (np.median, np.mean) for losses in (on, off)]
            job = [pair.rule, pair.problem, str(len(on)), str(pair.runs)]
            rows.append([*job, *figures, f"{(on < off).sum()} : {(on > off).sum()}", _verdict(on, off)])
    return markdown(rows)


def rules_summary(results: list[Result]) -> str:
    pairs = list(_pairs(results, "rules"))
    acted = [pair for pair in pairs if pair.off.get("acted", np.ones(1)).any()]
    verdicts = [(pair.rule, _verdict(pair.on["loss"], pair.off["loss"])) for pair in acted]
    paying, costing = (
        dict.fromkeys(r for r, own in verdicts if own.startswith(kind)) for kind in ("pays", "costs")
    )
    shown = {pair.rule.strip("`") for pair in acted}
    every = [method.removeprefix("without_") for method in EXPERIMENTS["rules"].methods if method != "auto"]
    missing = [rule for rule in every if rule not in shown]
    return sentences(
        f"Of {len(shown)} rules that acted in a measurement, the lead of {len(paying)} is more than chance.",
        if_any("Most studies end lower without", costing),
        f"Not measured where they act: {named(missing)}." * bool(missing),
    )


def searches_table(results: list[Result]) -> str:
    """A row for each rule, over all problems and seeds."""
    rows = [["Turned off", "Searches", "Worse : better without it", "Most lost", "On", "Time without it"]]
    for rule, own in groupby(_pairs(results, "searches"), attrgetter("rule")):
        pairs = list(own)
        losses = [pair.off["loss"] - pair.on["loss"] for pair in pairs]
        lost, worst = np.concatenate(losses), pairs[int(np.argmax([each.max() for each in losses]))]
        time = np.median([pair.off["seconds"].sum() / pair.on["seconds"].sum() for pair in pairs])
        counts = f"{(lost > _MATERIAL).sum()} : {(lost < -_MATERIAL).sum()}"
        rows.append([rule, str(len(lost)), counts, number(lost.max()), worst.problem, f"{time:.2f}"])
    return markdown(rows)
