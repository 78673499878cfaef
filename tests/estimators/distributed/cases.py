"""Models with simulated data, and the comparisons that these tests share."""

from typing import NamedTuple

import numpy as np

import setvalued as sv
from setvalued.studies.tracking import tracking_initial, tracking_model
from tests.systems import random_system

SHAPES = {
    "ellipsoid": {},
    "ellipsoids": {"weights": "axes"},
    "sides": {"bound": "box"},
    "boxes": {"bound": "box", "weights": "axes"},
}
CASES = ("tracking", "random", "varying", "continuous", "limited")


class Case(NamedTuple):
    model: object
    initial: object
    states: np.ndarray
    measurements: np.ndarray
    inputs: object
    times: object

    def motion(self, k):
        """Return the keywords that `step` needs for row k."""
        return {
            "last_input": self.inputs[k - 1] if k and self.inputs is not None else None,
            "time": None if self.times is None else self.times[k],
        }

    def run(self, estimator):
        return estimator.run(self.measurements, self.inputs, times=self.times)

    def nodes(self, **options):
        """Return nodes that have each been told of their own sensor only."""
        return [
            sv.LocalNode(self.model.with_sensors([sensor]), self.initial, name, **options)
            for sensor, name in zip(self.model.sensors, self.model.sensor_names, strict=True)
        ]

    def center(self, **options):
        return sv.FusionCenter(self.model.with_sensors([]), self.initial, **options)

    def messages(self, nodes, k):
        return [
            node.step(self.measurements[k, columns], **self.motion(k))
            for node, columns in zip(nodes, self.model.sensor_slices, strict=True)
        ]

    def all_messages(self, **options):
        nodes = self.nodes(**options)
        return [self.messages(nodes, k) for k in range(len(self.states))]


def varying_transition(k):
    return [[0.9, 0.3 + 0.1 * (k % 3)], [-0.2, 0.8]]


def varying_observation(k):
    return [[1, k % 2], [0, 1]]


def varying_gain(k):
    return [[1], [k % 4]]


def make_case(name, steps=12, seed=0):
    """Return a model and data with noise on its bounds. A fifth of the values are missing."""
    rng, inputs, times = np.random.default_rng(seed), None, None
    initial = sv.Box.around([0, 0], [2, 2])
    sensors = [sv.Sensor([1, 0], noise_gain=0.5, name="west"), sv.Sensor([1, 1], noise_gain=0.7, name="east")]
    if name == "tracking":
        model, initial = tracking_model(), tracking_initial()
    elif name == "random":
        model, initial = random_system(seed, "mixed", states=3, sensors=3)
    elif name == "varying":
        sensors.append(sv.Sensor(varying_observation, noise=sv.Box([-0.5, 0], [0.3, 1]), name="pair"))
        model = sv.Model(varying_transition, sensors, noise_gain=0.3 * np.eye(2), input_gain=varying_gain)
        inputs = rng.standard_normal((steps, 1))
    elif name == "continuous":
        model = sv.ContinuousModel([[0, 1], [-1, -0.3]], sensors, noise_gain=[0, 0.4], input_gain=[0, 1])
        inputs, times = rng.standard_normal((steps, 1)), np.cumsum(rng.choice([0, 0.1, 0.35], steps))
    else:
        limits = sv.Box([-1, -np.inf], [1.5, 1])
        model = sv.Model([[0.9, 0.2], [0, 0.9]], sensors, noise_gain=0.5 * np.eye(2), state_bounds=limits)
    start = [0.5, 0.5] if name == "limited" else initial
    states, measurements = sv.simulate(
        model, start, steps, inputs=inputs, times=times, noise="boundary", seed=seed
    )
    measurements[rng.random(measurements.shape) < 0.2] = np.nan
    return Case(model, initial, states, measurements, inputs, times)


def numbers(estimate):
    """Return all that an estimate says, in a form that compares exactly."""
    return estimate.step, estimate.sets, estimate.lower.tolist(), estimate.upper.tolist(), estimate.faulty


def level(noise=1.0, **arguments):
    """Return a level that moves by at most 0.5 a step, seen by sensors a, b and c, and its initial set."""
    sensors = [sv.Sensor(1, noise_gain=noise, name=name) for name in "abc"]
    return sv.Model(1, sensors, noise_gain=0.5, **arguments), sv.Box(-10, 10)


def interval(node, step, lower, upper):
    return sv.Message(node, step, [sv.Box(lower, upper)])


def ends(estimate):
    return [estimate.lower[0], estimate.upper[0]]
