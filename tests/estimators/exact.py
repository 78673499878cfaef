"""Degenerate systems whose true states are known with no rounding, and a test of membership with none.

Every number is a small multiple of a power of two, so a short run is exact in floating point. Noises sit
on corners and poles, which makes sets that touch in a single point the rule.
"""

from fractions import Fraction

import numpy as np

import setvalued as sv

STEPS = 7
rational = np.vectorize(Fraction, otypes=[object])


def holds_exactly(region, x):
    if isinstance(region, sv.Box):
        return bool(((region.lower <= x) & (x <= region.upper)).all())
    offset = rational(x) - rational(region.center)
    rest = rational(region.shape_matrix) - np.outer(offset, offset)
    while len(rest):  # x is inside if and only if this matrix is positive semidefinite
        pivot, column = rest[0, 0], rest[1:, 0]
        if pivot < 0 or (pivot == 0 and column.any()):
            return False
        rest = rest[1:, 1:] - np.outer(column, column) / (pivot or Fraction(1))
    return True


def _matrix(rng, *shape):
    return rng.integers(-2, 3, shape) / 2


def _set(rng, units, center):
    """Return a set, often flat, and a function that draws an extreme point of it."""
    size = len(units)
    if rng.random() < 0.5:
        radius = units * rng.integers(0, 3, size)
        return sv.Box.around(center, radius), lambda: center + radius * rng.choice([-1, 1], size)
    E = units[:, None] * _matrix(rng, size, int(rng.integers(1, size + 2)))
    return sv.Ellipsoid(center, E @ E.T), lambda: center + rng.choice([-1, 1]) * rng.choice(E.T)


def _stage(rng, outputs, states, uncertain):
    """Return a map between these units, as a matrix, as keywords, and as a function that draws."""
    matrix = outputs[:, None] * _matrix(rng, len(outputs), len(states)) / states
    keywords, terms = {}, [lambda x: rational(matrix) @ x]
    if rng.random() < 0.75:
        size = int(rng.integers(1, 3))
        gain = outputs[:, None] * _matrix(rng, len(outputs), size)
        noise, draw = _set(rng, np.ones(size), _matrix(rng, size))
        keywords |= {"noise": noise, "noise_gain": gain}
        terms.append(lambda x: rational(gain @ draw()))
    if uncertain and rng.random() < 0.7:
        size = int(rng.integers(1, 3))
        left, right = outputs[:, None] * _matrix(rng, len(outputs), size), _matrix(rng, size, len(states))
        right = right / states / 2
        blocks = [[sv.ScalarBlock(size)], [sv.ScalarBlock()] * size, None][rng.integers(3)]
        keywords["uncertainty"] = sv.LFR(left, right, blocks=blocks)
        terms.append(lambda x: int(rng.choice([-1, 1])) * rational(left @ right) @ x)
    return matrix, keywords, lambda x: sum(term(x) for term in terms)


def exact_run(seed, *, uncertain=False, spread=0, offset=0.0, sensors=None):
    """Return a model, an initial set, the true states and measurements with gaps.

    Units differ by up to ``2**spread`` either way, and the start lies about `offset` units from zero.
    """
    rng = np.random.default_rng(seed)

    def units(most):
        return 2.0 ** rng.integers(-spread, spread + 1, rng.integers(1, most + 1))

    states = units(3)
    transition, keywords, move = _stage(rng, states, states, uncertain)
    stages = [_stage(rng, units(2), states, uncertain) for _ in range(sensors or rng.integers(1, 4))]
    model = sv.Model(transition, [sv.Sensor(matrix, **rest) for matrix, rest, _ in stages], **keywords)
    initial, draw = _set(rng, 2 * states, states * offset * _matrix(rng, len(states)))
    truth = [rational(draw())]
    while len(truth) < STEPS:
        truth.append(move(truth[-1]))
    exact = np.array([np.concatenate([x, *(read(x) for _, _, read in stages)]) for x in truth])
    table = exact.astype(float)
    assert (rational(table) == exact).all()
    measurements = table[:, len(states) :]
    measurements[rng.random(measurements.shape) < 0.15] = np.nan
    return model, initial, table[:, : len(states)], measurements
