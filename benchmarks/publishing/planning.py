"""Tables of how a study chooses its runs."""

import numpy as np

from benchmarks.harness.store import Result
from benchmarks.publishing.comparisons import markdown, number
from benchmarks.suites import EXPERIMENTS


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
