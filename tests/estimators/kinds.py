"""The estimators that every check runs on, and the assertions they share."""

from functools import partial

import numpy as np

import setvalued as sv

KINDS = {
    "ellipsoid": sv.CentralizedEstimator,
    "box": partial(sv.CentralizedEstimator, bound="box"),
    "window": sv.WindowEstimator,
    "distributed": sv.DistributedEstimator,
    "window of 3": partial(sv.WindowEstimator, window=3),
    "axes": partial(sv.CentralizedEstimator, weights="axes"),
    "weighted box": partial(sv.CentralizedEstimator, bound="box", weights="axes"),
    "feedback": partial(sv.DistributedEstimator, bound="box", feedback=True),
}
#: These differ in the programs that they hand to a solver.
MAIN_KINDS = list(KINDS)[:5]
SOLVERS = ["newton", "clarabel", "scs"]
UNIT, SQUARE = sv.Box(-1, 1), sv.Box([-1, -1], [1, 1])


def assert_holds(trajectory, states):
    assert np.flatnonzero(~trajectory.contains(states)).tolist() == []
    assert (np.linalg.norm(trajectory.center - states, axis=1) <= trajectory.error_bound).all()


def assert_encloses(trajectory, lower, upper):
    """Allow only for the accuracy of the oracle that gave `lower` and `upper`."""
    assert (trajectory.lower <= lower + 1e-6).all() and (upper - 1e-6 <= trajectory.upper).all()


def assert_same(first, second, tolerance=0.0):
    np.testing.assert_allclose([first.lower, first.upper], [second.lower, second.upper], 0, tolerance)


def assert_bounds(result, lower, upper, tolerance=1e-5):
    np.testing.assert_allclose([result.lower, result.upper], [lower, upper], 0, tolerance)
