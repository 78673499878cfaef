"""Stochastic filters for linear models, to compare guaranteed bounds with."""

from kalman_baselines.errors import ModelError, RankConditionError, UnsupportedModelError
from kalman_baselines.kalman import KalmanFilter
from kalman_baselines.model import Model, Sensor
from kalman_baselines.random_matrices import Driver, RandomMatrix, Switch
from kalman_baselines.results import Gaussian, Result

__all__ = [
    "Driver",
    "Gaussian",
    "KalmanFilter",
    "Model",
    "ModelError",
    "RandomMatrix",
    "RankConditionError",
    "Result",
    "Sensor",
    "Switch",
    "UnsupportedModelError",
]
