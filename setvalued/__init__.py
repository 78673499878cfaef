"""Guaranteed state bounds for models with bounded noise and bounded model error."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from setvalued.diagnosis import BoundScale, error_ranges, smallest_scale
from setvalued.errors import (
    InconsistentDataError,
    ModelError,
    SetValuedError,
    SolverWarning,
    StampWarning,
    UnboundedError,
    WindowWarning,
)
from setvalued.files import FileError, Log, ModelFile, load_model, read_log
from setvalued.models import (
    LFR,
    ContinuousModel,
    FullBlock,
    Model,
    NonlinearModel,
    NonlinearSensor,
    ScalarBlock,
    Sensor,
    Simulation,
    simulate,
)
from setvalued.models.requirement import Requirement
from setvalued.sets import Box, Ellipsoid

if TYPE_CHECKING:
    from setvalued import plotting as plotting
    from setvalued.bounding.theorem4 import theorem4
    from setvalued.estimators.centralized import CentralizedEstimator
    from setvalued.estimators.distributed.center import FusionCenter
    from setvalued.estimators.distributed.estimator import DistributedEstimator
    from setvalued.estimators.distributed.message import Message, MessageError
    from setvalued.estimators.distributed.node import LocalNode
    from setvalued.estimators.estimate import Estimate
    from setvalued.estimators.trajectory import Trajectory
    from setvalued.estimators.window import WindowEstimator
    from setvalued.identification.fitting import Identification, identify
    from setvalued.proofs import Proof, ProofError, ProofFormatError, verify
    from setvalued.studies.comparison import Comparison, Study, compare, compare_scenarios, to_kalman

# These load on first use, because most of them bring in the compiler.
_LAZY = {
    "CentralizedEstimator": "estimators.centralized",
    "DistributedEstimator": "estimators.distributed.estimator",
    "Estimate": "estimators.estimate",
    "FusionCenter": "estimators.distributed.center",
    "Identification": "identification.fitting",
    "identify": "identification.fitting",
    "LocalNode": "estimators.distributed.node",
    "Message": "estimators.distributed.message",
    "MessageError": "estimators.distributed.message",
    "Proof": "proofs",
    "ProofError": "proofs",
    "ProofFormatError": "proofs",
    "Trajectory": "estimators.trajectory",
    "WindowEstimator": "estimators.window",
    "Comparison": "studies.comparison",
    "Study": "studies.comparison",
    "compare": "studies.comparison",
    "compare_scenarios": "studies.comparison",
    "to_kalman": "studies.comparison",
    "theorem4": "bounding.theorem4",
    "verify": "proofs",
}

__all__ = [
    "LFR",
    "BoundScale",
    "Box",
    "CentralizedEstimator",
    "Comparison",
    "ContinuousModel",
    "DistributedEstimator",
    "Ellipsoid",
    "Estimate",
    "FileError",
    "FullBlock",
    "FusionCenter",
    "Identification",
    "InconsistentDataError",
    "LocalNode",
    "Log",
    "Message",
    "MessageError",
    "Model",
    "ModelError",
    "ModelFile",
    "NonlinearModel",
    "NonlinearSensor",
    "Proof",
    "ProofError",
    "ProofFormatError",
    "Requirement",
    "ScalarBlock",
    "Sensor",
    "SetValuedError",
    "Simulation",
    "SolverWarning",
    "StampWarning",
    "Study",
    "Trajectory",
    "UnboundedError",
    "WindowEstimator",
    "WindowWarning",
    "compare",
    "compare_scenarios",
    "error_ranges",
    "identify",
    "load_model",
    "read_log",
    "simulate",
    "smallest_scale",
    "theorem4",
    "to_kalman",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name == "plotting":
        return import_module(f"{__name__}.plotting")
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY, "plotting"})
