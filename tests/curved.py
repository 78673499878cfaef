"""Nonlinear systems that the tests and the benchmarks share."""

from typing import NamedTuple

import numpy as np

import setvalued as sv
from setvalued.models import model as parts_of
from setvalued.models.expressions.formulas import Formulas
from tests.everyday import within

#: Each is its states, its motion, its readings, the radii of both noises, its initial box and a true start.
SYSTEMS = {
    "pendulum": (
        ["angle", "rate"],
        ["angle + 0.05*rate", "rate - 0.05*(9.81*sin(angle) + 0.5*rate) + v1"],
        ["sin(angle)"],
        *([0.01], [0.02], [0.5, -1], [1.5, 1], [1.2, 0.2]),
    ),
    "Van der Pol": (
        ["position", "speed"],
        ["position + 0.1*speed + v1", "speed + 0.1*((1 - position**2)*speed - position) + v2"],
        ["position"],
        *([0.002, 0.02], [0.2], [-2, -2], [2, 2], [0.8, -0.5]),
    ),
    "rational benchmark": (
        ["a", "b"],
        ["3*a - a**2/7 - 4*a*b/(4 + a) + v1", "-2*b + 3*a*b/(4 + a) + v2"],
        ["a", "b - a"],
        *([0.4, 0.4], [0.4, 0.4], [0.1, 0.3], [0.9, 0.7], [0.8, 0.65]),
    ),
    "unicycle with beacons": (
        ["east", "north", "heading"],
        [
            "east + 0.2*(u1 + v1)*cos(heading)",
            "north + 0.2*(u1 + v1)*sin(heading)",
            "heading + 0.2*(u2 + v2)",
        ],
        ["sqrt((east + 8)**2 + (north + 6)**2)", "sqrt((east - 9)**2 + (north + 7)**2)"],
        *([0.1, 0.05], [0.2, 0.2], [-1, -1, -0.3], [1, 1, 0.7], [0.3, -0.2, 0.25]),
    ),
}


class Log(NamedTuple):
    model: sv.NonlinearModel
    initial: sv.Box
    rows: np.ndarray
    inputs: np.ndarray | None
    truth: np.ndarray
    times: np.ndarray | None = None

    def run(self, method="run", kind=None, **keywords):
        estimator = (kind or sv.WindowEstimator)(self.model, self.initial, **keywords)
        return getattr(estimator, method)(self.rows, self.inputs, times=self.times)


def from_formulas(states, motion, readings, process, errors, inputs):
    sensor = sv.NonlinearSensor(Formulas(readings, states, inputs=inputs), noise=within(*errors))
    transition = Formulas(motion, states, inputs=inputs, noises=len(process))
    return sv.NonlinearModel(transition, [sensor], states=states, inputs=inputs, noise=within(*process))


def simulated(name, steps, seed=0):
    *parts, lower, upper, start = SYSTEMS[name]
    k = np.arange(steps)
    inputs = (
        np.column_stack([1 + 0.3 * np.sin(k / 10), 0.3 + 0.3 * np.sin(k / 14)]) if "uni" in name else None
    )
    model = from_formulas(*parts, 0 if inputs is None else 2)
    truth, rows = sv.simulate(model, start, steps, inputs=inputs, seed=seed)
    return Log(model, sv.Box(lower, upper), rows, inputs, truth)


def reference_log(case):
    inputs = np.array(case["inputs"]) if case["inputs"][0] else None
    parts = (case[key] for key in ("states", "next", "formulas", "noise_radius", "sensor_radius"))
    model, initial = (
        from_formulas(*parts, len(case["inputs"][0])),
        sv.Box(case["initial_lower"], case["initial_upper"]),
    )
    return Log(model, initial, np.array(case["measurements"]), inputs, np.array(case["truth"]))


def as_nonlinear(model):
    """Return a constant linear model, written as functions."""
    sensors = [
        sv.NonlinearSensor(lambda x, u, H=s.observation: H @ x, noise=s.noise, noise_gain=s.noise_gain)
        for s in model.sensors
    ]
    stage, B = parts_of.stage_at(model, 0), parts_of.input_gain_at(model, 0)
    return sv.NonlinearModel(
        lambda x, u, v: stage.matrix @ x + stage.noise_gain @ v + (B @ u if B.size else 0),
        sensors,
        states=model.states,
        noise=stage.noises[0],
        inputs=model.input_size,
        state_bounds=model.state_bounds,
    )


def ranges_log(folder, raw, rows=None):
    """The ranges of the UWB dataset of Hanyang University, with their wild values or without."""
    table = np.genfromtxt(folder / "ranges.csv", delimiter=",", skip_header=1)[:rows]
    times = np.loadtxt(folder / "ranges.csv", np.int64, delimiter=",", skiprows=1, usecols=0)[:rows]
    anchors = np.array([(2.5775, 0.87, 1.97), (2.5775, -0.87, 1.97), (2.5775, -0.87, 0.5), (0.69, 0.87, 0.5)])

    def ranges(x, u):
        return np.linalg.norm(np.array([x[0], x[1], 1.0]) - anchors, axis=1)

    readings, truth = table[:, 1:5], table[:, 5:]
    if not raw:
        readings[np.abs(readings - [ranges(x, ()) for x in truth]) > 1] = np.nan
    noise, gain = within(0.21, 0.21, 0.21, 0.21, 0.4), np.column_stack([np.eye(4), np.ones(4)])
    sensor = sv.NonlinearSensor(ranges, noise=noise, noise_gain=gain, outliers=(3, 10) if raw else None)
    model = sv.NonlinearModel(
        lambda x, u, v, dt: x + dt * v, [sensor], states=["x", "y"], noise=within(2.7, 2.7), time_unit="ns"
    )
    return Log(model, sv.Box([-5, -7], [0, -2]), readings, None, truth, times)


def woods_log(folder, rows=None):
    """The robot among 17 landmarks of the Autonomous Space Robotics Lab, Toronto."""
    from scipy.io import loadmat

    data = loadmat(folder / "dataset2.mat")

    def laser(landmark, ahead=data["d"].item()):  # noqa: B008
        def seen(x, u):
            east, north = landmark - x[:2] - ahead * np.array([np.cos(x[2]), np.sin(x[2])])
            return [np.hypot(east, north), np.arctan2(north, east) - x[2]]

        return sv.NonlinearSensor(seen, noise=sv.Box([-0.1, -0.2], [0.16, 0.14]), period=[0, 2 * np.pi])

    def drive(x, u, v):
        ahead, c, s = 0.1 * u[0] + v[0], np.cos(x[2]), np.sin(x[2])
        return x + np.array([ahead * c - v[1] * s, ahead * s + v[1] * c, 0.1 * u[1] + v[2]])

    noise = sv.Box([-0.04, -0.015, -0.17], [0.08, 0.015, 0.09])
    model = sv.NonlinearModel(drive, list(map(laser, data["l"])), states=3, inputs=2, noise=noise)
    readings = np.where(data["r"][..., None] == 0, np.nan, np.stack([data["r"], data["b"]], axis=2))
    truth = np.column_stack([data["x_true"], data["y_true"], np.unwrap(data["th_true"].ravel())])
    inputs, initial = np.hstack([data["v"], data["om"]]), sv.Box([2, -1, -3.5], [4, 1, -2.5])
    return Log(model, initial, readings.reshape(len(truth), -1)[:rows], inputs[:rows], truth[:rows])
