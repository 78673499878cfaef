"""What each feature costs beside a run without it, under the worst kind of noise, and how the costs grow."""

import warnings

import numpy as np

import setvalued as sv
from benchmarks.measuring import Sheet, best_times, duration
from tests import curved, everyday
from tests.everyday import within

NOISES = "uniform", "boundary", "bias"


def row_time(model, initial, steps, noises=NOISES):
    """Return the time of a row of `run`, under the kind of noise that takes longest."""
    estimator, start = sv.WindowEstimator(model, initial), np.full(model.size, 0.6)
    logs = [sv.simulate(model, start, steps, noise=noise).measurements for noise in noises]
    return max(best_times(*(lambda rows=rows: estimator.run(rows) for rows in logs), rounds=2)) / steps


def with_outliers(sensors):
    probes = [sv.Sensor([1, 0], noise=within(1), outliers=(1, 10)) for _ in range(sensors)]
    return everyday.vehicle(0.1).with_sensors(probes), within(20, 20)


def uncoupled(size):
    sensor = sv.NonlinearSensor(lambda x, u: x + 0.1 * x**3, noise=within(*[0.1] * size))
    noise, initial = within(*[0.05] * size), within(*[1] * size)
    return sv.NonlinearModel(
        lambda x, u, v: 0.9 * x + 0.1 * np.sin(x) + v, [sensor], states=size, noise=noise
    ), initial


def with_error(size, blocks):
    rng = np.random.default_rng(0)
    transition, count = 0.85 * np.linalg.qr(rng.standard_normal((size, size)))[0], sum(b.rows for b in blocks)
    error = sv.LFR(0.05 * np.eye(size, count), np.eye(count, size), blocks=blocks)
    sensor = sv.Sensor(rng.standard_normal((2, size)), noise=within(0.3, 0.3))
    return sv.Model(transition, [sensor], noise=within(*[0.1] * size), uncertainty=error), within(*[3] * size)


def battery(steps):
    """A cell's charge and the voltage of its polarisation, under a current that varies."""

    def discharge(x, u, v):
        current = u[0] + v[0]
        return [x[0] - current / 7200, 0.97 * x[1] + 5e-4 * (1 + np.exp(-3 * x[0])) * current + v[1]]

    def voltage(x, u):
        return [3.2 + 0.9 * x[0] + 0.1 * x[0] ** 2 - 0.3 * np.exp(-12 * x[0]) - x[1]]

    sensor, inputs = (
        sv.NonlinearSensor(voltage, noise=within(0.005)),
        1 + np.sin(np.arange(steps)[:, None] / 20),
    )
    model = sv.NonlinearModel(discharge, [sensor], states=2, inputs=1, noise=within(0.05, 1e-4))
    truth, rows = sv.simulate(model, [0.8, 0], steps, inputs=inputs)
    return curved.Log(model, sv.Box([0.3, -0.05], [1, 0.05]), rows, inputs, truth)


def forecasts(sheet):
    logs = {"battery": (battery(300), 600), "unicycle with beacons": (None, 60), "pendulum": (None, 150)}
    for name, (log, steps) in logs.items():
        log = log or curved.simulated(name, 150)
        estimator = sv.WindowEstimator(log.model, log.initial)
        for k, row in enumerate(log.rows):
            estimator.step(row, None if log.inputs is None else log.inputs[k - 1])
        inputs = None if log.inputs is None else sv.Box(log.inputs.min(axis=0), log.inputs.max(axis=0))
        run, ahead = best_times(log.run, lambda: estimator.predict(steps, inputs), rounds=2)  # noqa: B023
        ratio = ahead / steps / (run / len(log.rows))
        sheet.add(
            f"{name}: a row of predict / a row with readings", ratio, most=1, note=duration(ahead / steps)
        )


def main():
    warnings.simplefilter("ignore", sv.WindowWarning)
    sheet = Sheet("Features: ratios of CPU time per row")

    def compare(label, ours, plain, most=None):
        sheet.add(label, ours / plain, most=most, note=f"{duration(ours)} / {duration(plain)}")

    forecasts(sheet)
    compare("outliers: 8 sensors / 1", *(row_time(*with_outliers(count), 60) for count in (8, 1)))
    compare("uncoupled nonlinear states: 100 / 10", *(row_time(*uncoupled(n), 30) for n in (100, 10)))
    balls = everyday.round_noises(2)[:2]
    compare("round noises: on their bounds / uniform", *(row_time(*balls, 400, [n]) for n in NOISES[1::-1]))
    single = row_time(*with_error(4, [sv.ScalarBlock(1)]), 80)
    for count in (2, 4):
        repeated = row_time(*with_error(4, [sv.ScalarBlock(count)]), 80)
        compare(f"model error: a scalar repeated {count} times / once", repeated, single)
    compare("model error: 12 states / 4", row_time(*with_error(12, [sv.ScalarBlock(1)]), 80), single)
    return sheet.status
