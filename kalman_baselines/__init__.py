"""Stochastic filters for linear models, to compare guaranteed bounds with."""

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
