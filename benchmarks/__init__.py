"""The papers' experiments, their baselines and peers: `python -m benchmarks --help`."""
