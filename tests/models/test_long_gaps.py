"""A long gap after a few jittery rows is counted rightly, or refused."""

import numpy as np
import pytest

from setvalued.models.pace import Pace, PaceError


def last_count(stamps, at_once):
    gaps, pace = np.diff(stamps).tolist(), Pace()
    if at_once:
        pace.expect(gaps, discrete=True)
    try:
        return [pace.count(gap) for gap in gaps][-1]
    except PaceError:
        return None


@pytest.mark.parametrize("at_once", [False, True])
def test_no_gap_is_miscounted(at_once):
    rng, counted = np.random.default_rng(5), 0
    for _ in range(8000):
        rows, steps = rng.choice([2, 3, 4, 6, 12, 40]), int(10 ** rng.uniform(0.3, 3.3))
        jitter = rng.choice([0.001, 0.03, 0.1]) * rng.uniform(-1, 1, rows + 1)
        found = last_count(np.r_[np.arange(rows), rows - 1 + steps] + jitter, at_once)
        assert found in (None, steps - 1)
        counted += found is not None
    assert counted > 1600


@pytest.mark.parametrize("at_once", [False, True])
def test_even_stamps_need_few_rows(at_once):
    assert last_count([0, 0.1, 50], at_once) == 498
