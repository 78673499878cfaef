"""Messages and saved states share one format for sets and times. It must not move a single bit."""

from fractions import Fraction

import numpy as np

import setvalued as sv
from setvalued.sets.ellipsoid import trusted_ellipsoid


def test_every_bit_of_a_set_and_of_a_time_survives():
    rng = np.random.default_rng(0)
    sets = [trusted_ellipsoid(np.zeros(2), np.diag([5e-324, 0.0])), sv.Box([-5e-324, 0], [0.1, 2.0**60])]
    for _ in range(40):
        units = 10.0 ** rng.integers(-100, 100, 2)
        center, factor = units * rng.normal(size=2), units[:, None] * rng.normal(size=(2, rng.integers(1, 3)))
        sets += [sv.Ellipsoid(center, factor @ factor.T), sv.Box(center - units, center + units)]
    for seconds in (Fraction(5e-324) / 10**9, Fraction("1744026016.000000000000000001"), Fraction(-1, 3)):
        message = sv.Message.from_json(sv.Message("node", 0, sets, seconds).to_json())
        assert message.sets == tuple(sets) and message.seconds == seconds
