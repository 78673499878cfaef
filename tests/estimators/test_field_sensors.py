"""A sensor's input gain and its delay, against plain models of rearranged data."""

import json
import pickle

import numpy as np
import pytest

import setvalued as sv
from setvalued.models.model import replaced
from tests.estimators.kinds import assert_encloses, assert_holds, assert_same
from tests.everyday import held, within
from tests.oracles import exact_hull

F, G = held([[0, 1], [0, 0]], [0, 1], 0.1)
START, STEPS = within(5, 5), 40
INPUTS = np.sin(np.arange(STEPS) / 3)[:, None] * 4
ESTIMATORS = {
    "auto": sv.WindowEstimator,
    "window of 2": lambda *given: sv.WindowEstimator(*given, window=2),
    "centralized": sv.CentralizedEstimator,
}


def cart(*sensors, kind="linear"):
    if kind == "nonlinear":
        return sv.NonlinearModel(
            lambda x, u, v: F @ x + G @ (u + v), sensors, states=2, noise=within(1), inputs=1
        )
    return sv.Model(F, sensors, noise=within(1), noise_gain=G, input_gain=G)


def position(**keywords):
    return sv.Sensor([1, 0], **{"noise": within(0.5)} | keywords)


def speed(**keywords):
    return sv.Sensor([0, 1], noise=within(0.8), **keywords)


def stepped(estimator, rows):
    """Yield the estimates of `step`, from an estimator that is saved and resumed before each."""
    for k, row in enumerate(rows):
        estimator = type(estimator).from_json(estimator.to_json(), estimator.model)
        yield estimator.step(row, INPUTS[k - 1], input=INPUTS[k])


@pytest.mark.parametrize("make", [*ESTIMATORS.values(), sv.DistributedEstimator])
@pytest.mark.parametrize("gain", [-3, lambda k: [[k % 3]]], ids=["constant", "varying"])
def test_an_input_gain_equals_taking_the_term_off_the_readings(make, gain):
    model = cart(position(input_gain=gain), speed())
    states, rows = sv.simulate(model, [0, 0], STEPS, inputs=INPUTS)
    bare = rows - np.outer((np.arange(STEPS) % 3 if callable(gain) else gain) * INPUTS[:, 0], [1, 0])
    assert np.abs(bare - states).max() <= 0.8
    trajectory = make(model, START).run(rows, INPUTS)
    assert_same(trajectory, make(cart(position(), speed()), START).run(bare, INPUTS), 2e-3)
    for expected, estimate in zip(trajectory, stepped(make(model, START), rows[:8]), strict=False):
        assert_same(estimate, expected)


def test_only_a_sensor_may_feel_the_input():
    model = sv.Model(1, [sv.Sensor(1, noise=within(0.25), input_gain=[[2, -1]])])
    estimator = sv.WindowEstimator(model, within(9))
    estimator.step(5, input=[2, 1])
    last = estimator.step(2.25, input=[1, 2])
    assert (last.lower[0], last.upper[0]) == pytest.approx((2, 2.25))
    assert_same(estimator.run([5, 2.25], [[2, 1], [1, 2]])[-1], last)
    with pytest.raises(sv.ModelError, match="input=u"):
        estimator.step(2)
    with pytest.raises(sv.ModelError, match="one finite row for each row"):
        estimator.run([5, 2.25], [[2, 1]])
    with pytest.raises(sv.ModelError, match="a column for each"):
        cart(position(input_gain=[[1, 1]]))


def test_a_large_direct_term_is_rounded_outward():
    model = sv.Model(1, [sv.Sensor(1, input_gain=0.1)], noise=within(9))
    estimate = sv.WindowEstimator(model, within(9)).step(1e14 + 1, input=1e15)
    assert estimate.lower < 1 - 0.005551115123125783 < estimate.upper < 1.2  # The float 0.1 is not a tenth.


def test_a_node_takes_its_own_input():
    model = cart(position(input_gain=2, name="a"), speed(name="b"))
    estimate = sv.LocalNode(model, START, "a", bound="box").step(7, input=3)
    assert (estimate.sets[0].lower[0], estimate.sets[0].upper[0]) == pytest.approx((0.5, 1.5), abs=1e-4)


@pytest.mark.parametrize("window", ["auto", 2])
def test_an_input_gain_has_a_proof(window):
    model = cart(position(input_gain=-3), speed())
    rows = sv.simulate(model, [0, 0], 6, inputs=INPUTS[:6]).measurements
    proof = sv.WindowEstimator(model, START, window=window).run(rows, INPUTS[:6], certify=True).proof
    sv.verify(proof)
    forged = json.loads(proof.to_json())
    forged["model"]["sensors"][0]["input_gain"] = [[-2.5]]
    with pytest.raises(sv.ProofError):
        sv.verify(forged)


def arrived(rows, last, delays):
    """Return the rows up to `last`, with what has arrived by then in the row that it is about."""
    moved = np.full((last + 1, len(delays)), np.nan)
    for column, delay in enumerate(delays):
        for k in range(delay, last + 1):
            moved[k - delay, column] = rows[k, column]
    return moved


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
@pytest.mark.parametrize("delays", [(3, 0), (1, 18)])
def test_late_readings_give_the_hull_of_what_has_arrived(kind, delays):
    model, plain = (
        cart(position(delay=delays[0]), speed(delay=delays[1]), kind=kind),
        cart(position(), speed()),
    )
    states, rows = sv.simulate(model, [0, 0], STEPS, inputs=INPUTS)
    rows = np.nan_to_num(rows, nan=1e6)  # These are of states before the log.
    estimator = sv.WindowEstimator(model, START)
    trajectory, smoothed = estimator.run(rows, INPUTS), estimator.smooth(rows, INPUTS)
    assert_holds(trajectory, states)
    assert_holds(smoothed, states)
    for k in (0, 2, 3, 20, 39):
        lower, upper = exact_hull(plain, START, arrived(rows, k, delays), INPUTS, steps=[k])
        assert_encloses(trajectory[k : k + 1], lower, upper)
        assert (2 * trajectory.radius[k] / (upper - lower)).max() < 1.05
    lower, upper = exact_hull(plain, START, arrived(rows, 39, delays), INPUTS, steps=[20], smooth=True)
    assert_encloses(smoothed[20:21], lower, upper)
    assert (2 * smoothed.radius[20] / (upper - lower)).max() < 1.05
    assert (trajectory.lower <= smoothed.lower).all() and (smoothed.upper <= trajectory.upper).all()
    assert pickle.loads(pickle.dumps(smoothed[5])).sets == smoothed[5].sets


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_late_reading_has_the_bound_of_its_own_row_and_the_input_of_its_state(name):
    bounds = [within(0.01 if k % 2 else 2) for k in range(10)]
    model = cart(position(delay=3, input_gain=5, noise=bounds.__getitem__), speed())
    states, rows = sv.simulate(model, [0, 0], 10, inputs=INPUTS[:10], noise="boundary")
    assert np.abs(rows[3:, 0] - states[:7, 0] - 5 * INPUTS[:7, 0]) == pytest.approx([0.01, 2] * 3 + [0.01])
    trajectory = ESTIMATORS[name](model, START).run(rows, INPUTS[:10])
    assert_holds(trajectory, states)
    for expected, estimate in zip(trajectory, stepped(ESTIMATORS[name](model, START), rows), strict=True):
        assert_same(estimate, expected)
    ranges = sv.error_ranges(model, rows, states, INPUTS[:10])
    assert np.abs(ranges).max(axis=0) == pytest.approx([2, 0.8])


def test_a_late_wild_reading_is_named_in_its_own_row():
    level = {"noise": within(0.01)}
    rows = np.zeros((12, 2))
    rows[7, 0] = 9
    sensors = [sv.Sensor(1, noise=within(1), delay=2, name="late"), sv.Sensor(1, noise=within(1), name="now")]
    with pytest.raises(sv.InconsistentDataError) as caught:
        sv.WindowEstimator(sv.Model(1, sensors, **level), within(2)).run(rows)
    assert (caught.value.step, caught.value.sensors) == (7, ("late",))
    found = sv.smallest_scale(sv.Model(1, sensors), within(20), rows, of=["late"])
    assert found.scale == pytest.approx(8) and found.exact and 7 in found.rows

    tolerant = sv.Model(1, [replaced(sensors[0], outliers=(1, 5)), sensors[1]], **level)
    for method in ("run", "smooth"):
        faulty = getattr(sv.WindowEstimator(tolerant, within(2)), method)(rows).faulty
        assert {k: names for k, names in enumerate(faulty) if names} == {7: ("late",)}


def test_outliers_and_an_input_gain_go_together():
    model = sv.Model(1, [sv.Sensor(1, noise=within(0.5), input_gain=10, outliers=(1, 5))], noise=within(0.01))
    states, rows = sv.simulate(model, [1], STEPS, inputs=INPUTS)
    rows[20] += 30
    trajectory = sv.WindowEstimator(model, within(50)).run(rows, INPUTS)
    assert_holds(trajectory, states)
    assert trajectory.radius[5:].max() < 0.6 and trajectory.faulty[20] == ("sensor1",)


def test_what_cannot_take_a_delay_says_so():
    model = cart(position(delay=1, name="late"), speed())
    for call in (
        lambda: sv.DistributedEstimator(model, START),
        lambda: sv.LocalNode(model, START, "late"),
        lambda: sv.to_kalman(model, START),
    ):
        with pytest.raises(sv.ModelError, match=r"a delay \(sensor 'late'\)"):
            call()
    with pytest.raises(sv.ModelError, match="another model"):
        sv.WindowEstimator.from_json(
            sv.WindowEstimator(model, START).to_json(), cart(position(delay=2, name="late"), speed())
        )
    for delay in (-1, 0.5, 10**6):
        with pytest.raises(sv.ModelError, match="delay"):
            position(delay=delay)


def test_a_kalman_filter_gets_the_direct_term_too():
    model = cart(position(input_gain=50), speed())
    result = sv.compare(model, START, ["extended"], runs=2, steps=STEPS, inputs=INPUTS)
    assert result["extended"].coverage > 0.9
