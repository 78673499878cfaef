"""Stochastic filters, to compare guaranteed bounds with."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from kalman_baselines.aliases import MOVED as _MOVED
from kalman_baselines.aliases import AliasFinder as _AliasFinder

if TYPE_CHECKING:
    from kalman_baselines.classical.information import InformationFilter
    from kalman_baselines.classical.kalman import KalmanFilter
    from kalman_baselines.correlated_noise.correlated import CorrelatedNoiseFilter
    from kalman_baselines.errors import DivergenceError, ModelError, RankConditionError, UnsupportedModelError
    from kalman_baselines.evaluation.batch import batch_estimate
    from kalman_baselines.evaluation.consistency import consistency_interval, nees, nis
    from kalman_baselines.filtering.filter import Filter
    from kalman_baselines.fitting.fit import fit
    from kalman_baselines.fusion.receding_horizon import RecedingHorizonFilter
    from kalman_baselines.fusion.sequential import SequentialFilter
    from kalman_baselines.fusion.weighted_fusion import ComponentFusionSmoother, MatrixWeightedFilter
    from kalman_baselines.hypotheses.imm import IMMFilter
    from kalman_baselines.hypotheses.lainiotis import LainiotisFilter
    from kalman_baselines.hypotheses.scalar_weighted import ScalarWeightedFilter
    from kalman_baselines.models.model import Model
    from kalman_baselines.models.nonlinear import NonlinearModel, NonlinearSensor
    from kalman_baselines.models.random_matrices import Driver, RandomMatrix, Switch
    from kalman_baselines.models.results import Gaussian, Result
    from kalman_baselines.models.sampling import sample
    from kalman_baselines.models.sensor import Sensor
    from kalman_baselines.models.simulation import Simulation, simulate, simulate_switching
    from kalman_baselines.nonlinear.gaussian import ExtendedKalmanFilter, UnscentedKalmanFilter
    from kalman_baselines.nonlinear.particle import ParticleFilter
    from kalman_baselines.random_parameters.distributed import DistributedKalmanFilter
    from kalman_baselines.random_parameters.moving_average import MovingAverageFilter
    from kalman_baselines.random_parameters.out_of_sequence import TrajectoryFilter
    from kalman_baselines.random_parameters.random_filter import RandomMatrixFilter

# Each name loads on first use, so that importing one module of the package costs only that module.
_LAZY = {
    "ComponentFusionSmoother": "fusion.weighted_fusion",
    "CorrelatedNoiseFilter": "correlated_noise.correlated",
    "DistributedKalmanFilter": "random_parameters.distributed",
    "DivergenceError": "errors",
    "Driver": "models.random_matrices",
    "ExtendedKalmanFilter": "nonlinear.gaussian",
    "Filter": "filtering.filter",
    "Gaussian": "models.results",
    "IMMFilter": "hypotheses.imm",
    "InformationFilter": "classical.information",
    "KalmanFilter": "classical.kalman",
    "LainiotisFilter": "hypotheses.lainiotis",
    "MatrixWeightedFilter": "fusion.weighted_fusion",
    "Model": "models.model",
    "ModelError": "errors",
    "MovingAverageFilter": "random_parameters.moving_average",
    "NonlinearModel": "models.nonlinear",
    "NonlinearSensor": "models.nonlinear",
    "ParticleFilter": "nonlinear.particle",
    "RandomMatrix": "models.random_matrices",
    "RandomMatrixFilter": "random_parameters.random_filter",
    "RankConditionError": "errors",
    "RecedingHorizonFilter": "fusion.receding_horizon",
    "Result": "models.results",
    "ScalarWeightedFilter": "hypotheses.scalar_weighted",
    "Sensor": "models.sensor",
    "SequentialFilter": "fusion.sequential",
    "Simulation": "models.simulation",
    "Switch": "models.random_matrices",
    "TrajectoryFilter": "random_parameters.out_of_sequence",
    "UnscentedKalmanFilter": "nonlinear.gaussian",
    "UnsupportedModelError": "errors",
    "batch_estimate": "evaluation.batch",
    "consistency_interval": "evaluation.consistency",
    "fit": "fitting.fit",
    "nees": "evaluation.consistency",
    "nis": "evaluation.consistency",
    "sample": "models.sampling",
    "simulate": "models.simulation",
    "simulate_switching": "models.simulation",
}

__all__ = [
    "ComponentFusionSmoother",
    "CorrelatedNoiseFilter",
    "DistributedKalmanFilter",
    "DivergenceError",
    "Driver",
    "ExtendedKalmanFilter",
    "Filter",
    "Gaussian",
    "IMMFilter",
    "InformationFilter",
    "KalmanFilter",
    "LainiotisFilter",
    "MatrixWeightedFilter",
    "Model",
    "ModelError",
    "MovingAverageFilter",
    "NonlinearModel",
    "NonlinearSensor",
    "ParticleFilter",
    "RandomMatrix",
    "RandomMatrixFilter",
    "RankConditionError",
    "RecedingHorizonFilter",
    "Result",
    "ScalarWeightedFilter",
    "Sensor",
    "SequentialFilter",
    "Simulation",
    "Switch",
    "TrajectoryFilter",
    "UnscentedKalmanFilter",
    "UnsupportedModelError",
    "batch_estimate",
    "consistency_interval",
    "fit",
    "nees",
    "nis",
    "sample",
    "simulate",
    "simulate_switching",
]

sys.meta_path.append(_AliasFinder())


def __getattr__(name: str) -> Any:
    if f"{__name__}.{name}" in _MOVED or name in ("arrays", "errors", "tolerances"):
        return import_module(f"{__name__}.{name}")
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
