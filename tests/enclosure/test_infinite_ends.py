"""Every interval operation, on every pairing of finite, zero, huge and infinite ends, against plain NumPy."""

import math
from itertools import combinations_with_replacement, product

import numpy as np
import pytest

import setvalued as sv
from setvalued.enclosure import graphs as layout
from setvalued.enclosure.graphs import HIGH, LOW
from setvalued.enclosure.linearization import enclose
from setvalued.numerics import intervals
from tests.enclosure.test_enclosures import OPERATIONS, packed_stage

SIZES = [1e-310, 0.7, 2.0, 1e200, 1.7e308, math.inf]
ENDS = [*(-size for size in reversed(SIZES)), 0.0, *SIZES]
SIDES = [(a, b) for a, b in combinations_with_replacement(ENDS, 2) if a < math.inf and b > -math.inf]
#: Every pair of those numbers.
A, B = np.meshgrid(ENDS, ENDS, indexing="ij")
FUNCTIONS = {name: pair[0] for name, pair in OPERATIONS.items()} | {"share": lambda a, b: a / (a + b)}
BINARY = {
    "add",
    "subtract",
    "multiply",
    "divide",
    "any power",
    "arctan2",
    "hypot",
    "minimum",
    "maximum",
    "share",
}


@pytest.mark.parametrize("name", sorted(set(FUNCTIONS) - {"norm", "nested"}))
def test_no_value_is_lost_going_forward_or_back(name):
    packed, work = packed_stage(FUNCTIONS[name])
    stage, rng = packed.numbers, np.random.default_rng(0)
    at = layout.output_at(stage, 0)
    with np.errstate(all="ignore"):
        values = FUNCTIONS[name](A, B)
        pole = {"divide": B == 0, "share": (A + B == 0) | np.isinf(A + B)}.get(
            name, (A == 0) & np.isinf(values)
        )
    defined = ~(np.isnan(values) | pole | np.isinf(A) | np.isinf(B))
    for first, second in product(SIDES, SIDES if name in BINARY else [(0.0, 0.0)]):
        box = np.array([first, second]).T.copy()
        inside = defined & (first[0] <= A) & (first[1] >= A) & (second[0] <= B) & (second[1] >= B)
        if not inside.any():
            continue
        held = values[inside]
        assert enclose(stage, box, box, False, work, None), box
        low, high = work[int(stage[at + layout.NODE]), [LOW, HIGH]]
        assert low <= held.min() and held.max() <= high, box
        if math.isfinite(held[k := rng.integers(len(held))]):
            stage[at + layout.VALUE] = held[k]
            assert enclose(stage, box, box, True, work, None), (box, held[k])
            point = A[inside][k], B[inside][k]
            assert (work[:2, LOW] <= point).all() and (work[:2, HIGH] >= point).all(), (box, point)


@pytest.mark.parametrize("operation", [intervals.add, intervals.multiply, intervals.factor])
def test_an_end_that_is_not_a_number_is_no_bound(operation):
    count = 6 if operation is intervals.factor else 4
    for sides in product([(-2.0, 3.0), (0.0, 1.0), (-5.0, -4.0)], repeat=count // 2):
        for k in range(count):
            given, unbounded = np.ravel(sides).tolist(), np.ravel(sides).tolist()
            given[k], unbounded[k] = math.nan, math.inf if k % 2 else -math.inf
            assert operation(*given) == operation(*unbounded)


def next_bounds(function, lower, upper, estimator=sv.WindowEstimator, **options):
    model = sv.NonlinearModel(lambda x, u, v: [function(*x), *x[1:]], [], states=len(lower))
    last = estimator(model, sv.Box(lower, upper)).run(np.empty((2, 0)), **options)[1]
    return last.lower[0], last.upper[0]


@pytest.mark.parametrize("options", [{}, {"certify": True}, {"estimator": sv.CentralizedEstimator}])
@pytest.mark.parametrize(
    ("function", "lower", "upper", "exact"),
    [
        (lambda c: 1 / (1 + (2 / c) ** 2), [0], [10], (0, 25 / 26)),
        (lambda c: 1 / (1 + 2 / (3 * c)), [0], [1], (0, 0.6)),
        (lambda t: 1 / (1 + np.exp(50 * (t - 20))), [10], [40], (0, 1)),
        (lambda c, k: 2 * c / (k + c), [0, 0], [1, 2], (0, 2)),
        (lambda c, k: c * c / (k * k + c * c), [-1, -1], [1, 1], (0, 1)),
        (lambda x: np.exp(x) / (1 + np.exp(x)), [-900], [900], (0, 1)),
        (lambda x: np.exp(-0.5 * x * x), [-40], [40], (0, 1)),
        (lambda x, y: -x * y * x, [-1, 1], [2, 3], (-12, 0)),
        (lambda x, y: x**y, [-2, 2], [1, 2], (0, 4)),
        (lambda x, y: x**y, [-2, 2.2], [1, 2.8], (0, 1)),
    ],
)
def test_a_bounded_function_gets_its_range(function, lower, upper, exact, options):
    low, high = next_bounds(function, lower, upper, **options)
    assert low <= exact[0] and exact[1] <= high
    assert high - low <= 1.1 * (exact[1] - exact[0])


@pytest.mark.parametrize("options", [{}, {"certify": True}, {"estimator": sv.CentralizedEstimator}])
def test_a_pole_of_the_enclosure_alone_is_split_away(options):
    def function(x, y):
        return 1 / (x**2 - 2 * x * y + y**2 + 1)

    low, high = next_bounds(function, [-3, -3], [3, 3], **options)
    assert low <= 1 / 37 and high >= 1
    with pytest.raises(sv.UnboundedError, match="pole"):
        next_bounds(lambda x, y: 1 / (x - y), [-3, -3], [3, 3], **options)


def test_a_pole_that_earlier_readings_rule_out_is_no_pole():
    gap = sv.Sensor([[1, -1, 0]], noise=sv.Box(-0.5, 0.5))
    model = sv.NonlinearModel(lambda x, u, v: [x[0], x[1], 1 / (x[0] - x[1])], [gap], states=3)
    turned = sv.NonlinearModel(
        lambda x, u, v: [x[0] + u[0] * x[1], x[1], 1 / (x[0] - (1 - u[0]) * x[1])], [], states=3, inputs=1
    )
    last = sv.WindowEstimator(model, sv.Box([-9, -9, 0], [9, 9, 0])).run([1.5, np.nan])[1]
    assert last.lower[2] <= 0.5 and last.upper[2] >= 1
    last = sv.WindowEstimator(turned, sv.Box([1, -9, 0], [2, 9, 0])).run(np.empty((3, 0)), [[1], [0]])[2]
    assert last.lower[2] <= 0.5 and last.upper[2] >= 1


def test_signal_strengths_blame_only_the_beacon_that_is_off():
    def beacon(name, east, north):
        def strength(x, u):
            return [-40 - 8.7 * np.log(np.hypot(x[0] - east, x[1] - north))]

        return sv.NonlinearSensor(strength, noise=sv.Box(-1, 1), name=name)

    model = sv.Model(np.eye(2), [beacon("a", 0, 0), beacon("b", 15, 0), beacon("c", 0, 15)])
    for truth in np.random.default_rng(0).uniform(-8, 8, (5, 2)):
        row = np.ravel([sensor.observation(truth, None) for sensor in model.sensors]) + np.array([0, 4, 0])
        estimate = sv.WindowEstimator(model, sv.Box([-10, -10], [10, 10]), max_faulty=1).step(row)
        assert estimate.contains(truth) and set(estimate.faulty) <= {"b"}
