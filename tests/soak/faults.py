"""Random systems of every kind, with a fault that jumps in at a random row and moves as fast as it may."""

import time
import traceback
import warnings
from collections import Counter

import numpy as np
from scipy.integrate import solve_ivp

import setvalued as sv
from tests.soak.trial import Report
from tests.systems import random_set

KINDS = ["linear", "continuous", "nonlinear", "LFR", "varying", "ODE", "continuous LFR"]
WAYS = ["run", "resumed", "smooth", "certify", "run"]
#: The truth is worked out in floats, so it stays this far inside every bound.
INSIDE = 1 - 1e-7


class FaultReport(Report):
    path = "faults"


def edge(rng, region):
    """Return a point at the edge of a set."""
    if isinstance(region, sv.Box):
        return region.center + INSIDE * region.radius * rng.choice([-1, 1], region.dimension)
    if isinstance(region, sv.Zonotope):
        return region.center + INSIDE * region.generators @ rng.choice([-1, 1], region.generators.shape[1])
    direction = rng.normal(size=region.dimension)
    return region.center + INSIDE * region.factor @ direction / np.linalg.norm(direction)


class Plant:
    """Its last state may be an unknown constant, but for a fault."""

    def __init__(self, rng, kind, rows):
        n, self.kind, self.flows = int(rng.integers(1, 4)), kind, kind.startswith(("continuous", "ODE"))
        self.bent, self.error = 0.1 * (kind in ("nonlinear", "ODE")), 0.03 * ("LFR" in kind)
        self.A, self.B, self.G = rng.normal(size=(n, n)), rng.normal(size=(n, 1)), rng.normal(size=(n, 2))
        self.A *= rng.uniform(0.5, 1) / np.abs(np.linalg.eigvals(self.A)).max()
        self.A -= self.flows * np.eye(n)
        self.moving = np.arange(n) < n - (n > 1 and rng.random() < 0.3)
        self.A[~self.moving], self.B[~self.moving], self.G[~self.moving] = (
            np.eye(n)[-1] * (not self.flows),
            0,
            0,
        )
        self.C, self.delays = rng.normal(size=(2, n)), [0, int(rng.choice([0, 0, 0, 2]))]
        self.noise, self.initial = random_set(rng, 2, 0.03), random_set(rng, n, 0.3)
        if rng.random() < 0.25:
            self.noise = sv.Zonotope([0.01, 0], 0.02 * rng.normal(size=(2, 3)))
            self.initial = sv.Zonotope(np.zeros(n), 0.2 * rng.normal(size=(n, 3)))
        self.errors = [random_set(rng, 1, 0.1) for _ in self.C]
        self.times = np.cumsum(rng.choice([0, 0.125, 0.25, 0.25], rows)) if self.flows else None
        self.limits = [None, None, sv.Box([-999] * n, [999] * n), sv.Ellipsoid([0] * n, 1e6 * np.eye(n))][
            rng.integers(4)
        ]

    def matrix(self, k):
        return self.A * (1 - 0.3 * (self.kind == "varying") * (k % 2))

    def motion(self, x, u, v, k=0):
        return self.matrix(k) @ x + self.B @ u + self.G @ v + self.bent * self.moving * np.sin(x[0])

    def model(self):
        n, sensors = len(self.A), []
        for row, noise, delay in zip(self.C, self.errors, self.delays, strict=True):
            if self.bent and not sensors:
                sensors.append(
                    sv.NonlinearSensor(lambda x, u: [self.C[0] @ x + self.bent * np.sin(x[0])], noise=noise)
                )
            else:
                sensors.append(sv.Sensor(row, noise=noise, delay=delay))
        shared = {"noise": self.noise, "state_bounds": self.limits}
        if self.bent:
            kind = sv.ODEModel if self.flows else sv.NonlinearModel
            return kind(lambda x, u, v: self.motion(x, u, v), sensors, states=n, inputs=1, **shared)
        shared |= {"uncertainty": sv.LFR(self.error * self.moving, np.eye(n)[0], right_noise=[1, 0])}
        kind, matrix = (
            sv.ContinuousModel if self.flows else sv.Model,
            self.matrix if self.kind == "varying" else self.A,
        )
        return kind(matrix, sensors, noise_gain=self.G, input_gain=self.B, **shared)

    def play(self, rng, fault, sizes, inputs):
        """Return the states and the readings."""
        states, readings = [edge(rng, self.initial)], np.full((len(sizes) + 2, 2), np.nan)
        for k, (size, u) in enumerate(zip(sizes, inputs, strict=True)):
            x, v, delta = states[-1], edge(rng, self.noise), INSIDE * rng.choice([-1, 1])
            values = self.C @ x + [self.bent * np.sin(x[0]), 0] + size * np.array(fault.sensors or 0)
            readings[k + np.array(self.delays), [0, 1]] = values + [edge(rng, e)[0] for e in self.errors]

            def moved(_, x, k=k, u=u, v=v, size=size, delta=delta):
                pushes = size * np.array(fault.dynamics or 0) + self.error * self.moving * delta * (
                    x[0] + v[0]
                )
                return self.motion(x, u, v, k) + pushes

            gap = np.diff(self.times, append=self.times[-1])[k] if self.flows else None
            states.append(
                solve_ivp(moved, (0, gap), x, rtol=1e-12, atol=1e-13).y[:, -1] if self.flows else moved(0, x)
            )
        return np.array(states[:-1]), np.where(rng.random((len(sizes), 2)) < 0.1, np.nan, readings[:-2])


def random_fault(rng, name, states):
    dynamics, sensors = (
        0.3 * rng.normal(size=states),
        rng.normal(size=2) * rng.permutation([1, rng.integers(2)]),
    )
    gains = [{"dynamics": dynamics}, {"sensors": sensors}, {"dynamics": dynamics, "sensors": sensors}]
    size = [(-2, 2), (0, 1), (0.5, 3), (-2, -1), (1, 1)][rng.integers(5)]
    return sv.Fault(name, size, rate=[None, 0, 0.05, 9][rng.integers(4)], **gains[rng.integers(3)])


def random_sizes(rng, fault, rows):
    """Return a fault's size in each row. It may never begin."""
    sizes, onset = np.zeros(rows), int(rng.choice([0, rows, *rng.integers(rows, size=3)]))
    for k in range(onset, rows):
        free = k == onset or fault.rate is None
        step = (
            rng.choice([*fault.size, np.mean(fault.size)])
            if free
            else sizes[k - 1] + fault.rate * rng.choice([-1, 1, 1])
        )
        sizes[k] = np.clip(step, *fault.size)
    return sizes


def resumed(estimator, readings, inputs, times, rng):
    """Yield the estimates of `step`, from an estimator that is often saved and loaded."""
    for k, row in enumerate(readings):
        if rng.random() < 0.3:
            estimator = sv.WindowEstimator.from_json(estimator.to_json(), estimator.model)
        yield estimator.step(row, inputs[k - 1] if k else None, time=None if times is None else times[k])


def run_fault_trial(seed):
    """Play and check one seed."""
    start, rng, found, counts = time.process_time(), np.random.default_rng([26, seed]), {}, Counter(systems=1)
    kind, way = KINDS[seed % len(KINDS)], WAYS[seed % len(WAYS)]
    rows = 5 if way == "certify" else 60 if kind in ("linear", "varying") else 12
    plant, inputs = Plant(rng, kind, rows), rng.uniform(-0.3, 0.3, (rows, 1))
    faults = [random_fault(rng, name, len(plant.A)) for name in ("other", "true")]
    sizes = random_sizes(rng, faults[1], rows)
    states, readings = plant.play(rng, faults[1], sizes, inputs)
    if np.linalg.norm(states, axis=1).max() > 999:  # A motion that varies may be unstable.
        plant.limits = None
    options = [{}, {}, {}, {"window": 3}, {"max_faulty": 1}][rng.integers(5)]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", sv.SolverWarning)
            estimator = sv.WindowEstimator(plant.model(), plant.initial, faults=faults, **options)
            if way == "resumed":
                run = list(resumed(estimator, readings, inputs, plant.times, rng))
            elif way == "smooth":
                run = estimator.smooth(readings, inputs, times=plant.times)
            else:
                run = estimator.run(readings, inputs, times=plant.times, certify=way == "certify")
            if way == "certify":
                proven = sv.verify(run.proof)
                assert np.array_equal(proven.upper, run.upper) and proven.possible == run.possible
            for k, (estimate, x) in enumerate(zip(run, states, strict=True)):
                direction, so_far = rng.normal(size=len(x)), sizes if way == "smooth" else sizes[: k + 1]
                claims = {
                    "the true hypothesis is ruled out": {"true", "true" if so_far.any() else "healthy"}
                    <= {*estimate.possible},
                    "escape from bounds": estimate.contains(x),
                    "escape from support": k % 4 or direction @ x <= estimate.support(direction) + 1e-9,
                    "a sound sensor is named": not estimate.faulty,
                }
                found |= {claim: (k, repr(estimate)) for claim, holds in claims.items() if not holds}
        counts.update(
            steps=rows, alarms="healthy" not in run[-1].possible, named=run[-1].possible == ("true",)
        )
    except sv.UnboundedError:
        counts["overflows"] = 1
    except sv.InconsistentDataError as error:
        found["false InconsistentDataError"] = error.step, error.reason
    except Exception:
        found["crash"] = None, traceback.format_exc(limit=-3)
    counts["seconds"], counts["failed steps"] = time.process_time() - start, len(found)
    return FaultReport(seed, (kind, way, *options), counts, found)
