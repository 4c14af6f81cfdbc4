"""The wind farm of Diessner et al. Needs PyWake."""

import warnings
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from robustbo_torch.test_functions.base import Array, check_columns, import_simulator, to_array
from robustbo_torch.test_functions.environment import EnvironmentProblem, Step

_TURBINES = 4
_WIND_SPEED = 6.0
_NO_OPTIMUM = "The wind farm has no known optimum, and so no regret. Compare layouts by robust_value."


@cache
def _wake_model() -> Any:
    site = import_simulator("py_wake.examples.data.ParqueFicticio").ParqueFicticioSite()
    turbine = import_simulator("py_wake.examples.data.hornsrev1").V80()
    with warnings.catch_warnings():
        # PyWake points to a newer set-up of this model, but the published runs used this one.
        warnings.filterwarnings("ignore", message=".*not representative of the setup.*")
        return import_simulator("py_wake").BastankhahGaussian(site, turbine)


def _annual_energy(row: Array) -> float:
    east, north = row[:-1].reshape(2, _TURBINES)
    return float(_wake_model().aep(east, north, wd=row[-1], ws=_WIND_SPEED))


class WindFarm(EnvironmentProblem):
    """Maximise the annual energy (AEP, in GWh) of four V80 turbines on PyWake's Parque Ficticio site.

    The columns are x₁ to x₄ and y₁ to y₄ in metres, then the measured direction of a 6 m/s wind in degrees.
    Keeping `spacing` at zero or more is the optimiser's job: PyWake refuses only turbines that coincide.
    There are no gradients, and no optimum is known.
    """

    environment_columns = [2 * _TURBINES]  # noqa: RUF012
    least_distance = 160.0
    _is_minimization_by_default = False
    _bounds = [(262878.0, 264778.0)] * _TURBINES + [(6504714.0, 6506614.0)] * _TURBINES + [(90.0, 135.0)]

    def __init__(self, step: Step = 5.0, **kwargs: Any) -> None:
        super().__init__(step, **kwargs)

    def spacing(self, X: Tensor) -> Tensor:
        """The metres by which each pair of turbines is more than 160 m apart: `... x 9` to `... x 6`."""
        check_columns(X, self.dim)
        first, second = torch.triu_indices(_TURBINES, _TURBINES, offset=1, device=X.device)
        places = X[..., :-1].unflatten(-1, (2, _TURBINES))
        return (places[..., first] - places[..., second]).norm(dim=-2) - self.least_distance

    def _evaluate_true(self, X: Tensor) -> Tensor:
        energies = [_annual_energy(row) for row in to_array(X).reshape(-1, self.dim)]
        return X.new_tensor(np.reshape(energies, X.shape[:-1]))

    def _best_in(self, environment: Array) -> Array:
        raise NotImplementedError(_NO_OPTIMUM)

    def _find_optimizer(self) -> Array:
        raise NotImplementedError(_NO_OPTIMUM)
