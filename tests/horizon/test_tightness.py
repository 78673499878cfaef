"""The default window against exact hulls, on systems that are sampled faster than they move."""

import numpy as np
import pytest
from scipy.optimize import linprog

import setvalued as sv
from tests import everyday, reference
from tests.estimators.kinds import assert_encloses, assert_same
from tests.everyday import EXTREME, PLAIN, VARIED, vehicle, within
from tests.oracles import exact_hull

pytestmark = pytest.mark.filterwarnings("error::setvalued.SolverWarning")


@pytest.mark.parametrize("name", PLAIN)
def test_plain_systems_are_within_three_percent(name):
    case = PLAIN[name](300)
    assert case.ratio(case.run(), 4) < 1.03


@pytest.mark.parametrize("name", VARIED)
def test_other_kinds_of_system_are_within_five_percent(name):
    case = VARIED[name](100 if name == "round noises" else 250)
    assert case.ratio(case.run(), 4) < 1.05


@pytest.mark.parametrize(("name", "steps"), list(zip(EXTREME, [1500, 600], strict=True)))
def test_systems_that_remember_for_hundreds_of_rows(name, steps):
    case = EXTREME[name](steps)
    assert case.ratio(case.run(), 2) < 1.1


@pytest.mark.parametrize("make", [everyday.driven, everyday.uneven, everyday.dragged])
def test_smoothing_is_within_five_percent(make):
    case = make(150)
    filtered, smoothed = case.run(), case.run("smooth")
    assert case.ratio(smoothed, 4, smooth=True) < 1.05
    assert (filtered.lower <= smoothed.lower).all() and (smoothed.upper <= filtered.upper).all()


@pytest.mark.parametrize("window", ["auto", 40, None])
def test_chords_are_exact_where_the_error_keeps_its_sign(window):
    case = everyday.dragged(70)
    assert case.ratio(case.run(window=window), 3) < 1.03 < 1.2 < case.ratio(case.run(window=3), 3)


@pytest.mark.parametrize("error", [0.01, 0.15])
def test_the_s_procedure_takes_one_row_only_where_that_costs_no_width(error, monkeypatch):
    transition, gain = everyday.held([[0, 1], [-9, -2]], [0, 1], 0.1)
    uncertainty = sv.LFR(error * np.eye(2), np.eye(2), blocks=[sv.ScalarBlock(2)])
    sensor = sv.Sensor([1, 0], noise=within(0.5))
    model = sv.Model(transition, [sensor], noise=within(1), noise_gain=gain, uncertainty=uncertainty)
    (states, rows), estimator = sv.simulate(model, [1, 0], 60), sv.WindowEstimator(model, within(3, 3))
    bounds = estimator.run(rows, certify=True)
    assert bounds.contains(states).all() and sv.verify(bounds.proof)
    for row, expected in zip(rows, found := estimator.run(rows), strict=True):
        estimator = sv.WindowEstimator.from_json(estimator.to_json(), model)
        assert_same(estimator.step(row), expected)
    monkeypatch.setattr("setvalued.horizon.lengths.OWED_SHARE", -1)
    full = estimator.run(rows)
    assert (found.radius != full.radius).any()
    assert (found.radius.mean(axis=0) / full.radius.mean(axis=0)).max() < 1.02


def test_a_faulty_sensor_costs_only_what_it_must():
    # With one of three wrong, the position lies between the middle lower end and the middle upper end.
    lone = vehicle(0.05)
    model = lone.with_sensors([sv.Sensor([1, 0], noise=within(1)) for _ in range(3)])
    rows = sv.simulate(model, [0, 0], 120).measurements
    rows[np.arange(0, 120, 7), np.arange(18) % 3] += 50
    ends = [
        (max(row[row < 25]) - 1, min(row) + 1) if row.max() > 25 else np.median(row) + np.array([-1, 1])
        for row in rows
    ]
    twin = lone.with_sensors([sv.Sensor([1, 0], noise=lambda k: sv.Box(-ends[k][1], -ends[k][0]))])
    trajectory = sv.WindowEstimator(model, within(20, 20), max_faulty=1).run(rows)
    assert everyday.Case(twin, within(20, 20), np.zeros((120, 1))).ratio(trajectory, 5) < 1.05
    assert [k for k, names in enumerate(trajectory.faulty) if names] == list(range(0, 120, 7))


@pytest.mark.parametrize("damping", [0.06, 0])
def test_an_oscillator_with_no_readings_does_not_wrap(damping):
    assert everyday.unobserved_ratio([[0, 1], [-9, -damping]], [0, 0.1], 0.05, 1500) < 1.1


def test_states_that_are_not_tied_together_are_exact():
    model = sv.Model(np.diag([1, 0.9]), [sv.Sensor(np.eye(2), noise=within(1, 2))], noise=within(0.01, 0.1))
    case = everyday.simulated(model, within(5, 5), 100)
    assert case.ratio(case.run()) < 1 + 1e-6


@pytest.mark.parametrize(("size", "start"), [(2, 1e6), (3, 1e4), (5, 10)])
def test_the_constants_of_a_regression_stay_exact_through_many_arrival_sets(size, start):
    rng = np.random.default_rng(size)
    regressors = rng.standard_normal((2000, 1, size))
    A, y = regressors[:, 0], regressors[:, 0] @ rng.uniform(-1, 1, size) + rng.uniform(-1, 1, 2000)
    model = sv.Model(np.eye(size), [sv.Sensor(regressors.__getitem__, noise=within(1))])
    last = sv.WindowEstimator(model, within(*np.full(size, start))).run(y)[-1]
    program = {"A_ub": np.vstack([A, -A]), "b_ub": np.r_[y + 1, 1 - y], "bounds": (None, None)}
    lower, upper = np.array([[s * linprog(s * c, **program).fun for c in np.eye(size)] for s in (1, -1)])
    assert (last.lower <= lower + 1e-9).all() and (upper - 1e-9 <= last.upper).all()
    assert (2 * last.radius / (upper - lower)).max() < 1.03


def test_the_ceiling_warns_once_and_the_bounds_still_hold(monkeypatch):
    monkeypatch.setattr("setvalued.horizon.arrivals.MOST_ROWS", 32)
    case = everyday.middling(0.01, 300)
    with pytest.warns(sv.WindowWarning, match="ceiling of 32 rows") as caught:
        trajectory = case.run()
    assert len(caught) == 1 and case.ratio(trajectory, 2) > 1.05


@pytest.mark.parametrize(
    ("file", "hull", "most"), [("everyday.json", "exact", 1.03), ("model_error.json", "inner", 1.1)]
)
def test_the_reference_systems(file, hull, most):
    for case in reference.load(file):
        model, initial = reference.boxed_system(case)
        trajectory, steps = sv.WindowEstimator(model, initial).run(case["measurements"]), case["rows"]
        lower, upper = np.array(case[f"{hull}_lower"]), np.array(case[f"{hull}_upper"])
        assert (trajectory.lower[steps] <= lower + 1e-6).all() and (
            upper - 1e-6 <= trajectory.upper[steps]
        ).all()
        assert (2 * trajectory.radius[steps].mean(axis=0) / (upper - lower).mean(axis=0)).max() < most


def test_coras_six_state_tank():
    case = reference.load("cora_benchmarks.json")["tank_6state"]
    model, initial = reference.cora_system(case)
    rows, inputs = case["measurements"][:100], case["inputs"][:100]
    last = sv.WindowEstimator(model, initial).run(rows, inputs)[-1:]
    lower, upper = exact_hull(model, initial, rows, inputs, steps=[-1])
    assert_encloses(last, lower, upper)
    assert (2 * last.radius / (upper - lower)).max() < 1.1


@pytest.mark.parametrize("seed", range(3))
def test_round_noises_on_their_bounds_need_no_other_solver(seed):
    model, initial = everyday.round_noises(2)[:2]
    states, rows = sv.simulate(model, np.zeros(4), 100, noise="boundary", seed=seed)
    bounds = sv.WindowEstimator(model, initial).run(rows)
    assert bounds.contains(states).all()
    assert {estimate.solver for estimate in bounds[32:]} == {"newton"}
