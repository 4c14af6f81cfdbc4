"""Robust Bayesian optimisation for BoTorch: settings that keep working when things vary."""

import sys
from importlib import import_module
from typing import Any

from robustbo_torch.short_paths import ShortPaths

sys.meta_path.append(ShortPaths())

# Names load on first use, so that the command line can answer without importing torch.
_NAMES_BY_MODULE = {
    "acquisition.contextual": [
        "ContextualExpectedImprovement",
        "ContextualKnowledgeGradient",
        "LogContextualExpectedImprovement",
        "LogContextualKnowledgeGradient",
    ],
    "acquisition.entropy_search": ["NoisyInputEntropySearch"],
    "acquisition.hypervolume": ["LogRobustHypervolumeImprovement"],
    "acquisition.knowledge_gradient": ["LogRobustKnowledgeGradient", "RobustKnowledgeGradient"],
    "acquisition.robust_improvement": ["LogRobustExpectedImprovement", "RobustExpectedImprovement"],
    "acquisition.stable_opt": ["StableOpt"],
    "acquisition.sweet_spot": ["LogSweetSpotExpectedImprovement", "SweetSpotExpectedImprovement"],
    "acquisition.target": [
        "LogTargetExpectedImprovement",
        "TargetExpectedImprovement",
        "TargetLowerConfidenceBound",
        "TargetProbabilityOfImprovement",
    ],
    "decisions.policy": ["ContextualPolicy"],
    "decisions.recommendation": ["recommend", "recommend_by_width"],
    "decisions.several.recommendation": ["recommend_front"],
    "models.derived.adversarial": ["AdversarialSurrogate"],
    "models.fit.single": ["fit_gp"],
    "models.fit.surrogate": ["fit_surrogate"],
    "models.derived.integrated": ["IntegratedGP"],
    "models.noise.propagated_variance": ["PropagatedVariance"],
    "models.noise.replicate_variance": ["ReplicateVariance"],
    "models.target.model": ["TargetModel"],
    "optim.context": ["optimize_in_context"],
    "optim.search": ["optimize_batched"],
    "perturbations": [
        "Ball",
        "Box",
        "Empirical",
        "Gaussian",
        "Mixup",
        "NoiseFactors",
        "Perturbation",
        "Relative",
    ],
    "study.errors": ["StudyError"],
    "study.study": ["Study"],
}
_MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}

__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
