"""The README's few figures: the summaries of the results page, each under a link to its section."""

from pathlib import Path

import numpy as np

from benchmarks.publishing.briefs import crossed_array_summary, mars_summary
from benchmarks.publishing.comparisons import botorch_summary, wrong_basins
from benchmarks.publishing.honesty import SELDOM, bands_summary, verdicts_summary
from benchmarks.publishing.order import in_order
from benchmarks.publishing.planning import pools_summary
from benchmarks.publishing.scripts import speed_summary
from benchmarks.publishing.sign_off import reliability_summary
from benchmarks.publishing.sources import wasted_summary

_PAGE = "docs/reference/results.md"
_CAUSES = "Steps in a response cause that, and a recommended tolerance can reach just across one."


def _bullets(*items: tuple[str, str, str]) -> str:
    """From a title, a section and a sentence. One without stored results is left out."""
    return "\n".join(f"- **[{title}]({_PAGE}#{anchor}).** {text}" for title, anchor, text in items if text)


def headlines(folder: Path) -> str:
    verdicts = in_order("verdicts", folder)
    return _bullets(
        ("Better settings", "against-botorch", botorch_summary(folder)),
        ("Fewer runs", "noise-factors", crossed_array_summary(in_order("noise_factors", folder))),
        ("Less waiting", "speed-and-memory", speed_summary(folder)),
        ("A verdict that is checked", "the-verdict", verdicts_summary(verdicts) if verdicts else ""),
        ("Honest bands on real data", "noise-and-bands", bands_summary(in_order("bands", folder))),
        ("Strict limits", "signing-off", reliability_summary(in_order("sign_off", folder))),
    )


def _seldom_held(folder: Path) -> str:
    """At the end of a study, over the problems of `study` and of the suites with one interval a seed."""
    held = [result["final"]["covered"] for result in in_order("study", folder) if result["method"] == "auto"]
    for suite in ("expectation", "worst_case", "sweet_spots"):
        held += [r["curves"]["covered"][-1] for r in in_order(suite, folder) if r["method"] == "auto"]
    shares = np.array([np.mean(seeds) for seeds in held])
    if not (shares < SELDOM).any():
        return ""
    return (
        f"On {(shares < SELDOM).sum()} of {len(shares)} test problems the final 90% interval holds in under "
        f"{SELDOM:.0%} of studies, and on the worst in {shares.min():.0%}. "
        "Run a recommendation before you rely on it."
    )


def limits(folder: Path) -> str:
    basins = wrong_basins(folder)
    return _bullets(
        ("Intervals can be too narrow", "intervals", _seldom_held(folder)),
        ("Wrong basins", "against-the-baselines", basins and f"{basins} {_CAUSES}"),
        ("Several goals", "several-goals", mars_summary(in_order("trade_offs", folder))),
        (
            "Where nothing varies",
            "tables-as-pools",
            pools_summary(in_order("pools", folder)),
        ),
        ("Poor simulations", "other-sources", wasted_summary(in_order("sources", folder))),
    )
