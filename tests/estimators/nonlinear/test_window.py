"""Nonlinear models in the estimators: tightness against independent hulls, and the whole interface."""

import pickle

import cloudpickle
import numpy as np
import pytest

import setvalued as sv
from tests import curved, everyday, reference
from tests.everyday import within
from tests.oracles import exact_hull


def still(sensors, states=1, **keywords):
    return sv.NonlinearModel(lambda x, u, v: x, sensors, states=states, **keywords)


def reading(function, radius=0.1, **keywords):
    return sv.NonlinearSensor(lambda x, u: [function(*x)], noise=within(radius), **keywords)


@pytest.mark.parametrize("number", range(4))
def test_the_reference_systems_are_near_their_inner_hulls(number):
    case = reference.load("nonlinear.json")["systems"][number]
    log, lower, upper = (
        curved.reference_log(case),
        np.array(case["inner_lower"]),
        np.array(case["inner_upper"]),
    )
    found = log.run()
    assert (found.lower <= lower).all() and (upper <= found.upper).all() and found.contains(log.truth).all()
    assert ((found.upper - found.lower).mean(axis=0) / (upper - lower).mean(axis=0)).max() <= 1.25


def test_an_unknown_constant_is_as_tight_as_a_grid():
    """Without process noise, the set is a function of the start and the drag."""

    def fall(x, u, v):
        return [x[0] + 0.1 * (9.81 - x[1] * x[0] ** 2), x[1]]

    model = sv.NonlinearModel(fall, [sv.Sensor([1, 0], noise=within(0.3))], states=["speed", "drag"])
    rows = sv.simulate(model, [0.5, 0.2], 25).measurements
    found = sv.WindowEstimator(model, sv.Box([0, 0.05], [1, 0.5])).run(rows)
    x = np.reshape(np.meshgrid(np.linspace(0, 1, 400), np.linspace(0.05, 0.5, 1500)), (2, -1))
    widths = 0
    for k, y in enumerate(rows):
        x = x[:, np.abs(x[0] - y) <= 0.3]
        assert (found.lower[k] <= x.min(axis=1)).all() and (x.max(axis=1) <= found.upper[k]).all()
        widths, x = widths + np.ptp(x, axis=1), np.array(fall(x, (), ()))
    assert (2 * found.radius.sum(axis=0) <= 1.1 * widths).all()


@pytest.mark.parametrize(
    "case", [everyday.accelerating(200), everyday.round_noises(80), everyday.driven(200)]
)
def test_a_linear_model_written_as_functions_loses_nothing(case):
    linear, found = case.run(), case._replace(model=curved.as_nonlinear(case.model)).run()
    assert (found.radius.mean(axis=0) <= 1.02 * linear.radius.mean(axis=0)).all()


def test_smoothing_a_linear_model_is_near_exact():
    case = everyday.simulated(everyday.vehicle(0.3), within(5, 5), 40)
    found = case._replace(model=curved.as_nonlinear(case.model)).run("smooth")
    lower, upper = exact_hull(case.model, case.initial, case.rows, steps=[0, 10, 25], smooth=True)
    ours = found.lower[[0, 10, 25]], found.upper[[0, 10, 25]]
    assert (ours[0] <= lower + 1e-6).all() and (upper - 1e-6 <= ours[1]).all()
    assert (ours[1] - ours[0] <= 1.03 * (upper - lower)).all()


def test_a_ring_stays_hollow_through_rows_without_readings():
    found = sv.WindowEstimator(still([reading(np.hypot)], 2), within(9, 9)).run([5, np.nan, np.nan])
    assert found[2].contains([3, 4]) and not any(
        found[2].contains([a, b]) for a, b in [(0, 0), (2, 2), (-3, 0)]
    )


def test_two_ranges_leave_two_places():
    sensors = [reading(lambda a, b, at=at: np.hypot(a - at, b), 0.01) for at in (-3, 3)]
    estimate = sv.WindowEstimator(still(sensors, 2), within(9, 9)).step([5, 5])
    assert estimate.contains([0, 4]) and estimate.contains([0, -4]) and not estimate.contains([0, 0])
    assert estimate.upper == pytest.approx([0.0167, 4.0125], abs=2e-3)
    assert 4 <= estimate.support([1, 1]) < 4.03 and len(estimate.cells) >= 2
    assert pickle.loads(pickle.dumps(estimate)).contains([0, 4])


@pytest.mark.parametrize("kind", [sv.WindowEstimator, sv.CentralizedEstimator])
def test_steps_equal_a_run_across_a_saved_state(kind):
    def drive(x, u, v, dt):
        return [x[0] + dt * (np.cos(x[1]) + v[0]), x[1] + dt * (u[0] + v[1])]

    def build(gain):
        sensors = [
            sv.NonlinearSensor(lambda x, u: [x[0] * np.exp(gain * u[0])], noise=within(0.1)),
            sv.Sensor([0, 1], noise=within(0.3), period=2 * np.pi),
        ]
        return sv.NonlinearModel(drive, sensors, states=2, inputs=1, noise=within(0.1, 0.1), time_unit="ms")

    model, inputs, times = (
        build(0.5),
        np.sin(np.arange(20.0))[:, None] + 1,
        np.cumsum(np.arange(20) % 4 * 200),
    )
    truth, rows = sv.simulate(model, [0, 0], 20, inputs=inputs, times=times)
    rows[5], rows[7, 1] = np.nan, np.nan
    estimator = kind(model, sv.Ellipsoid([0, 0], np.eye(2)))
    whole = estimator.run(rows, inputs, times=times)
    assert (
        whole.contains(truth).all()
        and np.abs(rows[:, 1]).max(initial=0, where=rows[:, 1] > -9) <= np.pi < truth[-1, 1]
    )
    for k in range(18):
        estimator = kind.from_json(estimator.to_json(), model) if k % 6 == 0 else estimator
        estimator = pickle.loads(cloudpickle.dumps(estimator)) if k == 3 else estimator
        estimate = estimator.step(rows[k], inputs[k - 1] if k else None, time=times[k], input=inputs[k])
        assert (estimate.lower == whole.lower[k]).all() and (estimate.upper == whole.upper[k]).all()
    assert estimator.predict(2, inputs[17:19], times=times[18:]).contains(truth[18:]).all()
    assert estimator.program(rows[18], inputs[17], time=times[18], input=inputs[18]).is_dcp()
    with pytest.raises(sv.ModelError, match="input=u"):
        estimator.step(rows[18], inputs[17], time=times[18])
    with pytest.raises(sv.ModelError, match="sensor 'sensor1' differs"):
        kind.from_json(estimator.to_json(), build(0.6))


@pytest.mark.parametrize(
    "model",
    [
        sv.ContinuousModel([[0, 1], [-1, -0.2]], [], noise=within(0.3), noise_gain=[0, 1], input_gain=[0, 1]),
        sv.Model(lambda k: [[1, 0.1 + k / 99], [0, 0.9]], [], noise_gain=0.1 * np.eye(2), input_gain=[0, 1]),
        sv.Model(
            0.9 * np.eye(2),
            [],
            input_gain=[1, 1],
            uncertainty=sv.LFR(np.eye(2), 0.05 * np.eye(2), feedthrough=0.3 * np.eye(2)),
        ),
        sv.Model(
            [[1, 0.1], [0, 0.9]], [], input_gain=[0, 1], uncertainty=sv.LFR.entrywise([[0, 0.02], [0, 0.05]])
        ),
    ],
)
def test_a_nonlinear_sensor_goes_in_any_model(model):
    """log(exp(x)) says just what a linear sensor does."""
    data = {
        "inputs": np.cos(np.arange(20.0)) / 3,
        "times": np.arange(20) ** 1.3 / 5 if model.time_unit else None,
    }
    linear = model.with_sensors([sv.Sensor([1, 0], noise=within(0.2))])
    truth, rows = sv.simulate(linear, [0.5, 0], 20, noise="boundary", **data)
    mixed = model.with_sensors([reading(lambda a, b: np.log(np.exp(a)), 0.2)])
    found, plain = (sv.WindowEstimator(each, within(1, 1)).run(rows, **data) for each in (mixed, linear))
    assert (
        found.contains(truth).all()
        and (
            found.radius.mean(axis=0) < (1.5 if model.uncertainty else 1.03) * plain.radius.mean(axis=0)
        ).all()
    )


def test_a_faulty_sensor_is_named_and_its_domain_is_not_believed():
    sensors = [reading(np.sqrt, name="root"), reading(np.exp, name="exp"), sv.Sensor(1, noise=within(0.1))]
    for kind in (sv.WindowEstimator, sv.CentralizedEstimator):
        estimate = kind(still(sensors), within(3), max_faulty=1).step([1, np.exp(-1), -1])
        assert estimate.faulty == ("root",) and estimate.contains(-1) and estimate.radius < 0.11
        with pytest.raises(sv.InconsistentDataError, match="contradict each other"):
            kind(still(sensors), within(3)).step([1, np.exp(-1), -1])


def test_a_set_is_cut_to_the_domain_and_to_the_limits():
    drain = sv.NonlinearModel(lambda x, u, v: np.sqrt(x), [], states=1, state_bounds=sv.Box(-np.inf, 9))
    found = sv.WindowEstimator(drain, sv.Box(-4, 16)).predict(2)
    assert np.ravel([found.lower, found.upper]) == pytest.approx([-4, 0, 9, 3])
    with pytest.raises(sv.InconsistentDataError):
        sv.WindowEstimator(drain, sv.Box(-4, -1)).predict(2)


@pytest.mark.parametrize("kind", [sv.WindowEstimator, sv.CentralizedEstimator])
def test_a_lost_bound_raises_unless_a_reading_restores_it(kind):
    model = sv.NonlinearModel(lambda x, u, v: 1 / x, [sv.Sensor(1, noise=within(1))], states=1)
    with pytest.raises(sv.UnboundedError, match="pole"):
        kind(model, within(1)).predict(2)
    found = kind(model, within(1)).run([np.nan, 3])
    assert [found.lower[1, 0], found.upper[1, 0]] == pytest.approx([2, 4])


def test_too_few_cells_give_a_warning():
    model = still([reading(np.hypot, 0.01)], 2)
    with pytest.warns(sv.WindowWarning, match="max_cells"):
        sv.WindowEstimator(model, within(9, 9), max_cells=1).run(np.full(30, 5.0))


def test_a_conic_solver_gives_the_same_bounds():
    log = curved.simulated("pendulum", 4)
    assert log.run(solver="clarabel").radius == pytest.approx(log.run().radius, rel=0.05)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (still([reading(np.sin)]), "NonlinearModel"),
        (sv.Model(1, [reading(np.sin)]), "NonlinearSensor"),
        (sv.Model(1, [sv.Sensor(1, noise=within(1), period=9)]), "period"),
        (sv.Model(1, [sv.Sensor(1, noise=within(1), outliers=(1, 3))]), "outliers"),
    ],
)
def test_what_cannot_take_a_model_names_the_part(model, name):
    for attempt in (
        lambda: sv.DistributedEstimator(model, within(1)),
        lambda: sv.LocalNode(model, within(1), name="sensor1"),
        lambda: sv.FusionCenter(model, within(1)),
        lambda: sv.theorem4(model, sv.Ellipsoid(0, 1), [0]),
    ):
        with pytest.raises(sv.ModelError, match=name):
            attempt()


def test_the_smallest_scale_and_the_real_errors():
    model, rows = still([reading(np.exp, 1)]), [2.0, 5.0, 3.0]
    found = sv.smallest_scale(model, within(9), rows)
    assert found.scale == pytest.approx(1.5, rel=2e-3) and found.fits is False and found.rows == (1,)
    assert np.ravel(sv.error_ranges(model, rows, np.log([3, 3, 3]))) == pytest.approx([-1, 2])
