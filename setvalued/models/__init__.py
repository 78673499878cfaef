"""Models of the system: dynamics, sensors, bounded model error, and a simulator."""

from setvalued.models.continuous import ContinuousModel
from setvalued.models.lfr import LFR, FullBlock, ScalarBlock
from setvalued.models.model import BaseModel, Model
from setvalued.models.nonlinear import NonlinearModel
from setvalued.models.nonlinear_sensor import NonlinearSensor
from setvalued.models.ode import ODEModel
from setvalued.models.sensor import Sensor
from setvalued.models.simulation import Simulation, simulate

__all__ = [
    "LFR",
    "BaseModel",
    "ContinuousModel",
    "FullBlock",
    "Model",
    "NonlinearModel",
    "NonlinearSensor",
    "ODEModel",
    "ScalarBlock",
    "Sensor",
    "Simulation",
    "simulate",
]
