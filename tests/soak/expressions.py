"""Random expressions over boxes that reach zero, poles, branch cuts and overflow, and textbook kinetics.

Plain NumPy moves a cloud of trajectories. One is the truth, and those that fit its readings must be held too.
"""

import time
import traceback
import warnings
from collections import Counter

import numpy as np

import setvalued as sv
from tests.soak.nonlinear import escapes
from tests.soak.trial import Report

CLOUD = 300
#: Some expressions are no model. These are the reasons that may be given.
FAIR_REFUSALS = ("divides by zero", "Give finite constants", "multiplied by zero", "past the limit of 1000")
UNARY = {
    **{
        name: getattr(np, name)
        for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "tanh", "arctan", "abs")
    },
    **{f"**{p}": lambda a, p=p: a**p for p in (2, 3, 4, -1, -2, -3, 0.3, 1.5, -0.5, 40)},
    "-": np.negative,
    "logistic": lambda a: 1 / (1 + np.exp(a)),
    "clip": lambda a: np.clip(a, 0, 1),
    "interp": lambda a: np.interp(a, [-1, 0, 0.2, 30], [1, 0, 0, -4]),
    "2**": lambda a: 2**a,
}
BINARY = {
    **{name: getattr(np, name) for name in ("add", "subtract", "multiply", "divide", "power", "hypot")},
    **{name: getattr(np, name) for name in ("minimum", "maximum", "arctan2")},
    "+": lambda a, b: a + b,
    "*": lambda a, b: a * b,
    "/": lambda a, b: a / b,
    "share": lambda a, b: 3 * a / (a + b),
    "cube": lambda a, b: -a * b * a * a,
}
#: So many of the first operands are factors of the result.
FACTORS = {"multiply": 2, "*": 2, "cube": 2, "divide": 1, "/": 1, "share": 1}
SQUASHES = [np.tanh, np.arctan, lambda a: 1 / (1 + a**2), lambda a: np.clip(a, -5, 5), np.positive]
CONSTANTS = [0.0, 1.0, 1.0, 2.0, -1.0, 0.5, -0.3, 3.0, 50.0, -8.7, 1e-3, 1e4]


class ExpressionReport(Report):
    path = "expressions"


class Expression:
    """A list of operations, each on variables, constants and earlier results."""

    def __init__(self, rng, variables):
        self.constants, self.steps = rng.choice(CONSTANTS, 2).tolist(), []
        varying, zeros = list(range(2, 2 + variables)), {k for k in range(2) if self.constants[k] == 0}
        for place in range(2 + variables, 2 + variables + int(rng.integers(1, 7))):
            operands = [varying[-1] if self.steps and rng.random() < 0.7 else int(rng.choice(varying))]
            if binary := rng.random() < 0.5:
                operands.insert(rng.integers(2), int(rng.integers(place)))
            name = str(rng.choice(list(BINARY if binary else UNARY)))
            self.steps.append((name, *operands))
            # A product with zero is a constant, and a function of constants alone tests nothing.
            if zeros.intersection(operands[: FACTORS.get(name, 0)]):
                zeros.add(place)
            elif name != "power" or operands[1] not in zeros:
                varying.append(place)

    @np.errstate(all="ignore")
    def __call__(self, *variables):
        """On a cloud, the result is NaN wherever some step has no real value. Overflow is no such step."""
        values = [*self.constants, *variables]
        for name, *places in self.steps:
            operands = [values[k] for k in places]
            values.append((UNARY | BINARY)[name](*operands))
            if np.ndim(values[-1]):
                undefined = np.isnan(sum(map(np.abs, operands))) | at_pole(name, operands[0], operands[-1])
                values[-1] = np.where(undefined, np.nan, values[-1])
        return values[-1]

    def __repr__(self):
        return f"{self.constants}{self.steps}"


def at_pole(name, a, b):
    if name in ("divide", "/", "share"):
        return (a + b if name == "share" else b) == 0
    if name == "power":
        return ((a == 0) & (b < 0)) | ((a < 0) & ~(np.abs(b) < 2**53)) | (a == -np.inf)
    return ((a == 0) & (name == "log" or name.startswith("**-"))) | ((a == -np.inf) & ("." in name))


def some_side(rng):
    size, other = (
        rng.choice([1, 1, 3, 10, 50, 800, 1e6, 1e-6, 1e100], p=np.array([4, 4, 4, 4, 3, 2, 1, 1, 1]) / 24),
        rng.random(),
    )
    sides = [
        (0, 1),
        (0, 1),
        (-1, 0),
        (-1, 1),
        (-other, 1),
        (-1, other),
        (other, 1),
        (other, other),
        (1, 1 + 1e-9),
    ]
    return size * np.array(sides[rng.integers(len(sides))], float)


class RandomExpressions:
    """Each next state and the reading is a random expression."""

    rows = 3

    def __init__(self, rng):
        n = int(rng.choice([1, 1, 2, 2, 3]))
        self.start = np.array([some_side(rng) for _ in range(n)]).T
        self.noise, self.error = np.full(n, rng.choice([0, 1e-6, 0.01, 1])), rng.choice([1e-6, 0.01, 1])
        self.entangled = int(rng.random() < 0.2)
        self.motions = [Expression(rng, n + self.entangled) for _ in range(n)]
        self.squashes = [SQUASHES[k] for k in rng.integers(len(SQUASHES), size=n)]
        self.reading, self.expressions = Expression(rng, n), n + 1
        self.traits = {str(part) for part in (*self.motions, self.reading, self.start.T.tolist())}

    def move(self, x, u, v):
        parts = zip(self.squashes, self.motions, v, strict=True)
        return [squash(motion(*x, *[w] * self.entangled)) + w for squash, motion, w in parts]

    def observe(self, x, u):
        return [self.reading(*x)]


def euler(rate, x, h):
    return x + h * rate(x)


def midpoint(rate, x, h):
    return x + h * rate(x + h / 2 * rate(x))


def runge_kutta(rate, x, h):
    a = rate(x)
    b = rate(x + h / 2 * a)
    c = rate(x + h / 2 * b)
    return x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c))


#: The rate of a level c under the constants a and b, and a wide prior on all three.
KINETICS = {
    "Michaelis-Menten": (lambda c, a, b: 0.3 - a * c / (b + c), [(0.5, 3), (0.5, 3), (0.1, 2)]),
    "Monod from zero": (lambda c, a, b: a * c / (b + c) - 0.5 * c, [(0, 2), (0, 2), (0, 2)]),
    "Hill": (lambda c, a, b: a / (1 + (b / c) ** 2) - 0.5 * c, [(0, 10), (0.5, 3), (0.5, 4)]),
    "Hill, any order": (lambda c, a, b: c**a / (b**a + c**a) - 0.3 * c, [(0, 5), (1, 4), (0.5, 4)]),
    "Haldane": (lambda c, a, b: 0.2 - c / (a + c + c * c / b), [(0, 8), (0.2, 2), (0.5, 20)]),
    "Arrhenius": (lambda c, a, b: 0.1 - np.exp(a - b / (1 + c)) * c, [(0, 2), (-2, 0.5), (0, 30)]),
    "Gompertz": (lambda c, a, b: a * c * np.log(b / c), [(0, 3), (0.05, 1), (1, 10)]),
    "switch": (lambda c, a, b: 1 / (1 + np.exp(a * (c - b))) - 0.1 * c, [(0, 40), (1, 80), (5, 25)]),
    "Torricelli": (lambda c, a, b: b - a * np.sqrt(c), [(0, 4), (0.05, 1), (0.1, 1)]),
}
STEPPERS = {stepper.__name__: stepper for stepper in (euler, midpoint, runge_kutta)}


class Kinetics:
    """A measured level, and two unknown constants."""

    rows, expressions = 12, 0

    def __init__(self, rng, law=None, stepper=None):
        law, stepper = law or str(rng.choice(list(KINETICS))), stepper or str(rng.choice(list(STEPPERS)))
        (self.rate, prior), self.stepper, self.traits = KINETICS[law], STEPPERS[stepper], {law, stepper}
        self.start, self.step = np.array(prior, float).T, rng.choice([0.02, 0.1, 0.3])
        self.noise, self.error = np.array([rng.choice([0, 1e-3, 0.02])]), rng.choice([0.01, 0.05, 0.5])

    def move(self, x, u, v):
        return [self.stepper(lambda c: self.rate(c, x[1], x[2]), x[0], self.step) + v[0], x[1], x[2]]

    def observe(self, x, u):
        return [x[0]]


def draw(rng, low, high):
    """Return a cloud in a box: on its sides, at and near zero, at whole numbers, and anywhere."""
    low, high, shape = low[:, None], high[:, None], (len(low), CLOUD)
    inside, near = rng.uniform(low, high, shape), rng.choice([-1, 1], shape) * 10 ** rng.uniform(-9, 1, shape)
    kinds = rng.choice(6, shape, p=[0.4, 0.15, 0.15, 0.05, 0.15, 0.1])
    return np.clip(np.choose(kinds, [inside, low, high, 0 * inside + 0.0, near, inside.round()]), low, high)


def play(rng, system):
    """Return the readings, and each row's cloud with a mark on those that fit so far. None if none lasts."""
    clouds = [draw(rng, *system.start)]
    with np.errstate(all="ignore"):
        for _ in range(system.rows - 1):
            clouds.append(np.array(system.move(clouds[-1], (), draw(rng, -system.noise, system.noise))))
        values = np.array([system.observe(x, ())[0] for x in clouds])
        heard, sane = rng.random(system.rows) < 0.7, (np.abs(clouds) < 1e130).all(axis=1)
        alive = np.logical_and.accumulate(sane & (~heard[:, None] | (np.abs(values) < 1e130)))
        if not alive[-1].any():
            return None
        truth = rng.choice(np.flatnonzero(alive[-1]))
        errors = system.error * rng.choice([-0.999, 0.999, 0, 0.5], system.rows)
        readings = np.where(heard, values[:, truth] + errors, np.nan)
        misfit = np.abs(readings[:, None] - values) > system.error
    misfit[:, truth] = False
    return readings, clouds, alive & ~np.logical_or.accumulate(misfit)


def model_of(system):
    sensor = sv.NonlinearSensor(system.observe, noise=sv.Box(-system.error, system.error))
    noise, n = sv.Box(-system.noise, system.noise), system.start.shape[1]
    return sv.NonlinearModel(system.move, [sensor], states=n, noise=noise)


WAYS = ["run", "run", "smooth", "predict", "centralized", "certify"]


def estimates_of(way, model, initial, readings):
    """Return the estimates of each run to judge, and for each row the last row whose reading it has used."""
    rows = np.arange(len(readings))
    if way == "centralized":
        return [sv.CentralizedEstimator(model, initial, solver="newton").run(readings)], rows
    estimator = sv.WindowEstimator(model, initial)
    if way == "smooth":
        return [estimator.smooth(readings)], np.full_like(rows, rows[-1])
    if way == "predict":
        return [[estimator.step(readings[0]), *estimator.predict(len(rows) - 1)]], rows
    runs = [estimator.run(readings)]
    if way == "certify":
        runs.append(estimator.run(readings[:3], certify=True))
        assert np.array_equal(sv.verify(runs[1].proof).upper, runs[1].upper)
    return runs, rows


def run_expression_trial(seed, family=RandomExpressions, way=None, **choices):
    """Play and check one seed."""
    start, rng, found, played = time.process_time(), np.random.default_rng([21, seed]), {}, None
    while played is None:
        system = family(rng, **choices)
        played = play(rng, system)
    (readings, clouds, fits), counts = played, Counter(systems=1, expressions=system.expressions)
    way = way or WAYS[seed % (len(WAYS) if seed % 60 < 6 else len(WAYS) - 1)]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", sv.SolverWarning)
            runs, used = estimates_of(way, model_of(system), sv.Box(*system.start), readings)
            for run in runs:
                for k, estimate in enumerate(run):
                    found |= dict.fromkeys(
                        escapes(rng, estimate, clouds[k][:, fits[used[k]]]), (k, repr(estimate))
                    )
        counts["steps"] = system.rows
    except sv.UnboundedError:
        counts["overflows"] = 1
    except sv.InconsistentDataError as error:
        found["false InconsistentDataError"] = error.step, error.reason
    except Exception as error:
        if isinstance(error, sv.ModelError) and any(words in str(error) for words in FAIR_REFUSALS):
            counts["refused"] = 1
        else:
            found["crash"] = None, traceback.format_exc(limit=-3)
    counts["seconds"], counts["failed steps"] = time.process_time() - start, len(found)
    return ExpressionReport(seed, (way, *sorted(system.traits)), counts, found)
