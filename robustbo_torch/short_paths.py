"""Released programs and pickles name some modules without their folders."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_HOMES = {
    "cubature": "variation.cubature",
    "region": "variation.region",
    "decisions.stencils": "decisions.nodes",
    "models.adversarial": "models.derived.adversarial",
    "models.aleatoric": "models.variances",
    "models.belief": "models.posterior.beliefs",
    "models.chi_squared": "models.target.chi_squared",
    "models.uncertainty": "models.fit.record",
    "models.evidence": "models.fit.evidence",
    "models.fit.censoring": "models.fit.propagation",
    "models.fitting": "models.fit.single",
    "models.integrated": "models.derived.integrated",
    "models.kernels": "models.structures.stationary",
    "models.log_variance": "models.noise.log_variance",
    "models.moments": "models.posterior.moments",
    "models.pooling": "models.fit.pooling",
    "models.priors": "models.posterior.priors",
    "models.propagated_variance": "models.noise.propagated_variance",
    "models.reading": "models.posterior.reading",
    "models.replicate_variance": "models.noise.replicate_variance",
    "models.smoothing": "models.structures.smoothing",
    "models.target_errors": "models.target.errors",
    "models.target_posterior": "models.target.posterior",
    "models.wrapper": "models.derived.wrapper",
    "study.combinations": "study.spec.combinations",
    "study.expressions": "study.spec.expressions",
    "study.tables.numerals": "study.numerals",
    "study.variables": "study.spec",
}
_PREFIX = "robustbo_torch."


class ShortPaths(MetaPathFinder, Loader):
    """Imports `robustbo_torch.models.belief`, say, as the module that `_HOMES` names."""

    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        is_short = fullname.startswith(_PREFIX) and fullname.removeprefix(_PREFIX) in _HOMES
        return ModuleSpec(fullname, self) if is_short else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_PREFIX + _HOMES[module.__name__.removeprefix(_PREFIX)])
