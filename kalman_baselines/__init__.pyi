# The exported names. Type checkers read this file, and so does `__init__.py`.
# isort: skip_file

from .classical.information import InformationFilter as InformationFilter
from .classical.kalman import KalmanFilter as KalmanFilter
from .correlated_noise import CorrelatedNoiseFilter as CorrelatedNoiseFilter
from .errors import (
    DivergenceError as DivergenceError,
    ModelError as ModelError,
    RankConditionError as RankConditionError,
    UnsupportedModelError as UnsupportedModelError,
)
from .evaluation.batch import batch_estimate as batch_estimate
from .evaluation.consistency import consistency_interval as consistency_interval, nees as nees, nis as nis
from .filtering.filter import Filter as Filter
from .fitting import fit as fit
from .fusion.receding_horizon import RecedingHorizonFilter as RecedingHorizonFilter
from .fusion.sequential import SequentialFilter as SequentialFilter
from .fusion.weighted_fusion import (
    ComponentFusionSmoother as ComponentFusionSmoother,
    MatrixWeightedFilter as MatrixWeightedFilter,
)
from .hypotheses.imm import IMMFilter as IMMFilter
from .hypotheses.lainiotis import (
    LainiotisFilter as LainiotisFilter,
    ScalarWeightedFilter as ScalarWeightedFilter,
)
from .models.model import Model as Model, Sensor as Sensor
from .models.nonlinear import NonlinearModel as NonlinearModel, NonlinearSensor as NonlinearSensor
from .models.random_matrices import Driver as Driver, RandomMatrix as RandomMatrix, Switch as Switch
from .models.results import Gaussian as Gaussian, Result as Result
from .models.sampling import sample as sample
from .models.simulation import (
    Simulation as Simulation,
    simulate as simulate,
    simulate_switching as simulate_switching,
)
from .nonlinear.gaussian import (
    ExtendedKalmanFilter as ExtendedKalmanFilter,
    UnscentedKalmanFilter as UnscentedKalmanFilter,
)
from .nonlinear.particle import ParticleFilter as ParticleFilter
from .random_parameters.moving_average import MovingAverageFilter as MovingAverageFilter
from .random_parameters.out_of_sequence import TrajectoryFilter as TrajectoryFilter
from .random_parameters.random_filter import (
    DistributedKalmanFilter as DistributedKalmanFilter,
    RandomMatrixFilter as RandomMatrixFilter,
)
