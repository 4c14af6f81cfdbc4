"""Writes the pickles beside it. Run it with a release on the path, and never to make a test pass.

Each file holds an object and what it answered, and is compressed.
"""

import lzma
import pickle
from pathlib import Path

import pandas as pd
import torch

import robustbo_torch as rb

UNIT = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
X = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(13, dtype=torch.float64)
X, POINTS = X[:10], X[10:, None]
Y = (3 * X[:, :1]).sin() + (2 * X[:, 1:]).cos() + 0.05 * (40 * X[:, :1]).sin()
SPEC = {
    "inputs": {"a": {"range": [0, 1], "sd": 0.05, "current": 0.3}, "b": {"range": [0, 1], "current": 0.5}},
    "outcomes": {"y": {"goal": "maximize"}, "w": {"goal": "limit", "high": 1.2}},
}


def answer(thing):
    """What has to stay the same, as plain values."""
    if isinstance(thing, rb.Study):
        return thing.runs.to_dict("list")
    if isinstance(thing, rb.Recommendation):
        limit = thing.outcomes["w"]
        return [*thing.inputs.values(), thing.value, *thing.interval, thing.current.gain, limit.ppm]
    if isinstance(thing, rb.ContextualPolicy):
        return thing(X[:2, 1:]).flatten().tolist()
    if hasattr(thing, "posterior"):
        posterior = thing.posterior(POINTS, observation_noise=True)
        return torch.cat([posterior.mean, posterior.variance]).flatten().tolist()
    return thing(POINTS).tolist()


def things():
    model, two = rb.fit_gp(X, Y, UNIT), rb.fit_gp(X, torch.cat([Y, X[:, 1:]], dim=-1), UNIT)
    gaussian, box, floor = rb.Gaussian(0.05), rb.Box(0.1), Y.kthvalue(2, dim=0).values
    runs = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": Y[:, 0], "w": X.sum(-1)}).round(3)
    return {
        "gp": model,
        "surrogate": rb.fit_surrogate(X, Y.exp(), UNIT),
        "censored_surrogate": rb.fit_surrogate(X, Y.maximum(floor), UNIT, censored=-(floor >= Y).long()),
        "knowledge_gradient": rb.LogRobustKnowledgeGradient(model, gaussian, UNIT),
        "sweet_spot": rb.LogSweetSpotExpectedImprovement(model, box, UNIT, num_samples=16),
        "rare_sweet_spot": rb.LogSweetSpotExpectedImprovement(
            model, gaussian, UNIT, "cvar", level=0.999, num_samples=16
        ),
        "hypervolume": rb.LogRobustHypervolumeImprovement(two, box, UNIT, [0.0, 0.0], num_samples=8),
        "policy": rb.ContextualPolicy(model, UNIT, [1], perturbation=rb.Box([0.1, 0.0]), risk="cvar"),
        "study": rb.Study(SPEC, runs),
        "recommendation": rb.Study(SPEC, runs).recommend(),
    }


if __name__ == "__main__":
    for name, thing in things().items():
        with torch.no_grad():
            content = pickle.dumps((thing, answer(thing)))
        Path(__file__).with_name(f"{name}.pickle.xz").write_bytes(lzma.compress(content))
