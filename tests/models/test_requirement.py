import math
from decimal import Decimal
from fractions import Fraction
from itertools import product

import numpy as np
import pytest

import setvalued as sv
from setvalued.models.requirement import in_words


def verdict(lower, upper, /, **arguments):
    return sv.Requirement("r", **arguments).verdicts(sv.Trajectory.from_bounds([lower], [upper]))[0]


def test_a_decimal_limit_is_taken_exactly():
    """The double 0.1 lies above one tenth, and the double 0.3 under three tenths."""
    tenth, below = Decimal("0.1"), math.nextafter(0.1, 0)
    assert verdict([0], [0.1], state="x1", upper=tenth) == "undecided"
    assert verdict([0], [below], state="x1", upper=tenth) == "proven"
    assert verdict([0.1], [1], state="x1", upper=tenth) == "violated"
    assert verdict([below], [1], state="x1", upper=tenth) == "undecided"
    assert verdict([0.3], [1], state="x1", lower=Decimal("0.3")) == "undecided"
    assert verdict([0], [0.3], state="x1", lower=Decimal("0.3")) == "violated"
    assert verdict([0], [0.1], state="x1", upper=0.1) == "proven"


def test_a_set_that_touches_a_limit():
    assert verdict([1, 0], [2, 1], combination=[1, -1], lower=0, upper=2) == "proven"
    assert verdict([1, 0], [2, 1], combination=[1, -1], lower=2) == "undecided"


def test_verdicts_agree_with_exact_arithmetic_at_the_last_bit():
    rng = np.random.default_rng(0)
    for _ in range(150):
        a = [Decimal(int(n)) / 10 for n in rng.integers(1, 30, 3) * rng.choice([-1, 1], 3)]
        lower = rng.normal(size=3) + rng.choice([0, 5e6])
        upper = lower + rng.choice([0, 1], 3)
        corners = product(*zip(lower, upper, strict=True))
        values = [sum(Fraction(c) * Fraction(x) for c, x in zip(a, point, strict=True)) for point in corners]
        limit = Decimal(f"{float(rng.choice([min, max])(values)):.16g}")
        found = verdict(lower, upper, combination=a, upper=limit)
        assert found != "proven" or max(values) <= limit
        assert found != "violated" or min(values) > limit


def test_a_combination_uses_more_than_the_box():
    """Only the difference is measured, so each state is known to ±10 and the difference to ±0.1."""
    model = sv.Model(np.eye(2), [sv.Sensor([[1, -1]], noise=sv.Box(-0.1, 0.1))], noise_gain=np.eye(2))
    bounds = sv.WindowEstimator(model, sv.Box([-10, -10], [10, 10])).run([0.0, 1.0, 2.0])
    gap = sv.Requirement("gap", combination=[1, -1], upper=1)
    assert gap.verdicts(bounds) == ("proven", "undecided", "violated")
    assert in_words(gap, model.states, ["m", "m"]) == "x1 − x2 ≤ 1 m"
    assert len(bounds.plot(requirements=[gap], relative=True).axes) == 3


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        ({"upper": 1}, "exactly one"),
        ({"state": "x1"}, "needs a limit"),
        ({"state": "x1", "lower": 2, "upper": 1}, "Swap"),
        ({"state": "x1", "upper": math.nan}, "upper"),
        ({"state": "x1", "upper": "1"}, "plain number"),
        ({"state": "y", "upper": 1}, "no state"),
        ({"combination": [0], "upper": 1}, "but 0"),
        ({"combination": [1, 1], "upper": 1}, "length 1"),
    ],
)
def test_refusals(arguments, word):
    with pytest.raises(sv.ModelError, match=word):
        verdict([0], [1], **arguments)
