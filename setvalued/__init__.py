"""Guaranteed state bounds for linear models with bounded noise and bounded model error."""

from setvalued.errors import InconsistentDataError, ModelError, SetValuedError, SolverWarning, UnboundedError
from setvalued.models import LFR, ContinuousModel, FullBlock, Model, ScalarBlock, Sensor, Simulation, simulate
from setvalued.sets import Box, Ellipsoid

__all__ = [
    "LFR",
    "Box",
    "ContinuousModel",
    "Ellipsoid",
    "FullBlock",
    "InconsistentDataError",
    "Model",
    "ModelError",
    "ScalarBlock",
    "Sensor",
    "SetValuedError",
    "Simulation",
    "SolverWarning",
    "UnboundedError",
    "simulate",
]
