"""Everything that a set promises, against rational arithmetic, from underflow to overflow."""

import math
import pickle
from fractions import Fraction

import numpy as np
import pytest

import setvalued as sv
from setvalued.sets import rounding
from setvalued.sets.union import cover

exact = np.vectorize(Fraction, otypes=[object])


def semidefinite(matrix):
    """Decide it exactly, by elimination."""
    while len(matrix):
        pivot, row = matrix[0, 0], matrix[0, 1:]
        if pivot < 0 or (pivot == 0 and row.any()):
            return False
        matrix = matrix[1:, 1:] - np.outer(row, row) / (pivot or 1)
    return True


def above_root(value, square):
    return value >= 0 and value**2 >= square


def draw(rng, size, low, high):
    return rng.standard_normal(size) * 10.0 ** rng.integers(low, high, size)


def test_around_gives_the_tightest_box_that_holds_the_exact_one():
    rng = np.random.default_rng(0)
    for span in (1, 20, 300):
        center, radius = draw(rng, 200, -span, span), np.abs(draw(rng, 200, -span, span))
        box = sv.Box.around(center, radius)
        low, high = exact(center) - exact(radius), exact(center) + exact(radius)
        assert (exact(box.lower) <= low).all() and (low < exact(np.nextafter(box.lower, np.inf))).all()
        assert (exact(box.upper) >= high).all() and (high > exact(np.nextafter(box.upper, -np.inf))).all()
        assert pickle.loads(pickle.dumps(box)) == box
    assert sv.Box.around([1, 0], [0.5, 0.1]) == sv.Box([0.5, -0.1], [1.5, 0.1])


@pytest.mark.parametrize(("low", "high"), [(-2, 2), (-170, -150), (-320, 300), (150, 160)])
def test_the_support_of_a_box_is_never_below_the_exact_one(low, high):
    rng = np.random.default_rng(1)
    for _ in range(100):
        corner, a = draw(rng, 3, low, high), draw(rng, 3, low, high)
        assert sv.Box(corner, corner).support(a) >= exact(a) @ exact(corner)


def test_terms_that_overflow_may_cancel():
    assert sv.Box([1e308, 1e308], [1e308, 1e308]).support([4, -4]) == 0
    assert sv.Box([0, 1e308], [np.inf, 1e308]).support([1, -4]) == np.inf


@pytest.mark.parametrize(("low", "high"), [(-2, 2), (-162, -150), (-160, 150), (145, 153)])
def test_an_ellipsoid_rounds_outward_in_any_units(low, high):
    rng = np.random.default_rng(2)
    for _ in range(60):
        E = draw(rng, 3, low, high)[:, None] * rng.standard_normal((3, 3))
        center = draw(rng, 3, low, high + 20) * rng.integers(0, 2)
        ellipsoid = sv.Ellipsoid(center, E @ E.T + np.diag([4e-323] * 3))
        c, P, a = exact(center), exact(ellipsoid.shape_matrix), draw(rng, 3, -200, 100)
        assert all(map(above_root, exact(ellipsoid.upper) - c, P.diagonal()))
        assert all(map(above_root, c - exact(ellipsoid.lower), P.diagonal()))
        assert above_root(Fraction(ellipsoid.support(a)) - exact(a) @ c, exact(a) @ P @ exact(a))
        assert ellipsoid.contains(center + E @ [0.6, 0, 0.79])


def test_a_large_offset_costs_one_unit_in_the_last_place():
    rng = np.random.default_rng(3)
    for center, radius in zip(rng.uniform(1.1e9, 2e9, 50), rng.uniform(0, 1e-3, 50), strict=True):
        ellipsoid, edge = sv.Ellipsoid(center, radius**2), Fraction(center) + Fraction(radius)
        for bound in (ellipsoid.upper[0], ellipsoid.support(1), -sv.Ellipsoid(-center, radius**2).lower[0]):
            assert 0 <= Fraction(bound) - edge <= math.ulp(center)


def test_a_point_is_refused_only_on_evidence(monkeypatch):
    assert sv.Ellipsoid([1e300, 0], np.diag([1e-300, 1])).contains([1e300, 0.5])
    assert not sv.Ellipsoid([1e308, 0], np.eye(2)).contains([-1e308, 0])
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: (np.full(2, 0.01), np.eye(2)))
    assert sv.Ellipsoid([0, 0], [[2, 1], [1, 2]]).contains([1, 1])


@pytest.mark.parametrize("defect", [1e-13, 1e-10])
@pytest.mark.parametrize("symmetric", [True, False])
def test_a_repaired_shape_matrix_is_semidefinite_and_above_the_given_one(defect, symmetric):
    rng = np.random.default_rng(4)
    for _ in range(20):
        v = draw(rng, 3, -100, 100)
        blur = rng.uniform(0.5, 1, (3, 3)) * (1 - np.eye(3))
        given = np.outer(v, v) * (1 + defect * (blur + blur.T if symmetric else blur))
        P = sv.Ellipsoid(np.zeros(3), given).shape_matrix
        np.testing.assert_allclose(P, given, rtol=20 * defect)
        assert (P == P.T).all() and semidefinite(exact(P))
        for half in (np.tril(given), np.triu(given).T):
            assert semidefinite(exact(P) - exact(half + np.tril(half, -1).T))
        assert (sv.Ellipsoid(np.zeros(3), P).shape_matrix == P).all()


@pytest.mark.parametrize("matrix", [[[5e-324]], [[1, 1], [1, 1]], [[0, 0], [0, 1.7e308]], [[0]]])
def test_a_sound_shape_matrix_is_kept(matrix):
    assert sv.Ellipsoid(np.zeros(len(matrix)), matrix).shape_matrix.tolist() == matrix


@pytest.mark.parametrize("size", [1, 2, 3, 5])
@pytest.mark.parametrize("unit", [1e-320, 1e-160, 1, 1e150])
def test_eigenvalues_and_norms_are_bounded_from_above(size, unit):
    rng, identity = np.random.default_rng(size), exact(np.eye(size))
    for _ in range(10):
        M = rng.standard_normal((size, size)) * unit
        bound = rounding.largest_eigenvalue(M + M.T)
        assert semidefinite(Fraction(bound) * identity - exact(M + M.T))
        assert bound <= np.linalg.eigvalsh(M + M.T)[-1] + 1e-12 * unit + 1e-321
        assert semidefinite(Fraction(rounding.norm_up(M)) ** 2 * identity - exact(M).T @ exact(M))


def test_a_wrong_eigenvalue_costs_only_width(monkeypatch):
    monkeypatch.setattr(np.linalg, "eigvalsh", lambda matrix: np.ones(3))
    assert rounding.largest_eigenvalue(np.ones((3, 3))) >= 3


@pytest.mark.parametrize("unit", [1e-200, 1e-160, 1, 1e150, 1e200])
def test_the_error_bound_reaches_the_corner_and_the_longest_axis(unit):
    box = sv.Box([-3 * unit, -4 * unit], [3 * unit, 4 * unit])
    bound = sv.Estimate(0, (box,), box.lower, box.upper, "newton").error_bound
    assert above_root(Fraction(bound), exact(box.upper) @ exact(box.upper)) and bound < 5.001 * unit
    if 1e-200 < unit < 1e200:
        ball = sv.Ellipsoid(np.zeros(3), unit**2 * (np.eye(3) + 1))
        bound = sv.Estimate(0, (ball,), ball.lower, ball.upper, "newton").error_bound
        assert above_root(Fraction(bound), 4 * Fraction(unit**2)) and bound < 2.01 * unit


def holds(outer, inner):
    """The S-lemma, exactly: some λ gives ``[[P − Q/λ, d], [d', 1 − λ]] ⪰ 0``."""
    P, Q = exact(outer.shape_matrix), exact(inner.shape_matrix)
    d = exact(inner.center) - exact(outer.center)
    return lambda share: semidefinite(P - Q / share - np.outer(d, d) / (1 - share))


@pytest.mark.parametrize(("low", "high"), [(0, 1), (-12, 12), (-162, -150), (-160, 140)])
@pytest.mark.parametrize("offset", [0, 1e12])
def test_a_cover_holds_every_ellipsoid(low, high, offset):
    rng = np.random.default_rng(5)
    for _ in range(5):
        unit = np.abs(draw(rng, 3, low, high)) * [1, 1, rng.integers(0, 2)]
        factors = unit[:, None] * rng.integers(-3, 4, (3, 3, 2))
        parts = [
            sv.Ellipsoid(unit * (offset + rng.standard_normal(3)), E @ E.T + np.diag(4e-323 * (unit > 0)))
            for E in factors
        ]
        outer = cover(parts)
        hull = sv.Box(np.min([p.lower for p in parts], axis=0), np.max([p.upper for p in parts], axis=0))
        scale = np.maximum(hull.radius, 1e-150)
        for part in parts:
            shift, width = (part.center - outer.center) / scale, part.radius / scale
            eta = math.sqrt((shift @ shift + 1e-24) / (width @ width + 1e-24))
            assert holds(outer, part)(1 / (1 + Fraction(eta)))
        assert (outer.radius <= 4 * scale * (unit > 0)).all()


def test_a_cover_does_not_trust_its_eigenvectors(monkeypatch):
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: (np.zeros(2), np.eye(2)))
    outer = cover([sv.Ellipsoid([0, 0], np.diag([1, 0.01])), sv.Ellipsoid([0, 0], np.diag([0.01, 1]))])
    assert (outer.upper >= 1).all()


def test_a_cover_is_a_box_where_no_ellipsoid_serves():
    assert cover([sv.Ellipsoid(0, 0), sv.Box(2, 3)]) == sv.Box(0, 3)
    assert cover([sv.Ellipsoid(-1e200, 0), sv.Ellipsoid(1e200, 0)]) == sv.Box(-1e200, 1e200)
