"""Every solver reaches the optimum of Theorem 4."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import setvalued as sv
from setvalued.studies.tracking import START, tracking_initial, tracking_model
from tests import reference
from tests.estimators.kinds import KINDS, MAIN_KINDS
from tests.systems import LFR_KINDS, random_system

TOLERANCES = {"auto": 1e-4, "newton": 1e-4, "clarabel": 1e-4, "scs": 2e-2, "program": 1e-4}


def objective(model, prior, measurement, weights, solver):
    """Return the objective at row 1, and the set of the silent row 0.

    That set is the prior, unless it is a box: sides that share their multipliers widen it.
    """
    bound = "box" if isinstance(prior, sv.Box) else "ellipsoid"
    chosen = "auto" if solver == "program" else solver
    estimator = sv.CentralizedEstimator(model, prior, bound=bound, weights=weights, solver=chosen)
    start = estimator.step(None).sets[0]
    if solver == "program":
        problem = estimator.program(measurement)
        assert problem.status is None
        return problem.solve(solver="CLARABEL"), start
    estimate = estimator.step(measurement)
    assert solver in (estimate.solver, "auto")
    return np.dot(weights, estimate.sets[0].radius ** 2), start


@pytest.mark.parametrize("solver", TOLERANCES)
@pytest.mark.parametrize("number", range(9))
def test_the_reference_steps(number, solver):
    case = reference.load("single_steps.json")[number]
    value, _ = objective(*reference.single_step(case), case["weights"], solver)
    assert value == pytest.approx(case["objective"], rel=TOLERANCES[solver])


@pytest.mark.parametrize("bound", ["ellipsoid", "box"])
@pytest.mark.parametrize("lfr", LFR_KINDS)
def test_the_program_of_the_paper(lfr, bound):
    model, _ = random_system(LFR_KINDS.index(lfr), lfr, states=2, sensors=2)
    prior = sv.Box([2, -3], [6, -1]) if bound == "box" else sv.Ellipsoid([4, -2], [[4, 1], [1, 2]])
    measurement, weights = sv.simulate(model, prior, 2).measurements[1], np.array([0.3, 0.7])
    optimum = None
    for solver in ("newton", "clarabel", "scs", "program"):
        value, start = objective(model, prior, measurement, weights, solver)
        optimum = optimum or sv.theorem4(model, start, measurement, weights=weights).solve(solver="CLARABEL")
        assert value == pytest.approx(optimum, rel=TOLERANCES[solver]), solver


@settings(derandomize=True, database=None, deadline=None, max_examples=25)
@given(
    seed=st.integers(0, 10**6),
    lfr=st.sampled_from(LFR_KINDS),
    kind=st.sampled_from(["ellipsoid", "box"]),
    exponent=st.integers(-6, 6),
    gaps=st.sampled_from([0, 0.4]),
)
def test_newton_agrees_with_cvxpy(seed, lfr, kind, exponent, gaps):
    model, initial = random_system(seed, lfr, scale=10.0**exponent)
    rows = sv.simulate(model, initial, 3, seed=seed).measurements
    rows[np.random.default_rng(seed).random(rows.shape) < gaps] = np.nan
    estimator = KINDS[kind](model, initial, solver="newton")
    for row in rows[:2]:
        prior = estimator.step(row).sets[0]
    radii = [
        KINDS[kind](model, prior, solver=solver).run([np.full(model.outputs, np.nan), rows[2]])[1].radius
        for solver in ("newton", "clarabel")
    ]
    assert radii[0] @ radii[0] == pytest.approx(radii[1] @ radii[1], rel=1e-4, abs=0)


@pytest.mark.parametrize("kind", MAIN_KINDS)
def test_the_program_is_the_step(kind):
    model, initial = random_system(1, "full", states=2, sensors=2)
    rows = sv.simulate(model, initial, 2).measurements
    estimator = KINDS[kind](model, initial)
    estimator.step(rows[0])
    value = estimator.program(rows[1]).solve(solver="CLARABEL")
    sets = estimator.step(rows[1]).sets
    parts = [2 * s.radius.sum() if isinstance(s, sv.Box) else (s.radius**2).mean() for s in sets]
    if kind.startswith("window"):  # Its ellipsoid counts each state in units of its own width.
        assert parts[0] < value < parts[0] + model.size
    else:
        assert value == pytest.approx(sum(parts), rel=1e-4)


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_every_solver_gives_the_same_window(solver):
    rows = sv.simulate(tracking_model(), START, 4).measurements
    newton, other = (
        sv.WindowEstimator(tracking_model(), tracking_initial(), solver=name).run(rows).radius
        for name in ("newton", solver)
    )
    np.testing.assert_allclose(other, newton, rtol=TOLERANCES[solver])
