"""Test problems that know their true robust values and optima."""

from robustbo_torch.test_functions.base import RobustTestProblem
from robustbo_torch.test_functions.environment import (
    EnvironmentalHartmann,
    EnvironmentalLevy,
    EnvironmentProblem,
    random_walk,
)
from robustbo_torch.test_functions.expectation import (
    RKHS,
    Chirp,
    DampedSine,
    GaussianChirp,
    GaussianMixture,
    Hartmann3,
    SineLinear,
)
from robustbo_torch.test_functions.gravity import GravityAssist
from robustbo_torch.test_functions.piston import Piston, TargetPiston
from robustbo_torch.test_functions.pushing import Push3, Push4
from robustbo_torch.test_functions.sweet_spots import (
    BumpedBowl,
    Exponential,
    Levy03,
    RobustProblem4,
    SteppedSphere,
    StyblinskiTang,
)
from robustbo_torch.test_functions.target import TargetCubic, TargetProblem, TargetSine
from robustbo_torch.test_functions.wind_farm import WindFarm
from robustbo_torch.test_functions.worst_case import (
    Bertsimas,
    BertsimasOneAxis,
    Rosenbrock,
    ThreeTroughs,
    TwoSines,
    WorstCaseRKHS,
)

__all__ = [
    "RKHS",
    "Bertsimas",
    "BertsimasOneAxis",
    "BumpedBowl",
    "Chirp",
    "DampedSine",
    "EnvironmentProblem",
    "EnvironmentalHartmann",
    "EnvironmentalLevy",
    "Exponential",
    "GaussianChirp",
    "GaussianMixture",
    "GravityAssist",
    "Hartmann3",
    "Levy03",
    "Piston",
    "Push3",
    "Push4",
    "RobustProblem4",
    "RobustTestProblem",
    "Rosenbrock",
    "SineLinear",
    "SteppedSphere",
    "StyblinskiTang",
    "TargetCubic",
    "TargetPiston",
    "TargetProblem",
    "TargetSine",
    "ThreeTroughs",
    "TwoSines",
    "WindFarm",
    "WorstCaseRKHS",
    "random_walk",
]
