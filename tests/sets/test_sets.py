import copy
import pickle

import numpy as np
import pytest

import setvalued as sv
from tests.estimators.exact import rational

SETS = [sv.Box([-1, 2], [3, 2.5]), sv.Ellipsoid([1, -2], [[4, 1], [1, 2]])]


def unit_vectors(count, size):
    vectors = np.random.default_rng(0).standard_normal((count, size))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-6] * 3, [1e6] * 3, [1e-8, 1, 1e8]])
@pytest.mark.parametrize("rank", [1, 2, 3])
def test_an_ellipsoid_is_the_image_of_the_unit_ball(units, rank):
    E = np.array(units)[:, None] * np.random.default_rng(rank).standard_normal((3, rank))
    center = np.multiply(units, [5, -2, 0])
    ellipsoid = sv.Ellipsoid(center, E @ E.T)
    for u in unit_vectors(20, rank):
        assert ellipsoid.contains(center + E @ u * (1 - 1e-12))
        assert not ellipsoid.contains(center + E @ u * (1 + 1e-6))
    for a in unit_vectors(20, 3) / units:
        assert ellipsoid.support(a) == pytest.approx(a @ center + np.linalg.norm(a @ E), abs=1e-10)
    np.testing.assert_allclose(ellipsoid.upper - center, np.linalg.norm(E, axis=1), rtol=1e-12)
    np.testing.assert_allclose(center - ellipsoid.lower, np.linalg.norm(E, axis=1), rtol=1e-12)
    np.testing.assert_allclose(ellipsoid.factor @ ellipsoid.factor.T, E @ E.T, rtol=1e-10)


def test_a_flat_ellipsoid_holds_nothing_off_its_plane():
    assert not sv.Ellipsoid([0, 0], [[1, 1], [1, 1]]).contains([0.5, 0.50001])
    assert not sv.Ellipsoid([0, 0], [[1, 0], [0, 0]]).contains([0.5, 1e-30])
    point = sv.Ellipsoid([1, 2], np.zeros((2, 2)))
    assert point.contains([1, 2]) and not point.contains([1, 2 + 1e-12])
    assert point.lower.tolist() == point.upper.tolist() == [1, 2]


def test_bounds_are_rounded_outward():
    rng = np.random.default_rng(1)
    for _ in range(100):
        center, E, a = rng.normal(0, 1e3, 2), rng.standard_normal((2, 2)), rng.standard_normal(2)
        ellipsoid, box = sv.Ellipsoid(center, E @ E.T), sv.Box.around(center, np.abs(E[0]))
        c, P, direction = rational(center), rational(ellipsoid.shape_matrix), rational(a)
        assert (rational(ellipsoid.support(a)) - direction @ c) ** 2 >= direction @ P @ direction
        assert ((rational(ellipsoid.upper) - c) ** 2 >= P.diagonal()).all()
        assert ((rational(ellipsoid.lower) - c) ** 2 >= P.diagonal()).all()
        assert rational(box.support(a)) >= direction @ rational(np.where(a > 0, box.upper, box.lower))


def test_a_box_answers_from_its_corners():
    box = sv.Box.around([1, 10], [2, 0])
    assert (box.lower.tolist(), box.upper.tolist()) == ([-1, 10], [3, 10])
    assert (box.center.tolist(), box.radius.tolist()) == ([1, 10], [2, 0])
    assert box.contains([3, 10]) and not box.contains([np.nextafter(3, 4), 10])
    assert box.support([-2, 1]) == pytest.approx(12)


def test_a_box_may_be_open_on_one_side():
    box = sv.Box([0, -np.inf], [np.inf, 1])
    assert box.contains([1e300, -1e300])
    assert box.support([-1, 0]) == 0 and box.support([1, 1]) == np.inf


@pytest.mark.parametrize(
    "matrix",
    [[[2, 1 + 1e-15], [1, 2]], [[1, 1 + 1e-15], [1 + 1e-15, 1]], [[1, 1e-17], [0, -1e-17]]],
    ids=["asymmetric", "indefinite", "negative diagonal"],
)
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_defects_of_rounding_are_accepted(matrix, unit):
    ellipsoid = sv.Ellipsoid([0, 0], unit * np.array(matrix))
    assert (ellipsoid.shape_matrix == ellipsoid.shape_matrix.T).all()
    np.testing.assert_allclose(ellipsoid.shape_matrix / unit, matrix, atol=1e-13)
    assert np.isfinite(ellipsoid.upper).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sv.Ellipsoid([0, 0], [[1, 2], [2, 1]]), "shape_matrix is indefinite"),
        (lambda: sv.Ellipsoid([0, 0], [[1e-20, 2e-20], [2e-20, 1e-20]]), "shape_matrix is indefinite"),
        (lambda: sv.Ellipsoid([0, 0], [[1, 0.1], [0.1, 0]]), "shape_matrix is indefinite"),
        (lambda: sv.Ellipsoid([0, 0], [[1e12, 0.5], [0, 1e-12]]), "shape_matrix is not symmetric"),
        (lambda: sv.Ellipsoid([0, 0], [[1, 0.5], [0, 1]]), "shape_matrix is not symmetric"),
        (lambda: sv.Ellipsoid([0, 0], 1), r"shape_matrix has shape \(1, 1\)"),
        (lambda: sv.Ellipsoid([0, 0], [1, 1]), "shape_matrix has shape"),
        (lambda: sv.Ellipsoid(0, np.nan), "shape_matrix has nan"),
        (lambda: sv.Ellipsoid(np.inf, 1), "center has inf"),
        (lambda: sv.Ellipsoid(1j, 1), "center must be real"),
        (lambda: sv.Ellipsoid([], []), "center is empty"),
        (lambda: sv.Box([0, 2], [1, 1]), r"lower\[1\] is 2.0"),
        (lambda: sv.Box(np.nan, 1), r"lower\[0\] is nan"),
        (lambda: sv.Box(np.inf, np.inf), "holds no number"),
        (lambda: sv.Box([0, 0], 1), "upper has length 1"),
        (lambda: sv.Box(np.zeros((2, 2)), np.ones((2, 2))), "lower must be a vector"),
        (lambda: sv.Box([0, [1]], [1, 2]), "lower must be real"),
        (lambda: sv.Box.around(0, -1), "radius"),
        (lambda: sv.Box.around([0, 0], 1), "radius has length 1"),
    ],
)
def test_errors_name_the_argument(make, message):
    with pytest.raises(sv.ModelError, match=message):
        make()


@pytest.mark.parametrize("region", SETS)
def test_queries_are_never_broadcast(region):
    with pytest.raises(sv.ModelError, match="x has length 1"):
        region.contains(0)
    with pytest.raises(sv.ModelError, match="a has length 3"):
        region.support([1, 0, 0])


@pytest.mark.parametrize("region", SETS)
def test_sets_are_values(region):
    shown = eval(repr(region), vars(sv).copy())
    for twin in (pickle.loads(pickle.dumps(region)), copy.deepcopy(region), shown):
        assert twin == region and hash(twin) == hash(region)
        with pytest.raises(AttributeError):
            twin.lower = np.zeros(2)
        with pytest.raises(ValueError, match="read-only"):
            (twin.lower if isinstance(twin, sv.Box) else twin.shape_matrix)[0] = 7
    assert SETS.count(region) == 1


def test_sets_copy_their_arguments():
    center, matrix = np.zeros(2), np.eye(2)
    ellipsoid, box = sv.Ellipsoid(center, matrix), sv.Box(center, matrix[0])
    center += 5
    matrix *= 9
    assert ellipsoid == sv.Ellipsoid([0, 0], np.eye(2)) and box == sv.Box([0, 0], [1, 0])
