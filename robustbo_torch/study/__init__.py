"""A user's problem: its spec, its table of runs, and the steps taken on them."""
