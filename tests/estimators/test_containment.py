"""The true state never escapes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import setvalued as sv
from setvalued.studies.tracking import START, tracking_initial, tracking_model
from tests.estimators.exact import exact_run, holds_exactly
from tests.estimators.kinds import KINDS, assert_encloses, assert_holds
from tests.oracles import exact_hull
from tests.systems import LFR_KINDS, random_system

# A stall may cost tightness, which is measured elsewhere. It may never cost containment.
pytestmark = pytest.mark.filterwarnings("ignore::setvalued.SolverWarning")
seeded = settings(derandomize=True, database=None, deadline=None)


def tracking_in(unit):
    model = tracking_model()
    sensors = [sv.Sensor([1, 0], noise_gain=3 * unit, uncertainty=s.uncertainty) for s in model.sensors]
    scaled = sv.Model(
        model.transition, sensors, noise_gain=unit * model.noise_gain, uncertainty=model.uncertainty
    )
    return scaled, sv.Ellipsoid([0, 0], unit**2 * tracking_initial().shape_matrix)


def test_noise_on_its_bounds_in_any_unit(on_each_solver):
    solver = on_each_solver.keywords["solver"]
    steps = 30 if solver == "newton" else 3
    states, rows = sv.simulate(tracking_model(), START, steps, noise="boundary")
    radii = []
    for unit in (1, 1e-6, 1e6):
        trajectory = on_each_solver(*tracking_in(unit)).run(unit * rows)
        assert_holds(trajectory, unit * states)
        radii.append(trajectory.radius / unit)
    # Some sets here shrink nearly to a point, so a difference is measured against the state's mean width.
    assert (np.ptp(radii, axis=0) / radii[0].mean(axis=0)).max() < (1e-2 if solver == "scs" else 1e-3)


@pytest.mark.parametrize("solver", ["newton", "clarabel", "scs"])
@pytest.mark.parametrize("kind", ["ellipsoid", "box"])
def test_each_width_is_the_same_in_any_unit(kind, solver):
    rows = sv.simulate(tracking_model(), START, 5).measurements
    plain, *others = (
        KINDS[kind](*tracking_in(unit), solver=solver).run(unit * rows).radius / unit
        for unit in (1, 1e-6, 1e6)
    )
    np.testing.assert_allclose(others, [plain, plain], rtol=1e-2 if solver == "scs" else 1e-3)


def test_a_solver_cut_off_after_two_iterations(on_each_solver):
    states, rows = sv.simulate(tracking_model(), START, 3, noise="boundary")
    with pytest.warns(sv.SolverWarning, match="hold the state"):
        trajectory = on_each_solver(tracking_model(), tracking_initial(), max_iterations=2).run(rows)
    assert_holds(trajectory, states)
    assert trajectory[-1].solver == "fallback"


@settings(seeded, max_examples=120)
@given(
    seed=st.integers(0, 10**6),
    lfr=st.sampled_from(LFR_KINDS),
    kind=st.sampled_from(list(KINDS)),
    noise=st.sampled_from(["boundary", "bias", "uniform"]),
    exponent=st.integers(-6, 6),
    gaps=st.sampled_from([0, 0.3, 0.8]),
    iterations=st.sampled_from([None, 1, 5]),
)
def test_random_systems(seed, lfr, kind, noise, exponent, gaps, iterations):
    model, initial = random_system(seed, lfr, scale=10.0**exponent)
    states, rows = sv.simulate(model, initial, 5, noise=noise, seed=seed)
    rows[np.random.default_rng(seed).random(rows.shape) < gaps] = np.nan
    assert_holds(KINDS[kind](model, initial, solver="newton", max_iterations=iterations).run(rows), states)


@settings(seeded, max_examples=120)
@given(
    seed=st.integers(0, 10**6),
    kind=st.sampled_from([*KINDS, "smooth"]),
    uncertain=st.booleans(),
    spread=st.sampled_from([0, 20]),
    offset=st.sampled_from([0, 1, 2.0**20]),
)
def test_degenerate_systems_in_exact_arithmetic(seed, kind, uncertain, spread, offset):
    model, initial, states, rows = exact_run(seed, uncertain=uncertain, spread=spread, offset=offset)
    estimator = KINDS.get(kind, sv.WindowEstimator)(model, initial, solver="newton")
    trajectory = estimator.smooth(rows) if kind == "smooth" else estimator.run(rows)
    assert_holds(trajectory, states)
    for estimate, x in zip(trajectory, states, strict=True):
        assert all(holds_exactly(region, x) for region in estimate.sets)


@pytest.mark.parametrize("seed", range(6))
def test_every_set_holds_every_state_that_the_data_allow(seed):
    model, initial = random_system(seed)
    rows = sv.simulate(model, initial, 6, seed=seed).measurements
    directions = np.random.default_rng(seed).standard_normal((10, model.size))
    _, reach = exact_hull(model, initial, rows, steps=[-1], directions=directions)
    hull = exact_hull(model, initial, rows, steps=[-1])
    for make in KINDS.values():
        trajectory = make(model, initial).run(rows)
        assert_encloses(trajectory[-1:], *hull)
        for region in (trajectory[-1], *trajectory[-1].sets):
            assert (np.array([region.support(a) for a in directions]) >= reach[0] - 1e-6).all()


@pytest.mark.parametrize("lfr", LFR_KINDS[1:])
def test_a_prediction_holds_many_extreme_runs(lfr):
    model, initial = random_system(3, lfr, states=2, sensors=1)
    predictions = [KINDS[kind](model, initial).predict(3) for kind in ("axes", "box", "window")]
    for seed in range(40):
        states = sv.simulate(model, initial, 3, noise="bias" if seed % 2 else "boundary", seed=seed).states
        assert all(prediction.contains(states).all() for prediction in predictions)
