"""The noise can add at most ``∫ support(G' exp(A's) a) ds`` to a'x: each instant takes its worst value."""

import numpy as np
import pytest
from scipy.linalg import expm

import setvalued as sv
from setvalued.models.discretization import discretize
from setvalued.models.model import input_gain_at, stage_at
from tests.estimators.exact import rational
from tests.systems import random_set

UNIT = sv.Box(-1, 1)
OSCILLATOR = [[0, 1], [-1, 0]]


def motion_of(dynamics, duration, **arguments):
    model = sv.ContinuousModel(dynamics, [], **arguments)
    return stage_at(model, 0), discretize(stage_at(model, 0), input_gain_at(model, 0), duration)


def true_reach(stage, duration, directions):
    """Integrate by the midpoint rule, on a grid that also resolves fast modes near zero."""
    (noise,) = stage.noises
    total, start = 0, 0.0
    for end in duration * np.array([1e-6, 1e-4, 1e-2, 1]):
        h = (end - start) / 2**13
        gains = (expm(stage.matrix * (start + h / 2)) @ stage.noise_gain)[None]
        for doubling in range(13):
            gains = np.concatenate([gains, expm(stage.matrix * h * 2**doubling) @ gains])
        along = directions @ gains
        if isinstance(noise, sv.Box):
            spread = np.abs(along) @ noise.radius
        else:
            spread = np.sqrt((along @ noise.shape_matrix * along).sum(axis=-1))
        total, start = total + h * (along @ noise.center + spread).sum(axis=0), end
    return total


def claimed_reach(motion, directions):
    edges = np.cumsum([noise.dimension for noise in motion.stage.noises])[:-1]
    parts = [np.split(a @ motion.stage.noise_gain, edges) for a in directions]
    reach = [sum(n.support(a) for n, a in zip(motion.stage.noises, part, strict=True)) for part in parts]
    return directions @ motion.drift + np.abs(directions) @ motion.rounding[:, -1] + reach


@pytest.mark.parametrize(
    ("dynamics", "gain", "duration", "excess"),
    [
        (0, 1, 5, 0),
        ([[0, 1], [0, 0]], [0, 1], 1e4, 0),
        (np.eye(3, k=1), [0, 0, 1], 2, 0.03),
        (-1, 1, 1e-9, 0.005),
        (-1, 1, 3, 0.005),
        (-1, 1, 1e5, 0.005),
        (0.5, 1, 20, 0.005),
        (OSCILLATOR, [0, 1], 1, 0.005),
        (OSCILLATOR, [0, 1], 2 * np.pi, 0.005),  # Noise held constant would add nothing here.
        (OSCILLATOR, [0, 1], 100, 0.005),
        (OSCILLATOR, [0, 1], 1000, 0.6),
        ([[0, 1e6], [-1e-6, 0]], [0, 1e-6], 2, 0.05),
        ([[0, 1], [-100, -0.2]], [0, 1], 50, 0.15),
        ([[-1e4, 0], [1, -0.1]], [1, 0], 100, 0.005),
        ([[-1e3, 1e3], [1e3, -1e3]], [1, 1], 10, 0.005),
    ],
)
def test_the_worst_noise_is_enclosed_closely(dynamics, gain, duration, excess):
    stage, motion = motion_of(dynamics, duration, noise=UNIT, noise_gain=gain)
    size = len(stage.matrix)
    directions = np.vstack([np.eye(size), np.random.default_rng(0).standard_normal((8, size))])
    ratios = claimed_reach(motion, directions) / true_reach(stage, duration, directions)
    assert ratios.min() >= 1 - 1e-4
    assert ratios[:size].max() <= 1 + excess + 1e-4


@pytest.mark.parametrize("seed", range(20))
def test_random_dynamics_with_off_center_noise_are_enclosed(seed):
    rng = np.random.default_rng(seed)
    size, noises, duration = rng.integers(1, 5), rng.integers(1, 3), 10 ** rng.uniform(-2, 1)
    dynamics, gain = rng.standard_normal((size, size)), rng.standard_normal((size, noises))
    stage, motion = motion_of(dynamics, duration, noise=random_set(rng, noises), noise_gain=gain)
    directions = rng.standard_normal((12, size))
    reach = true_reach(stage, duration, directions)
    assert (claimed_reach(motion, directions) >= reach - 1e-6 * np.abs(reach)).all()


@pytest.mark.parametrize("duration", [1e-3, 1, 1e3, 1e7])
def test_the_allowance_for_rounding_covers_a_rotation(duration):
    _, motion = motion_of(OSCILLATOR, duration, input_gain=[0, 1])
    cos, sin = np.cos(duration), np.sin(duration)
    exact = [[cos, sin, 2 * np.sin(duration / 2) ** 2], [-sin, cos, sin]]
    assert (
        np.abs(np.hstack([motion.stage.matrix, motion.input_gain]) - exact) <= motion.rounding[:, :3]
    ).all()
    assert motion.rounding.max() < 1e-3


@pytest.mark.parametrize(
    "noise", [sv.Box([1e8, 3e8], [1e8, 3e8]), sv.Ellipsoid([1e8, 3e8], np.zeros((2, 2)))]
)
def test_the_allowance_covers_a_drift_that_cancels(noise):
    _, motion = motion_of(0, 1.0, noise=noise, noise_gain=[[0.3, -0.1]])
    drift = rational([0.3, -0.1]) @ rational(noise.center)
    for sign in (1, -1):
        assert claimed_reach(motion, sign * np.eye(1))[0] >= sign * drift


def test_no_time_means_no_motion():
    _, motion = motion_of(OSCILLATOR, 0.0, noise=sv.Box(1, 2), noise_gain=[0, 1], input_gain=[1, 1])
    assert (motion.stage.matrix == np.eye(2)).all()
    assert not (motion.stage.noises or motion.input_gain.any() or motion.drift.any())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("dynamics", "duration"), [(1, 1e9), (OSCILLATOR, 1e18), (-1e10, 1e300)])
def test_a_gap_that_overflows_points_to_the_unit(dynamics, duration):
    with pytest.raises(sv.UnboundedError, match="time_unit"):
        motion_of(dynamics, duration, noise_gain=np.ones(len(np.atleast_1d(dynamics))))
