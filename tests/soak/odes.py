"""Random differential equations, whose truth is a Taylor series in 128 bits, with noise that switches."""

import time
import traceback
import warnings
from collections import Counter

import numpy as np
from flint import arb, arb_series, ctx

import setvalued as sv
from tests.soak.nonlinear import escapes
from tests.soak.trial import Report

ROWS, PATHS, ORDER = 6, 4, 10
TERMS = [
    lambda a, b: a,
    lambda a, b: a,
    lambda a, b: a * b,
    lambda a, b: of("sin", 2 * a),
    lambda a, b: b * of("cos", a),
    lambda a, b: a / (1 + b * b),
    lambda a, b: of("exp", -a * a),
    lambda a, b: of("sqrt", 1 + a * a),
    lambda a, b: -a * a * a,
]
WAYS = ["run", "silent", "smooth", "silent", "centralized", "certify"]


def of(function, value):
    """NumPy would take a series for a list."""
    return getattr(value, function)() if isinstance(value, arb_series) else getattr(np, function)(value)


class ODEReport(Report):
    path = "odes"


class Equation:
    """A sum of random terms for each rate. As an LFR, it is linear, and its last noise is Δ."""

    def __init__(self, rng):
        self.size, self.lfr = int(rng.integers(1, 4)), rng.random() < 0.2
        shape = self.size, 3
        self.terms = rng.integers(2 if self.lfr else len(TERMS), size=shape)
        self.reads, self.weights = rng.integers(self.size, size=(*shape, 2)), rng.normal(size=shape).round(2)
        self.weights *= rng.random((self.size, 1)) < 0.85  # A constant has no terms.
        self.gains, self.left, self.right = rng.normal(size=(3, self.size)).round(2)
        self.gains *= rng.choice([0, 1e-3, 0.1, 1])
        self.left *= rng.choice([0.02, 0.3]) if self.lfr else rng.choice([0, 0, 0.2])
        center, radius = rng.uniform(-1, 1, self.size), rng.choice([0, 1e-6, 0.01, 0.3])
        self.initial, self.error = sv.Box(center - radius, center + radius), rng.choice([1e-4, 0.02, 0.3])
        self.times = np.cumsum(rng.choice([0, 1, 8, 32, 64], ROWS)) / rng.choice([128, 512])
        self.yields = rng.normal(size=self.size).round(2) * (not self.lfr and rng.random() < 0.5)
        if rng.random() < 0.25:  # One state decays within a gap.
            self.terms[-1, 0], self.reads[-1, 0], self.weights[-1, 0] = (
                0,
                self.size - 1,
                rng.choice([-8, -40]),
            )

    def rates(self, x, u, v):
        mixed = v[1] * sum(float(c) * own for c, own in zip(self.right, x, strict=True))
        return [
            sum(float(w) * TERMS[t](x[a], x[b]) for t, (a, b), w in zip(*parts, strict=True))
            + float(gain) * (v[0] + u[0])
            + float(left) * mixed
            + float(share) * x[0] * x[-1] / (2 + x[0] + x[0] * x[0])  # one reaction, which all rates share
            for *parts, gain, left, share in zip(
                self.terms, self.reads, self.weights, self.gains, self.left, self.yields, strict=True
            )
        ]

    def model(self):
        sensors = [sv.Sensor(np.eye(self.size)[:1], noise=sv.Box(-self.error, self.error))]
        if not self.lfr:
            return sv.ODEModel(
                self.rates, sensors, states=self.size, noise=sv.Box([-1, -1], [1, 1]), inputs=1
            )
        A, G = np.transpose([self.rates(x, [0], [0, 0]) for x in np.eye(self.size)]), self.gains[:, None]
        error = sv.LFR(self.left[:, None], self.right[None])
        return sv.ContinuousModel(
            A, sensors, noise=sv.Box(-1, 1), noise_gain=G, input_gain=G, uncertainty=error
        )


def followed(rates, x, seconds):
    """Return the state after some seconds. A step's last term is below 1e-19, of a small state's size."""
    while seconds > 0:
        series = [arb_series([own], prec=ORDER) for own in x]
        for _ in range(ORDER):  # Picard's iteration gains a term each time.
            series = [
                (rate + 0 * series[0]).integral() + own for rate, own in zip(rates(series), x, strict=True)
            ]
        terms = [[*own.coeffs(), *[arb(0)] * ORDER][:ORDER] for own in series]
        sizes = np.abs(np.array(terms, float))
        last = (sizes[:, -2:].max(axis=1) / sizes[:, :2].sum(axis=1).clip(1e-60, 1)).max()
        step = min(seconds, arb((1e-19 / (last + 1e-30)) ** (1 / (ORDER - 1))))
        x, seconds = [sum(c * step**k for k, c in enumerate(own)).mid() for own in terms], seconds - step
        if max(abs(own) for own in x) > 30:
            raise OverflowError
    return x


def path(rng, equation, inputs):
    """Return the states of one path from a corner, whose noise jumps between corners."""
    corners = equation.initial.lower, equation.initial.upper
    states, v = (
        [list(map(arb, np.choose(rng.integers(2, size=equation.size), corners)))],
        rng.choice([-1, 1], 2),
    )
    for gap, u in zip(np.diff(equation.times), inputs.tolist(), strict=True):
        x, cuts = states[-1], np.sort(rng.integers(64, size=rng.integers(3))) / 64
        for share in np.diff([0, *cuts, 1]):
            x = followed(lambda z, u=u, v=v: equation.rates(z, u, v.tolist()), x, arb(share * gap))
            v = v * rng.choice([-1, 1], 2) if len(cuts) else v
        states.append(x)
    return np.array(states, float)


def run_ode_trial(seed):
    """Play and check one seed. Without readings, every path must stay inside."""
    start, rng, found, way = (
        time.process_time(),
        np.random.default_rng([24, seed]),
        {},
        WAYS[seed % len(WAYS)],
    )
    while True:
        equation, inputs = Equation(rng), rng.uniform(-1, 1, (ROWS - 1, 1))
        try:
            with ctx.workprec(128):
                paths = np.array(
                    [path(rng, equation, inputs) for _ in range(PATHS if way == "silent" else 1)]
                )
            break
        except OverflowError:
            continue
    readings = paths[0, :, 0] + equation.error * rng.choice([-0.999, 0.999, 0.3, np.nan], ROWS)
    given, counts = (readings * (np.nan if way == "silent" else 1), inputs), Counter(systems=1)
    kind = sv.CentralizedEstimator if way == "centralized" else sv.WindowEstimator
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", sv.SolverWarning)
            estimator = kind(equation.model(), equation.initial)
            if way == "certify":
                run = estimator.run(readings[:2], inputs[:1], times=equation.times[:2], certify=True)
                assert np.array_equal(sv.verify(run.proof).upper, run.upper)
            else:
                run = (estimator.smooth if way == "smooth" else estimator.run)(*given, times=equation.times)
        for k, estimate in enumerate(run):
            found |= dict.fromkeys(escapes(rng, estimate, paths[:, k].T), (k, repr(estimate)))
        counts["steps"] = len(run)
    except sv.UnboundedError:
        counts["overflows"] = 1
    except sv.InconsistentDataError as error:
        found["false InconsistentDataError"] = error.step, error.reason
    except Exception:
        found["crash"] = None, traceback.format_exc(limit=-3)
    counts["seconds"], counts["failed steps"] = time.process_time() - start, len(found)
    return ODEReport(seed, (way, "LFR" if equation.lfr else "rates"), counts, found)
