"""The models of the files in stored/. Every release must open those files, so change neither."""

import numpy as np

import setvalued as sv

SENSORS = [
    sv.Sensor([1, 0], noise_gain=0.5, name="radar"),
    sv.Sensor([1, 0], noise=sv.Box(-1, 0.5), name="lidar"),
    sv.Sensor([1, 1], noise_gain=1, name="sonar"),
]
DISCRETE = sv.Model(
    [[1, 0.5], [0, 1]],
    SENSORS,
    noise_gain=[0.125, 0.5],
    input_gain=[0, 1],
    uncertainty=sv.LFR([1, 0], [0, 0.125]),
    state_bounds=sv.Box([-np.inf, -4], [np.inf, 4]),
    states=["position", "velocity"],
)
CONTINUOUS = sv.ContinuousModel([[0, 1], [0, 0]], SENSORS, noise_gain=[0, 0.5], input_gain=[0, 1])
INITIAL = sv.Ellipsoid([0, 0], [[4, 1], [1, 4]])
ROWS = [[0.25, 0, 1], [0.5, np.nan, 1.25], [1, 0.75, 2.5], [1.5, 1.25, 2.25]]


def take_row(owner, k):
    """Give row k to an estimator, a node or a center, and return its estimate."""
    motion = {"last_input": 0.125, "time": k / 2}
    if isinstance(owner, sv.FusionCenter):
        claim = sv.Message("radar", k + 1, [sv.Box([k / 2, 0], [k / 2 + 1, 2])], (k + 1) / 2)
        return owner.step(claim, **motion)
    if isinstance(owner, sv.LocalNode):
        owner.step(ROWS[k][1], **motion)
        owner.receive(sv.Message(None, k, [sv.Box([k / 2 - 0.5, 0], [k / 2 + 0.5, 2])]))
        return owner.estimate
    return owner.step(ROWS[k], **motion)


#: Each file holds one of these after rows 0 to 2.
STORED = {
    "centralized": (sv.CentralizedEstimator, DISCRETE, {"bound": "box", "max_faulty": 1}),
    "window": (sv.WindowEstimator, CONTINUOUS, {"window": 3}),
    "distributed": (sv.DistributedEstimator, DISCRETE, {"feedback": True}),
    "node": (sv.LocalNode, DISCRETE, {"name": "lidar", "max_age": 1}),
    "center": (sv.FusionCenter, CONTINUOUS, {"weights": [0.75, 0.25], "max_age": 2}),
}

#: Each file of format 2 holds a default window after the first 20 of `automatic_rows`.
_FAST = {"transition": [[1, 1 / 32], [0, 1]], "sensors": SENSORS[:2], "noise_gain": [1 / 2048, 1 / 32]}
AUTOMATIC = {
    "automatic": (sv.Model(**_FAST), INITIAL),
    "guided": (sv.Model(**_FAST, uncertainty=sv.LFR([0, 1], [0, 1 / 256])), INITIAL),
}


def automatic_rows():
    steps = np.arange(40)
    return np.column_stack([steps / 32 + (steps * 7 % 9 - 4) / 9, np.where(steps % 5, np.nan, steps / 32)])


#: Its file holds a default window after the readings 1.5 and 1.25.
POWERS = sv.NonlinearModel(
    lambda x, u, v: [x[0] ** x[1] + 2 ** -x[0] / 8 + v[0], x[1]],
    [sv.NonlinearSensor(lambda x, u: [x[0] + x[1] ** x[0] / 8], noise=sv.Box(-0.125, 0.125))],
    states=2,
    noise=sv.Box(-0.125, 0.125),
)
POWERS_INITIAL = sv.Box([1, 0.25], [2, 0.75])


def _field(**options):
    first = sv.Sensor([1, 0], noise=sv.Box(-0.5, 0.5), **options)
    return sv.Model(**_FAST | {"sensors": [first, SENSORS[1]]})


#: Each file of format 2 holds one of these after the first 12 of `automatic_rows`.
FIELD = {
    "late": (sv.WindowEstimator, _field(delay=2)),
    "late-cells": (sv.WindowEstimator, _field(delay=1, outliers=(1, 4))),
    "periodic": (sv.WindowEstimator, _field(period=8)),
    "late-centralized": (sv.CentralizedEstimator, _field(delay=2)),
}
#: Its file holds a default window after the same rows. That release took the LFR for a model error.
IDLE = _field(uncertainty=sv.LFR([[0]], [[1, 0]]))
