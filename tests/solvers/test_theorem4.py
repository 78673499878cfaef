"""The printed theorem against closed forms and sampled states. The kernels are tested against it in turn."""

import subprocess
import sys

import numpy as np
import pytest

import setvalued as sv
from tests import reference
from tests.systems import LFR_KINDS, random_system, varying_system

DISC = sv.Ellipsoid([0, 0], np.eye(2))


def solved(*arguments, **keywords):
    problem = sv.theorem4(*arguments, **keywords)
    assert problem.status is None
    value = problem.solve(solver="CLARABEL")
    return value, problem.var_dict["center"].value, problem.var_dict["P"].value


def assert_interval(lower, upper, *arguments, **keywords):
    value, center, _ = solved(*arguments, **keywords)
    assert value == pytest.approx((upper - lower) ** 2 / 4, rel=1e-5, abs=1e-7)
    assert center[0] == pytest.approx((lower + upper) / 2, abs=1e-3)


def around_both(first, second):
    """Return the narrowest interval that a weighted sum of two intervals' quadratic bounds gives."""
    (c, a), (d, b) = (((low + high) / 2, (high - low) / 2) for low, high in (first, second))
    share = np.clip((1 - (a**2 - b**2) / (c - d) ** 2) / 2, 0, 1)
    radius = np.sqrt(share * a**2 + (1 - share) * b**2 - share * (1 - share) * (c - d) ** 2)
    return share * c + (1 - share) * d + radius * np.array([-1, 1])


@pytest.mark.parametrize("number", range(9))
def test_the_reference_steps(number):
    case = reference.load("single_steps.json")[number]
    value, _, P = solved(*reference.single_step(case), weights=case["weights"])
    assert value == pytest.approx(case["objective"], rel=1e-4)
    assert value == pytest.approx(np.dot(case["weights"], P.diagonal()))


@pytest.mark.parametrize("measurement", [None, [np.nan]])
def test_a_prediction_is_the_least_trace_sum_of_ellipsoids(measurement):
    F, A, weights = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0], [2, 1]]), np.array([2, 0.5])
    model = sv.Model(F, [sv.Sensor([1, 0], noise_gain=1)], noise_gain=A)
    value, center, _ = solved(model, sv.Ellipsoid([1, 2], np.eye(2)), measurement, weights=weights)
    assert value == pytest.approx(sum(np.sqrt(weights @ (M**2).sum(axis=1)) for M in (F, A)) ** 2, rel=1e-6)
    np.testing.assert_allclose(center, [3, 2], atol=1e-4)


def test_inputs_off_center_boxes_and_the_step_of_each_matrix():
    sensor = sv.Sensor(lambda k: k, noise=lambda k: sv.Box(0, k))
    model = sv.Model(lambda k: k, [sensor], noise=sv.Box(0, 2), input_gain=lambda k: 10 * k)
    # Step 2's motion gives 2·[1, 2] + [0, 2] + 20·0.5 = [12, 16], and step 3's sensor (y − [0, 3]) / 3.
    assert_interval(12, 16, model, sv.Box(1, 2), None, last_input=0.5, step=3)
    assert_interval(*around_both([12, 16], [15.5, 16.5]), model, sv.Box(1, 2), 49.5, last_input=0.5, step=3)


def test_step_0_has_no_motion():
    model = sv.Model(5, [sv.Sensor(1, noise_gain=1)], noise_gain=9, input_gain=1, uncertainty=sv.LFR(1, 1))
    assert_interval(*around_both([-1, 1], [0.5, 2.5]), model, sv.Ellipsoid(0, 1), 1.5, step=0)


@pytest.mark.parametrize("sensors", [[[1, 0]], [[1, 0], [0.3, 0]]])
def test_an_exact_sensor_cuts_a_chord(sensors):
    model = sv.Model(np.eye(2), [sv.Sensor(H) for H in sensors])
    _, center, P = solved(model, DISC, np.dot(sensors, [0.6, 0]))
    np.testing.assert_allclose([*center, *P.flat], [0.6, 0, 0, 0, 0, 0.64], atol=1e-4)


def test_flat_priors():
    model = sv.Model(np.eye(2), [sv.Sensor([[3, -1], [1, 0]], noise=sv.Box([0, -0.1], [0, 0.1]))])
    line = sv.Ellipsoid([0, 0], np.outer([0.7, 2.1], [0.7, 2.1]))
    assert solved(model, line, [0, np.nan])[0] == pytest.approx(0.49 * 5, rel=1e-6)
    assert solved(model, line, [0, 0.2])[0] == pytest.approx(0.01 * 5, rel=1e-5)
    assert_interval(6, 6, sv.Model(2, [sv.Sensor(1)]), sv.Ellipsoid(3, 0), 6)
    with pytest.raises(sv.InconsistentDataError, match="exact readings"):
        sv.theorem4(model, line, [1e-6, 0.2])


@pytest.mark.parametrize("limits", [sv.Box(0.5, 9), sv.Box(0.5, np.inf), sv.Ellipsoid(1.5, 1)])
def test_state_bounds(limits):
    model = sv.Model(1, [], noise_gain=1, state_bounds=limits)
    far = min(limits.upper[0], 1e6)
    assert_interval(*around_both([-2, 2], [0.5, far]), model, sv.Ellipsoid(0, 1), None)


def test_feedthrough():
    # δ / (1 − δ/2) runs from −2/3 to 2.
    model = sv.Model(1, [], uncertainty=sv.LFR(1, 1, feedthrough=0.5))
    assert_interval(1, 9, model, sv.Ellipsoid(3, 0), None)


def test_a_repeated_scalar_cancels_where_two_scalars_do_not():
    def model(blocks):
        return sv.Model(1, [], uncertainty=sv.LFR([[1, -0.5]], [[1], [1]], blocks=blocks))

    assert_interval(-0.5, 2.5, model([sv.ScalarBlock()] * 2), sv.Ellipsoid(1, 0), None)
    assert solved(model([sv.ScalarBlock(2)]), sv.Ellipsoid(1, 0), None)[0] == pytest.approx(0.25, rel=1e-3)


@pytest.mark.parametrize("lfr", LFR_KINDS)
def test_the_ellipsoid_holds_simulated_states(lfr):
    model, prior = random_system(LFR_KINDS.index(lfr), lfr, states=2, sensors=2)
    for seed in range(3):
        states, rows = sv.simulate(model, prior, 2, noise="boundary", seed=seed)
        _, center, P = solved(model, prior, rows[1])
        assert sv.Ellipsoid(center, 1.0001 * P + 1e-7 * np.eye(2)).contains(states[1])


def test_the_estimator_takes_the_same_steps():
    model, initial, inputs = varying_system()
    rows = sv.simulate(model, initial, 5, inputs=inputs[:5]).measurements
    rows[1, 1] = rows[2, 0] = rows[3] = np.nan
    prior = initial
    for k, estimate in enumerate(sv.CentralizedEstimator(model, initial).run(rows, inputs[:5])):
        value, _, _ = solved(model, prior, rows[k], last_input=inputs[k - 1] if k else None, step=k)
        (prior,) = estimate.sets
        assert value == pytest.approx(prior.shape_matrix.trace() / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"model": sv.ContinuousModel(0, [])}, "ContinuousModel"),
        ({"prior": DISC}, "prior"),
        ({"measurement": [1, 2]}, "measurement has length 2"),
        ({"measurement": np.inf}, "infinity"),
        ({"weights": [-1]}, "weights"),
        ({"last_input": None}, "last_input is needed"),
        ({"step": -1}, "step"),
    ],
)
def test_errors_name_the_argument(change, cause):
    model = sv.Model(1, [sv.Sensor(1, noise_gain=1)], input_gain=1)
    with pytest.raises(sv.ModelError, match=cause):
        sv.theorem4(**{"model": model, "prior": sv.Box(0, 1), "measurement": 0, "last_input": 0} | change)


def test_it_shares_nothing_with_the_kernels():
    code = "import sys, setvalued; setvalued.theorem4; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert [name for name in loaded if name.startswith("setvalued.solvers.")] == [
        "setvalued.solvers.theorem4"
    ]
