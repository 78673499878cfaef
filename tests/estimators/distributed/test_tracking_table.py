"""The comparison of Zhu (2012), section 5.2, over 200 runs."""

import pytest

import setvalued as sv
from setvalued.studies.tracking_table import BOUNDS, METHODS, _escapes, tracking_table

#: Mean half-widths of position and velocity, from an independent implementation over 100 runs.
REFERENCE = {
    "ellipsoid": [(4.73, 7.39), (4.38, 7.08), (3.79, 6.64), (3.04, 6.78), (2.34, 6.45)],
    "box": [(5.16, 11.88), (4.71, 10.98), (4.14, 10.35), (3.08, 8.88), (2.37, 7.83)],
}


def test_the_table_its_orderings_and_no_escape():
    table = tracking_table(200)
    assert [score.escapes for score in table.values()] == [0] * 10
    for bound in BOUNDS:
        widths = [table[method, bound].half_widths for method in METHODS]
        for method, measured, expected in zip(METHODS, widths, REFERENCE[bound], strict=True):
            assert measured == pytest.approx(expected, rel=0.05), (method, bound)
        sensor, centralized, distributed, centralized_three, distributed_three = widths
        assert (centralized < sensor).all() and (distributed < centralized).all()
        assert (distributed_three < centralized_three).all()
        assert (centralized_three < centralized).all() and (distributed_three < distributed).all()


def test_an_escape_would_be_counted():
    disc = sv.Ellipsoid([0, 0], [[1, 0], [0, 1]])
    estimates = tuple(sv.Estimate(k, (disc,), disc.lower, disc.upper * [1, 0.5], "newton") for k in range(3))
    assert _escapes(sv.Trajectory(estimates, ("x", "y")), [[0.5, 0.4], [0.8, -0.8], [0, 0.7]]) == 2
