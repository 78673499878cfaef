"""The widths of commit 7a2d1d9 on quick linear runs. `benchmarks.acceptance` compares all the others."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests import acceptance

RELEASED = json.loads(Path(__file__).with_name("released_widths.json").read_text())


@pytest.mark.filterwarnings("ignore::setvalued.WindowWarning")
@pytest.mark.parametrize("name", RELEASED)
def test_no_run_has_become_wider(name):
    assert (np.array(acceptance.widths(acceptance.RUNS[name]()())) <= 1.02 * np.array(RELEASED[name])).all()
