"""The motion of stiff, non-normal, nilpotent, oscillating and unstable dynamics, against ball arithmetic."""

from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
from flint import arb, arb_mat, ctx, fmpq

import setvalued as sv
from setvalued.models.discretization import discretize
from setvalued.models.model import input_gain_at, stage_at
from tests.models.test_discretization import UNIT, claimed_reach, motion_of


def sheared(matrix, shear):
    """Return a similar matrix whose eigenvectors are nearly parallel. Whole numbers keep it exact."""
    size = len(matrix)
    upper, lower = np.eye(size) + shear * np.eye(size, k=1), np.eye(size) + np.eye(size, k=-1)
    return lower @ upper @ np.array(matrix) @ np.linalg.inv(upper).round() @ np.linalg.inv(lower).round()


#: Dynamics, and gaps from short to long.
KINDS = {
    "decay chain": (2.0**-8 * (np.eye(8, k=-1) - np.eye(8)), [1, 3000, 1e7]),
    "mild": ([[-2, 0, 1, 0], [-1, 0, 0, -1], [0, 1, -2, 0], [0, 0, 1, 0]], [0.1, 7]),
    "stiff": ([[2996, -3996], [2997, -3997]], [1e-3, 0.05, 60]),
    "very stiff": (sheared(np.diag([-1, -1e4, -1e9]), 1), [1e-6, 0.3, 1e3]),
    "stiff beside an integrator": ([[0, 1, 0], [0, -0.1, 1], [0, -1, -1e7]], [0.1, 1e10]),
    "non-normal": (sheared([[-1, 0], [0, -2]], 1e4), [1e-3, 1, 30]),
    "defective": (sheared(np.eye(3, k=1) - np.eye(3), 30), [0.01, 5]),
    "integrators": (np.eye(5, k=-1), [1e-9, 1e6]),
    "hidden integrators": (sheared(np.eye(3, k=1), 3), [0.1, 1e4]),
    "fast turns beside a slow mode": ([[-0.01, 300, 0], [-300, -0.01, 0], [1, 0, -0.5]], [0.5, 20]),
    "unstable": ([[0.5, 1], [-2, 0.5]], [3, 200]),
    "stiff and unstable": (sheared(np.diag([1, -1e5]), 2), [0.01, 250]),
}
CASES = [
    pytest.param(np.array(A, float), gap, id=f"{k}, {gap:g}")
    for k, (A, gaps) in KINDS.items()
    for gap in gaps
]


@pytest.fixture(autouse=True)
def many_digits(monkeypatch):
    monkeypatch.setattr(ctx, "prec", 1200)


def exact_flow(matrix, seconds):
    return (arb_mat(matrix.tolist()) * arb(fmpq(*Fraction(seconds).as_integer_ratio()))).exp()


def in_units(A, seed):
    units = 10.0 ** np.random.default_rng(seed).integers(-12, 13, len(A))
    return A * units[:, None] / units, units


def reach_from_below(A, G, gap):
    """Return each state's reach under noise that is constant on cells, which are finer near zero."""
    n, total = len(A), 0
    joint = np.block([[A, G[:, None]], [np.zeros(n + 1)]])
    edges = [
        Fraction(0),
        *(Fraction(gap) / 4**k for k in range(max(int(np.log2(gap * 1e10) / 2), 0), -1, -1)),
    ]
    column = arb_mat(np.eye(n + 1)[:, n:].tolist())
    for start, end in pairwise(edges):
        cells = 40 + int(np.abs(np.linalg.eigvals(A).imag).max().round(1) * float(end - start))
        step = exact_flow(joint, (end - start) / cells)
        for _ in range(cells):
            before, column = column, (step * column).mid()
            total = total + np.abs([float(change) for change in (column - before).entries()[:n]])
    return total


@pytest.mark.parametrize("scaled", [False, True], ids=["plain", "mixed units"])
@pytest.mark.parametrize(("A", "gap"), CASES)
def test_each_entry_of_the_flow_is_enclosed_closely(A, gap, scaled):
    n = len(A)
    A, units = in_units(A, 1) if scaled else (A, np.ones(n))
    B = units * np.eye(n)[0]
    _, motion = motion_of(A, gap, input_gain=B, noise=sv.Box(3, 3), noise_gain=units)
    got = np.column_stack([motion.stage.matrix, motion.input_gain, motion.drift])
    joint = np.vstack([np.column_stack([A, B, units]), np.zeros((2, n + 2))])
    for side in (-1, 1):  # the farthest gaps that round to this one
        exact = exact_flow(joint, (Fraction(gap) + Fraction(np.nextafter(gap, side * np.inf))) / 2)
        for (i, j), value in np.ndenumerate(got):
            assert abs(exact[i, j] * (3 if j > n else 1) - value) <= motion.rounding[i, j]
    scale = np.append(units, [1, 1]) / units[:, None]
    assert (motion.rounding * scale).max() <= 1e-9 * np.abs(got * scale).max()


@pytest.mark.parametrize(("A", "gap"), CASES)
def test_the_reach_is_enclosed_within_a_small_factor(A, gap):
    G = np.eye(len(A))[0] + (np.eye(len(A))[-1] if A[-1, -1] < -1e6 else 0)
    least = reach_from_below(A, G, gap)
    units = 2.0 ** np.random.default_rng(2).integers(-40, 41, len(A))
    for noise in (UNIT, sv.Ellipsoid(0, 1)):
        _, motion = motion_of(A * units[:, None] / units, gap, noise=noise, noise_gain=units * G)
        claimed = claimed_reach(motion, np.eye(len(A))) / units
        assert (least <= claimed).all() and (claimed <= 1.4 * least).all()


def test_the_end_of_a_long_chain_keeps_its_digits():
    _, motion = motion_of(2.0**-8 * (np.eye(20, k=-1) - np.eye(20)), 1.0)
    assert (motion.rounding[:, :20] <= 1e-12 * motion.stage.matrix).all()


def test_exact_entries_get_no_allowance():
    _, still = motion_of(np.zeros((2, 2)), 0.3, noise_gain=np.eye(2), input_gain=[1, 0])
    assert not still.rounding[:, :2].any()
    for gap in (0.1, 1e5):
        _, motion = motion_of([[0, 1, 0], [0, 0, 1], [0, 0, -50]], gap)
        assert (motion.rounding[:, :3] > 0).tolist() == [[0, 1, 1], [0, 0, 1], [0, 0, 1]]
        assert motion.stage.matrix[0, 0] == motion.stage.matrix[1, 1] == 1


@pytest.mark.parametrize(
    ("rate", "gain", "gap"), [(-1e-200, 1e-200, 1e-150), (-1, 1, 800), (-1, 1e-320, 1), (-1, 1e150, 5e-324)]
)
def test_what_underflows_is_still_enclosed(rate, gain, gap):
    _, motion = motion_of(rate, gap, input_gain=gain, noise=UNIT, noise_gain=gain)
    exact = exact_flow(np.array([[rate, gain], [0, 0]]), gap)
    assert (
        abs((arb(rate) * gap).exp() - motion.stage.matrix[0, 0]) <= motion.rounding[0, 0] or rate * gap == 0
    )
    assert abs(exact[0, 1] - motion.input_gain[0, 0]) <= motion.rounding[0, 1]
    assert exact[0, 1] <= claimed_reach(motion, np.eye(1))[0]


@pytest.mark.parametrize("gap", [0.01, 1, 1e4])
def test_a_flat_ellipsoid_reaches_only_along_its_line(gap):
    line = np.array([0.1, 0.7])
    _, motion = motion_of(np.diag([-1, -3]), gap, noise=sv.Ellipsoid([0, 0], np.outer(line, line)))
    ratios = claimed_reach(motion, np.eye(2)) / (line * -np.expm1([-gap, -3 * gap]) / [1, 3])
    assert ((ratios >= 1) & (ratios <= 1.006)).all()


@pytest.mark.parametrize(
    ("dynamics", "columns"),
    [(np.zeros((3, 3)), 3), (-np.diag([1, 2, 3]), 3), ([[0, 1, 0], [0, 0, 0], [0, 0, 0]], 5)],
)
def test_the_noise_takes_few_columns(dynamics, columns):
    _, motion = motion_of(dynamics, 0.5, noise=sv.Box(-np.ones(3), np.ones(3)))
    assert motion.stage.noise_gain.shape[1] == columns


def test_a_motion_does_not_depend_on_earlier_gaps():
    model = sv.ContinuousModel(KINDS["stiff"][0], [], noise_gain=[1, 0])
    results = []
    for gaps in ([0.02, 7.3], [60, 1e-3, 0.021, 7.31, 0.02, 7.3]):
        for other in range(1, 10):  # These push the model out of the cache.
            motion_of(other, 1.0)
        motions = [discretize(stage_at(model, 0), input_gain_at(model, 0), gap) for gap in gaps][-2:]
        results.append(
            [np.hstack([m.stage.matrix, m.stage.noise_gain, m.rounding]).tolist() for m in motions]
        )
    assert results[0] == results[1]
