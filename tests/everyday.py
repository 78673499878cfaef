"""Systems that are sampled faster than they move, each with a log and an independent hull.

The tests and the benchmarks share them.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

import setvalued as sv
from tests.oracles import exact_hull


def within(*radii):
    return sv.Box.around(np.zeros(len(radii)), radii)


def held(dynamics, gain, period):
    """Return the transition over a period, and the gain of a push that is held for that long."""
    gain = np.reshape(gain, (len(dynamics), -1))
    size, pushes = gain.shape
    flow = expm(period * np.block([[np.array(dynamics), gain], [np.zeros((pushes, size + pushes))]]))
    return flow[:size, :size], flow[:size, size:]


def sampled(dynamics, gain, period, sensors, **keywords):
    """Return a model whose pushes lie within ±1. `sensors` gives the bound of each measured state."""
    transition, gain = held(dynamics, gain, period)
    listed = [sv.Sensor(np.eye(len(gain))[state], noise=within(bound)) for state, bound in sensors.items()]
    return sv.Model(transition, listed, noise=within(*np.ones(gain.shape[1])), noise_gain=gain, **keywords)


def vehicle(period, sensors=None, **keywords):
    return sampled([[0, 1], [0, 0]], [0, 1], period, sensors or {0: 1}, **keywords)


class Case(NamedTuple):
    """A log for an estimator. If the oracle cannot take `model`, it gets the `twin`, whose hull lies inside.

    A twin's further states start within ±99, and its further outputs read 0.
    """

    model: sv.Model
    initial: sv.Box
    rows: np.ndarray
    inputs: np.ndarray | None = None
    times: np.ndarray | None = None
    twin: sv.Model | None = None

    def estimator(self, **keywords):
        return sv.WindowEstimator(self.model, self.initial, **keywords)

    def run(self, method="run", **keywords):
        return getattr(self.estimator(**keywords), method)(self.rows, self.inputs, times=self.times)

    def some_rows(self, count, spare=0):
        return np.linspace(len(self.rows) // 2, len(self.rows) - 1 - spare, count).astype(int)

    def ratio(self, trajectory, count=6, smooth=False):
        """Return the worst state's mean width over the hull's, at some rows of the log's second half."""
        steps = self.some_rows(count, 20 * smooth)
        model, initial, rows, size = self.twin or self.model, self.initial, self.rows, self.model.size
        if more := model.size - size:
            initial = sv.Box([*initial.lower, *[-99] * more], [*initial.upper, *[99] * more])
            rows = np.pad(rows, [(0, 0), (0, model.outputs - self.model.outputs)])
        lower, upper = exact_hull(
            model, initial, rows, self.inputs, steps=steps, smooth=smooth, directions=np.eye(size, model.size)
        )
        ours = trajectory.lower[steps], trajectory.upper[steps]
        assert (ours[0] <= lower + 1e-6).all() and (upper - 1e-6 <= ours[1]).all()
        return ((ours[1] - ours[0]).mean(axis=0) / (upper - lower).mean(axis=0)).max()


def simulated(model, initial, steps, inputs=None, seed=0):
    start = np.zeros(model.size)
    return Case(model, initial, sv.simulate(model, start, steps, inputs=inputs, seed=seed)[1], inputs)


def accelerating(steps=500):
    return simulated(sampled(np.eye(3, k=1), [0, 0, 2], 0.05, {0: 0.5}), within(20, 20, 20), steps)


def gyro(steps=1000):
    model = sampled([[0, -1], [0, 0]], np.diag([0.05, 0.01]), 0.01, {0: 0.05})
    return simulated(model, within(0.5, 0.1), steps)


def masses(steps=500):
    springs = [[0, 1, 0, 0], [-8, -0.2, 4, 0.1], [0, 0, 0, 1], [4, 0.1, -4, -0.1]]
    return simulated(sampled(springs, [0, 0, 0, 0.2], 0.05, {0: 0.02}), within(1, 1, 1, 1), steps)


def heaters(steps=500):
    flows = np.array([[-6.5, 1.6, 0, 0], [1.6, -7.6, 0, 0], [64, 0, -64, 0], [0, 64, 0, -64]]) / 1000
    return simulated(sampled(flows, 0.05 * np.eye(4, 2), 1, {2: 0.35, 3: 0.35}), within(1, 1, 1, 1), steps)


def round_noises(steps=300):
    transition, gain = held(np.eye(4, k=2), np.eye(4, 2, -2), 0.05)
    model = sv.Model(transition, [sv.Sensor(np.eye(2, 4), noise_gain=np.eye(2))], noise_gain=gain)
    return simulated(model, sv.Ellipsoid(np.zeros(4), 100 * np.eye(4)), steps)


def driven(steps=600):
    model = vehicle(0.02, input_gain=[[0.0002], [0.02]])
    return simulated(model, within(20, 20), steps, 5 * np.sin(np.arange(steps) / 30)[:, None])


def slow_sensor(steps=600):
    case = simulated(vehicle(0.02, {0: 1, 1: 0.3}), within(20, 20), steps)
    case.rows[np.arange(steps) % 50 > 0, 1] = np.nan
    return case


def limited(steps=600):
    return simulated(
        vehicle(0.02, state_bounds=sv.Box([-np.inf, -0.6], [np.inf, 0.6])), within(20, 20), steps
    )


def uneven(steps=400, pieces=8):
    """The twin's push is held over each of some pieces of a gap. The model's may follow any path."""
    gaps, dynamics = np.random.default_rng(0).uniform(0.005, 0.08, steps), [[0, 1], [0, -0.1]]
    sensors = [sv.Sensor([1, 0], noise=within(1))]

    def gain(k):
        transition, push = held(dynamics, [0, 1], gaps[k] / pieces)
        return np.hstack([np.linalg.matrix_power(transition, i) @ push for i in range(pieces)])

    flows, gains = [held(dynamics, [0, 1], gap)[0] for gap in gaps], [gain(k) for k in range(steps)]
    twin = sv.Model(flows.__getitem__, sensors, noise=within(*np.ones(pieces)), noise_gain=gains.__getitem__)
    model = sv.ContinuousModel(dynamics, sensors, noise=within(1), noise_gain=[[0], [1]])
    times = np.concatenate([[0], np.cumsum(gaps[:-1])])
    return simulated(twin, within(20, 20), steps)._replace(model=model, times=times, twin=twin)


def middling(period, steps):
    """Readings in the middle of their bounds say the least, so old rows matter for longest."""
    return Case(vehicle(period), within(20, 20), np.zeros((steps, 1)))


def regression(steps=400):
    regressors = np.random.default_rng(0).standard_normal((steps, 1, 3))
    model = sv.Model(np.eye(3), [sv.Sensor(regressors.__getitem__, noise=within(1))])
    return simulated(model, within(1e4, 1e4, 1e4), steps)


#: Box noises, one rate for all sensors, and nothing else.
PLAIN = {
    "vehicle, 10 Hz": lambda steps=400: simulated(vehicle(0.1), within(20, 20), steps),
    "vehicle, 100 Hz": lambda steps=1000: simulated(vehicle(0.01), within(20, 20), steps),
    "constant acceleration, 20 Hz": accelerating,
    "tilt and gyro bias, 100 Hz": gyro,
    "two masses, 20 Hz": masses,
    "heaters, 1 Hz": heaters,
}
VARIED = {
    "round noises": round_noises,
    "inputs": driven,
    "a slow second sensor": slow_sensor,
    "limits": limited,
    "uneven time": uneven,
    "varying regressors": regression,
}
EXTREME = {
    "vehicle, 1 kHz": lambda steps=4000: simulated(vehicle(0.001), within(20, 20), steps),
    "readings in mid-bound, 100 Hz": lambda steps=1000: middling(0.01, steps),
}


def unobserved_ratio(dynamics, gain, period, steps):
    """Return the worst state's mean width over the exact reach, in the second half of an empty log."""
    model = sampled(dynamics, gain, period, {0: 1})
    flow, pushed, reach = np.eye(model.size), 0, []
    for _ in range(steps):
        reach.append(np.abs(flow).sum(axis=1) + pushed)
        pushed, flow = pushed + np.abs(flow @ model.noise_gain).sum(axis=1), model.transition @ flow
    radius = sv.WindowEstimator(model, within(*np.ones(model.size))).run(np.full(steps, np.nan)).radius
    assert (radius >= (1 - 1e-9) * np.array(reach)).all()
    return (radius[steps // 2 :].mean(axis=0) / np.mean(reach[steps // 2 :], axis=0)).max()


def dragged(steps=240):
    """A vehicle whose drag is known to 30%. Its speed stays positive, so ``|p| ≤ 0.09 speed`` is convex.

    The twin has the error p as a third state, and two readings of 0 that state those two bounds.
    """
    transition, gain = held([[0, 1], [0, -0.3]], [0, 1], 0.05)
    left, inputs = np.array([[0], [0.05]]), np.full((steps, 1), 3.0)
    common = {"noise": within(1), "noise_gain": gain, "input_gain": gain}
    error = sv.LFR(left, [[0, 0.09]])
    model = sv.Model(transition, [sv.Sensor([1, 0], noise=within(0.5))], uncertainty=error, **common)
    rows = sv.simulate(model, [0, 10], steps, inputs=inputs).measurements
    twin = sv.Model(
        np.block([[transition, left], [np.zeros((1, 3))]]),
        [
            sv.Sensor([1, 0, 0], noise=within(0.5)),
            sv.Sensor([[0, 0.09, 1], [0, 0.09, -1]], noise=sv.Box([-99, -99], [0, 0])),
        ],
        noise=within(1, 99),
        noise_gain=np.block([[gain, np.zeros((2, 1))], [0, 1]]),
        input_gain=np.vstack([gain, 0]),
    )
    return Case(model, sv.Box([-5, 5], [5, 15]), rows, inputs, twin=twin)
