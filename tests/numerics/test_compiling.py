"""The decorators, on tiny functions."""

import runpy

import numba
import numba.core.caching
import numba.core.cpu
import numpy as np
import pytest

from setvalued.numerics import compiling

SOURCE = """
import numpy as np
from setvalued.numerics.compiling import compiled, in_place, inlined, kernel

@kernel
def doubled(x):
    y = np.empty(1)
    y[0] = 2 * x[0]
    return y

@in_place
def first(x):
    return x[0]

@inlined
def plus_one(x):
    return x + 1

@compiled
def entry(x):
    return plus_one(first(doubled(x)))
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Return a function that loads the kernels anew, runs them, and counts the compilations."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "small.py").write_text(SOURCE)

    def run():
        compiling._counting.cache_clear()
        entry = runpy.run_path(str(tmp_path / "small.py"), None, "tests")["entry"]
        assert entry(np.array([20.5])) == 42
        return sum(entry.stats.cache_misses.values())

    yield run
    compiling._counting.cache_clear()


def test_a_damaged_cache_repairs_itself(start, tmp_path):
    start()
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:50])
    assert [start(), start()] == [1, 0]


def test_a_numba_without_the_private_hooks(start, monkeypatch):
    options = numba.core.cpu.CPUTargetOptions
    monkeypatch.delattr(next(base for base in options.__mro__ if "_nrt" in vars(base)), "_nrt")
    monkeypatch.delattr(numba.core.caching, "FunctionCache")
    with pytest.raises(KeyError, match="_nrt"):
        numba.njit(_nrt=False)(lambda: 1)()
    assert start() == 1


def test_this_numba_spares_the_counting_of_references():
    """Failing means slower kernels, and no wrong results."""
    assert compiling._counting(False) == {"_nrt": False}
