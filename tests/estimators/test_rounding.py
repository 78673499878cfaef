"""A large offset costs only a few units in the last place, and a wide start is forgotten."""

from functools import partial

import numpy as np
import pytest

import setvalued as sv
from tests.estimators.kinds import assert_encloses
from tests.everyday import vehicle, within
from tests.oracles import exact_hull

BOXED = {
    "auto": sv.WindowEstimator,
    "3": partial(sv.WindowEstimator, window=3),
    "20": partial(sv.WindowEstimator, window=20),
    "all": partial(sv.WindowEstimator, window=None),
    "sides": partial(sv.CentralizedEstimator, bound="box"),
}
pytestmark = pytest.mark.filterwarnings("error::setvalued.SolverWarning")


@pytest.mark.parametrize("kind", BOXED)
@pytest.mark.parametrize(("offset", "bound"), [(1.7e9, 1e-4), (1.7e9, 1e-6), (1.7e18, 1e3)])
@pytest.mark.parametrize("rate_is_state", [False, True])
def test_a_clock_far_from_zero_is_as_tight_as_its_sensor(kind, offset, bound, rate_is_state):
    tick = 1e4 * bound
    rows = offset + tick * np.arange(25)
    if rate_is_state:
        sensor, noise = sv.Sensor([1, 0], noise=within(bound)), within(10 * bound, bound)
        model = sv.Model([[1, 1], [0, 1]], [sensor], noise=noise)
        trajectory = BOXED[kind](model, sv.Box([offset - tick, 0], [offset + tick, 2 * tick])).run(rows)
    else:
        model = sv.Model(1, [sv.Sensor(1, noise=within(bound))], input_gain=1, noise=within(10 * bound))
        trajectory = BOXED[kind](model, sv.Box(offset - tick, offset + tick)).run(rows, np.full(25, tick))
    excess = (trajectory.radius[:, 0] - bound) / np.spacing(offset)
    assert excess.min() >= 0 and excess.max() < 12


@pytest.mark.parametrize("kind", ["auto", "3", "all"])
@pytest.mark.parametrize("width", [1e6, 1e12, 1e30, 1e100])
@pytest.mark.parametrize("shape", ["box", "lopsided", "ball"])
def test_a_wide_start_is_forgotten(kind, width, shape):
    model = vehicle(1, {0: 1})
    initial = {
        "box": within(width, width),
        "lopsided": sv.Box([-99, -99], [width, width]),
        "ball": sv.Ellipsoid([0, 0], width**2 * np.eye(2)),
    }[shape]
    rows = sv.simulate(model, [3, 1], 14).measurements
    trajectory = BOXED[kind](model, initial).run(rows)
    lower, upper = exact_hull(model, within(99, 99), rows, steps=[-1])
    assert_encloses(trajectory[-1:], lower, upper)
    assert trajectory.radius[:, 0].max() < 1.001
    assert (2 * trajectory.radius[-1] / (upper - lower)).max() < 1.02
