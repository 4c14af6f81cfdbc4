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
from robustbo_torch.test_functions.worst_case import (
    Bertsimas,
    BertsimasOneAxis,
    Rosenbrock,
    ThreeTroughs,
    TwoSines,
    WorstCaseRKHS,
)
