import pickle
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np

import kalman_baselines as kb
from kalman_baselines.aliases import MOVED
from tests.baselines.stored_filters import started_filters


def test_an_old_name_is_the_same_module():
    for old, new in MOVED.items():
        assert import_module(old) is import_module(new) is getattr(kb, old.rpartition(".")[2])
        assert import_module(new).__spec__.name == new


def test_an_old_import_as_the_first_one():
    code = "from kalman_baselines.model import Sensor; import kalman_baselines.kalman as k; k.KalmanFilter"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_filters_pickled_under_the_old_names_go_on():
    stored = Path(__file__).with_name("flat-layout.pickle").read_bytes()
    assert b"kalman_baselines.model" in stored and b"kalman_baselines.models" not in stored
    for old, new in zip(pickle.loads(stored), started_filters(), strict=True):
        assert type(old) is type(new)
        got, expected = old.step([0.1, 0.7]), new.step([0.1, 0.7])
        np.testing.assert_allclose([got.mean, got.cov[0]], [expected.mean, expected.cov[0]], rtol=1e-12)


def test_every_exported_name_exists():
    assert all(getattr(kb, name).__name__ == name and name in dir(kb) for name in kb.__all__)
