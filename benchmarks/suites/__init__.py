"""Each suite is one paper's experiments: its problems, protocols and methods."""

from benchmarks.suites import environment, expectation, sweet_spots, wind_farm, worst_case

SUITES = {
    "expectation": expectation.SUITE,
    "worst_case": worst_case.SUITE,
    "sweet_spots": sweet_spots.SUITE,
    "environment": environment.SUITE,
    "wind_farm": wind_farm.SUITE,
}
