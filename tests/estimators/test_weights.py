import numpy as np
import pytest

import setvalued as sv
from setvalued.studies.tracking import START, THREE_WEIGHTS, tracking_initial, tracking_model
from tests.estimators.kinds import assert_holds, assert_same

MODEL = tracking_model()
STATES, ROWS = sv.simulate(MODEL, START, 20)
each_bound = pytest.mark.parametrize("bound", ["ellipsoid", "box"])


def run(bound, weights, rows=ROWS):
    return sv.CentralizedEstimator(MODEL, tracking_initial(bound), bound=bound, weights=weights).run(rows)


@each_bound
def test_each_row_of_weights_gives_the_best_set_for_it_in_order(bound):
    estimate = run(bound, THREE_WEIGHTS)[-1]
    assert {type(region) for region in estimate.sets} == {type(tracking_initial(bound))}
    objectives = np.array(THREE_WEIGHTS) @ np.transpose([region.radius**2 for region in estimate.sets])
    assert objectives.argmin(axis=1).tolist() == [0, 1, 2]
    np.testing.assert_allclose(estimate.upper, np.min([region.upper for region in estimate.sets], axis=0))
    np.testing.assert_allclose(estimate.lower, np.max([region.lower for region in estimate.sets], axis=0))


@each_bound
def test_all_sets_carry_over(bound):
    fused = run(bound, THREE_WEIGHTS)
    assert_holds(fused, STATES)
    separate = [run(bound, row) for row in THREE_WEIGHTS]
    overlap = np.min([t.upper for t in separate], axis=0) - np.max([t.lower for t in separate], axis=0)
    ratios = 2 * fused.radius.mean(axis=0) / overlap.mean(axis=0)
    assert ratios.max() < 1 + 1e-4 and ratios.min() < 0.99


@each_bound
def test_spellings_of_the_same_weights(bound):
    assert_same(run(bound, "axes"), run(bound, THREE_WEIGHTS), 1e-5)
    assert_same(run(bound, [1, 3]), run(bound, [[0.25], [0.75]]), 1e-5)


def test_the_default_weights():
    assert_same(run("ellipsoid", None), run("ellipsoid", [0.5, 0.5]))
    own_multipliers = run("box", None).radius
    for weights in THREE_WEIGHTS:
        assert (own_multipliers <= run("box", weights).radius * (1 + 1e-5)).all()


@each_bound
def test_a_zero_weight_leaves_its_state_bounded(bound):
    trajectory = run(bound, [1, 0])
    assert_holds(trajectory, STATES)
    assert np.isfinite(trajectory.radius).all() and trajectory.radius[:, 0].max() < 3.5


@pytest.mark.parametrize("estimator", [sv.CentralizedEstimator, sv.DistributedEstimator])
@pytest.mark.parametrize(
    "weights", ["all", [1], [1, 2, 3], [1, -1], [0, 0], [1, np.nan], [[1, 1], [0, 0]], []]
)
def test_bad_weights_are_named(estimator, weights):
    with pytest.raises(sv.ModelError, match="weights"):
        estimator(MODEL, tracking_initial(), weights=weights)


def test_an_unknown_bound_is_named():
    with pytest.raises(sv.ModelError, match="bound is 'zonotope'"):
        run("zonotope", None)
