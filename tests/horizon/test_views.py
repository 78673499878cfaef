"""What an estimate of the default window says beyond its box."""

import pickle

import numpy as np
import pytest

from tests import everyday
from tests.oracles import exact_hull

ANGLES = np.pi * np.arange(12) / 12
DIRECTIONS = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


@pytest.fixture(scope="module")
def last():
    """The last estimate of a run, and the exact least and greatest value along each direction."""
    case = everyday.driven(150)
    hull = exact_hull(case.model, case.initial, case.rows, case.inputs, steps=[-1], directions=DIRECTIONS)
    return case.run()[-1], hull[0][0], hull[1][0]


def test_support_is_near_exact_in_every_direction(last):
    estimate, lower, upper = last
    ours = np.array([[-estimate.support(-a), estimate.support(a)] for a in DIRECTIONS]).T
    assert (ours[0] <= lower + 1e-6).all() and (upper - 1e-6 <= ours[1]).all()
    assert ((ours[1] - ours[0]) / (upper - lower)).max() < 1.05
    assert (2 * np.abs(DIRECTIONS) @ estimate.radius / (upper - lower)).max() > 1.5
    assert pickle.loads(pickle.dumps(estimate)).support(DIRECTIONS[9]) == ours[1, 9]


def test_contains_leaves_out_the_corners_that_the_rows_rule_out(last):
    estimate, lower, upper = last
    points = estimate.center + estimate.radius * np.random.default_rng(0).uniform(-1, 1, (60, 2))
    depth = (np.abs(points @ DIRECTIONS.T - (lower + upper) / 2) / (upper - lower) * 2).max(axis=1)
    inside = np.array([estimate.contains(point) for point in points])
    assert inside[depth < 0.9].all() and not inside[depth > 1.1].any()
    assert (depth < 0.9).sum() > 5 < (depth > 1.1).sum()


def test_the_ellipsoid_and_the_error_bound_hold_the_exact_set(last):
    estimate, lower, upper = last
    ellipsoid = estimate.sets[1]
    assert all(ellipsoid.support(a) >= most - 1e-6 for a, most in zip(DIRECTIONS, upper, strict=True))
    assert all(ellipsoid.support(-a) >= -least - 1e-6 for a, least in zip(DIRECTIONS, lower, strict=True))
    middle = DIRECTIONS @ estimate.center
    farthest = np.maximum(upper - middle, middle - lower).max()
    assert farthest - 1e-6 <= estimate.error_bound < 1.1 * farthest


def test_the_program_is_that_of_the_box():
    case = everyday.driven(41)
    estimator = case.estimator()
    for k in range(40):
        estimator.step(case.rows[k], case.inputs[k - 1])
    problem = estimator.program(case.rows[40], case.inputs[39])
    problem.solve(solver="CLARABEL")
    assert problem.value == pytest.approx(
        2 * estimator.step(case.rows[40], case.inputs[39]).radius.sum(), 0.02
    )
