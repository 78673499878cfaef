"""A function is traced rightly or refused, and `np.where` may branch on the inputs."""

import contextlib
import itertools
import math

import numpy as np
import pytest
from scipy.interpolate import interp1d

import setvalued as sv

WIDE = sv.Sensor([[1]], noise=sv.Box(-99, 99))
RANDOM, CALLS = np.random.default_rng(0), itertools.count()


def model_of(function, **options):
    return sv.NonlinearModel(lambda x, u, v: [function(x[0], *u)], [WIDE], states=1, **options)


def with_fallback(call):
    def function(h):
        with contextlib.suppress(BaseException):
            return call(h)
        return h

    return function


def by_type(h):
    return h + 1 if isinstance(h, float) and h > 5 else h


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda h: h + 1e-9 * RANDOM.random(), "and then .* noise"),
        (lambda h: h + next(CALLS), "and then"),
        (lambda h: np.nan_to_num(np.sqrt(h)), "nan_to_num"),
        (lambda h: np.nan_to_num(np.array([np.log(h)]))[0], "with symbols it computed"),
        (lambda h: (np.stack([h, h]) * np.asmatrix([[1.0, 0], [2, 1]]))[0, 0], "with symbols it computed"),
        (by_type, "with symbols it computed"),
        (with_fallback(lambda h: math.sqrt(h) if h < -1e9 else h), "branches"),
        (with_fallback(math.sqrt), "math.sqrt|plain number"),
        (with_fallback(np.sinh), "sinh"),
        (with_fallback(interp1d([-1e9, 1e9], [0, 1])), "with symbols it computed"),
        (interp1d([0, 1], [0, 1]), "object arrays"),
    ],
)
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_a_function_that_is_not_its_graph_is_refused_with_the_users_line(function, words):
    with pytest.raises(sv.ModelError, match=rf"\(line \d+ of test_comparing.py\).*({words})"):
        model_of(function)
    with pytest.raises(sv.ModelError, match=rf"sensor 'probe'.*test_comparing.py.*({words})"):
        sv.Model(1, [sv.NonlinearSensor(lambda x, u: [function(x[0])], noise_gain=1, name="probe")])


@pytest.mark.parametrize("estimator", [sv.WindowEstimator, sv.CentralizedEstimator])
@pytest.mark.parametrize("initial", [sv.Box(7e8, 8e8), sv.Ellipsoid([7.5e8], [[1e14]])])
def test_an_estimator_compares_them_on_its_initial_set(estimator, initial):
    model = model_of(lambda h: h / 2 if isinstance(h, float) and h > 6e8 else h)
    estimator(model, sv.Box(0, 1))
    with pytest.raises(sv.ModelError, match="with symbols it computed"):
        estimator(model, initial)


def test_a_function_that_has_changed_since_is_refused():
    settings = {"gain": 0.5}
    model = model_of(lambda h: settings["gain"] * h)
    settings["gain"] = 0.5001
    with pytest.raises(sv.ModelError, match="make the model again"):
        sv.WindowEstimator(model, sv.Box(0, 1))


def test_a_graph_may_not_have_a_value_in_the_initial_set_where_its_function_has_none():
    model = model_of(lambda h: h + 0 * np.sqrt(h))
    sv.WindowEstimator(model, sv.Box(0, 1))
    with pytest.raises(sv.ModelError, match="is not defined"):
        sv.WindowEstimator(model, sv.Box(-1, 1))


@pytest.mark.parametrize("kind", [np.uint8, np.uint64, np.int8, np.float32, np.bool_, int])
def test_a_constant_of_any_type_means_its_number(kind):
    def function(h):
        return np.minimum(h, kind(1)) + (kind(1) - h) * 0.5 + np.clip(h, kind(0), kind(1))

    for h in (-3.0, 0.5, 7.0):
        last = sv.WindowEstimator(model_of(function), sv.Box(h, h)).run([np.nan] * 2)[1]
        assert last.contains([function(np.float64(h))]) and last.radius[0] < 1e-12


@pytest.mark.parametrize("options", [{}, {"certify": True}])
@pytest.mark.parametrize("exponent", [2, 3, -1, 0, 1.5])
def test_a_negative_number_has_its_whole_powers(exponent, options):
    initial = sv.Box(-2, -0.5 if exponent < 0 else 1)
    last = sv.WindowEstimator(model_of(np.power, inputs=1), initial).run([np.nan] * 2, [exponent], **options)[
        1
    ]
    with np.errstate(invalid="ignore"):
        values = np.linspace(initial.lower[0], initial.upper[0], 301) ** exponent
    assert last.lower[0] <= np.nanmin(values) and np.nanmax(values) <= last.upper[0]
    if exponent % 2 != 1:  # An odd power is enclosed as |x|**y and its reflection, one by one.
        assert 2 * last.radius[0] <= 1.1 * (np.nanmax(values) - np.nanmin(values)) + 1e-12


def tank(x, u, v, dt):
    """The pump stalls below 30%. The branch that is not taken has a pole, and a narrower domain."""
    flow = np.where((u[0] / 10 > 0.3) & ~(u[1] == 0), np.sqrt(x[0]) / u[1], np.where(dt >= 2, -0.5, 0.25))
    return [x[0] + flow + (u[1] > 1) * 0.1 + v[0]]


@pytest.mark.parametrize("way", ["run", "certify", "smooth", "step", "centralized"])
def test_where_takes_the_branch_that_numpy_does(way):
    gauge = sv.NonlinearSensor(lambda x, u: np.where(u[:1] < 3, x, 2 * x), noise=sv.Box(-0.01, 0.01))
    model = sv.NonlinearModel(tank, [gauge], states=1, inputs=2, noise=sv.Box(-1e-3, 1e-3), time_unit="s")
    inputs = np.array(
        [[3, 1], [0, 0], [3, 2], [4, 0], [4, 2], [3.0000001, 1], [0, 1]]
    )  # 3 / 10 is not over 0.3.
    times, truth = np.array([0, 2, 3, 4, 5, 6, 8]), [np.array([0.1])]
    with np.errstate(all="ignore"):
        for u, dt in zip(inputs, np.diff(times), strict=False):
            truth.append(np.array(tank(truth[-1], u, [0], dt)))
    readings = [gauge.observation(x, u) for x, u in zip(truth, inputs, strict=True)]
    estimator = (sv.CentralizedEstimator if way == "centralized" else sv.WindowEstimator)(model, sv.Box(0, 1))
    if way == "step":
        rows = zip(readings, [None, *inputs], times, inputs, strict=False)
        bounds = [estimator.step(y, last, time=t, input=u) for y, last, t, u in rows]
    else:
        run = estimator.smooth if way == "smooth" else estimator.run
        bounds = run(readings, inputs, times=times, **{"certify": True} if way == "certify" else {})
    assert all(row.contains(x) and row.radius[0] < 0.02 for row, x in zip(bounds, truth, strict=True))
    if way == "certify":
        assert np.array_equal(sv.verify(bounds.proof).upper, bounds.upper)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda h, u: np.where(h + u > 0, h, 0), "state or a noise"),
        (lambda h, u: h if u > 0 else 0, "np.where may branch on the inputs"),
        (lambda h, u: h * ((u > 0) + (u > 1)), "adds two conditions"),
        (lambda h, u: h * ((u > 2e7) * (u > 3e7) + (u > 4e7)), "adds two conditions"),
        (lambda h, u: h * (np.maximum(u > 2e7, u > 3e7) + np.True_), "adds two conditions"),
        (lambda h, u: h * (np.where(u > 2e7, True, False) + (u > 3e7)), "adds two conditions"),
        (lambda h, u: h * np.exp(u > 2e7), "exp of a condition"),
        (lambda h, u: np.where((u > 2e7) & 2, h, 0), "on a number"),
    ],
)
def test_other_branches_are_refused(function, words):
    with pytest.raises(sv.ModelError, match=words):
        model_of(function, inputs=1)


@pytest.mark.parametrize(
    "gain",
    [
        lambda u: np.sum(u > 1),
        lambda u: np.cumsum(u > 1)[1],
        lambda u: sum([u[0] > 1, u[1] > 1]),
        lambda u: 1 * (u[0] > 1) + 1 * (u[1] > 1),
        lambda u: np.where(np.any(u > 1), 2, 3) + np.all(u > 1),
        lambda u: np.where(np.isclose(u[0], 2), 2, 3) + np.minimum(u[1] > 1, 0.5),
        lambda u: np.logical_and(u[0], u[1]) * 2 + ((u[0] > 1) ^ (u[1] > 1)),
    ],
)
def test_conditions_count_as_they_do_in_numpy(gain):
    model = sv.NonlinearModel(lambda x, u, v: [gain(u) + 0 * x[0]], [WIDE], states=1, inputs=2)
    inputs = np.array(list(itertools.product([0, 2, 2 + 1e-9, 3], repeat=2)))
    bounds = sv.WindowEstimator(model, sv.Box(0, 1)).run([np.nan] * 17, inputs)
    for side in (bounds.lower, bounds.upper):
        assert side[1:, 0] == pytest.approx([gain(u) for u in inputs], abs=1e-9)


@pytest.mark.parametrize(
    ("function", "initial"),
    [
        (lambda h: np.sin(2 ** np.hypot(h, 50)) ** -2, sv.Box(0, 1)),
        (lambda h: np.tan((h / 3) ** 40), sv.Box(50, 60)),
        (lambda h: np.arctan2((h / h - 1) ** 4, (h / h - 1) ** 4), sv.Box(1, 9)),
        (lambda h: np.arctan2(0 * h, h), sv.Box(-2, -1)),
        (lambda h: h + 0 * np.log(h) + 0 / h, sv.Box(0, 1)),
        (lambda h: 1 ** np.log(h), sv.Box(1, 2)),
    ],
)
def test_neither_rounding_nor_a_mere_pole_gets_a_function_refused(function, initial):
    estimator = sv.WindowEstimator(model_of(lambda h: np.arctan(function(h))), initial)
    last = estimator.run([np.nan] * 2)[1]
    points = np.linspace(initial.lower[0], initial.upper[0], 50)[1:]
    assert all(last.contains([value]) for value in np.arctan(function(points)))
