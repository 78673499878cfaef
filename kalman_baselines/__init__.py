"""Stochastic filters for linear models, to compare guaranteed bounds with."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kalman_baselines.batch import batch_estimate
    from kalman_baselines.consistency import consistency_interval, nees, nis
    from kalman_baselines.correlated import CorrelatedNoiseFilter
    from kalman_baselines.distributed import DistributedKalmanFilter
    from kalman_baselines.errors import ModelError, RankConditionError, UnsupportedModelError
    from kalman_baselines.filter import Filter
    from kalman_baselines.imm import IMMFilter
    from kalman_baselines.information import InformationFilter
    from kalman_baselines.kalman import KalmanFilter
    from kalman_baselines.lainiotis import LainiotisFilter
    from kalman_baselines.model import Model, Sensor
    from kalman_baselines.moving_average import MovingAverageFilter
    from kalman_baselines.out_of_sequence import TrajectoryFilter
    from kalman_baselines.random_filter import RandomMatrixFilter
    from kalman_baselines.random_matrices import Driver, RandomMatrix, Switch
    from kalman_baselines.receding_horizon import RecedingHorizonFilter
    from kalman_baselines.results import Gaussian, Result
    from kalman_baselines.sampling import sample
    from kalman_baselines.scalar_weighted import ScalarWeightedFilter
    from kalman_baselines.sequential import SequentialFilter
    from kalman_baselines.simulation import Simulation, simulate, simulate_switching
    from kalman_baselines.weighted_fusion import ComponentFusionSmoother, MatrixWeightedFilter

# Each name loads on first use, so that importing one module of the package costs only that module.
_LAZY = {
    "ComponentFusionSmoother": "weighted_fusion",
    "CorrelatedNoiseFilter": "correlated",
    "DistributedKalmanFilter": "distributed",
    "Driver": "random_matrices",
    "Filter": "filter",
    "Gaussian": "results",
    "IMMFilter": "imm",
    "InformationFilter": "information",
    "KalmanFilter": "kalman",
    "LainiotisFilter": "lainiotis",
    "MatrixWeightedFilter": "weighted_fusion",
    "Model": "model",
    "ModelError": "errors",
    "MovingAverageFilter": "moving_average",
    "RandomMatrix": "random_matrices",
    "RandomMatrixFilter": "random_filter",
    "RankConditionError": "errors",
    "RecedingHorizonFilter": "receding_horizon",
    "Result": "results",
    "ScalarWeightedFilter": "scalar_weighted",
    "Sensor": "model",
    "SequentialFilter": "sequential",
    "Simulation": "simulation",
    "Switch": "random_matrices",
    "TrajectoryFilter": "out_of_sequence",
    "UnsupportedModelError": "errors",
    "batch_estimate": "batch",
    "consistency_interval": "consistency",
    "nees": "consistency",
    "nis": "consistency",
    "sample": "sampling",
    "simulate": "simulation",
    "simulate_switching": "simulation",
}

__all__ = [
    "ComponentFusionSmoother",
    "CorrelatedNoiseFilter",
    "DistributedKalmanFilter",
    "Driver",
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
    "UnsupportedModelError",
    "batch_estimate",
    "consistency_interval",
    "nees",
    "nis",
    "sample",
    "simulate",
    "simulate_switching",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
