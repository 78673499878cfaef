"""Each call of `start` makes a new dispatcher, which knows as little as a new process."""

import numba
import numba.core.caching
import numba.core.dispatcher
import pytest

from kalman_baselines.core.caching import cached_njit


def triple(x):
    return 3 * x


def start():
    """Return how often the function had to be compiled."""
    function = cached_njit(triple)
    assert function(14) == 42
    return sum(function.stats.cache_misses.values())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def flipped(share):
    def damage(content):
        at = int(share * (len(content) - 1))
        return content[:at] + bytes([content[at] ^ 4]) + content[at + 1 :]

    return damage


DAMAGE = {
    "empty": lambda content: b"",
    "cut": lambda content: content[: len(content) // 2],
    "garbage": lambda content: content[::-1],
    "early bit": flipped(0.1),
    "middle bit": flipped(0.5),
    "last bit": flipped(1),
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_costs_one_compilation(folder, suffix, damage):
    assert [start(), start()] == [1, 0]
    (path,) = folder.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [start(), start()] == [1, 0]


def test_a_lost_file_costs_one_compilation(folder):
    start()
    for suffix in ("nbi", "nbc"):
        next(folder.rglob(f"*.{suffix}")).unlink()
        assert [start(), start()] == [1, 0]


def test_signatures_are_kept_side_by_side_and_apart(folder):
    start()
    assert cached_njit(triple)(0.5) == 1.5
    assert start() == 0
    first, second = sorted(folder.rglob("*.nbc"))
    first.write_bytes(second.read_bytes())
    assert [start(), start()] == [1, 0]


def test_no_folder_can_hold_the_cache(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    assert [start(), start()] == [1, 1]


def test_the_disk_is_full(monkeypatch):
    def refuse(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(numba.core.caching.FunctionCache, "save_overload", refuse)
    assert [start(), start()] == [1, 1]


def test_a_numba_that_keeps_its_cache_elsewhere_runs_uncached(folder, monkeypatch):
    monkeypatch.setattr(
        numba.core.dispatcher.Dispatcher, "enable_caching", lambda self: delattr(self, "_cache")
    )
    assert [start(), start()] == [1, 1]
    assert not list(folder.rglob("*.nb?"))
