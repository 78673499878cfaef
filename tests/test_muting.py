import threading
import warnings
from pathlib import Path

import pytest

import kalman_baselines as kb
import setvalued as sv
from setvalued.muting import muted
from setvalued.solvers.choice import run_solver


def test_only_the_chosen_category_is_muted_and_only_within_the_block():
    with warnings.catch_warnings(record=True, action="always") as shown:
        before = list(warnings.filters)
        with muted(sv.SolverWarning):
            with muted():
                warnings.warn("nested", stacklevel=1)
            warnings.warn("chosen", sv.SolverWarning, stacklevel=1)
            warnings.warn("other", stacklevel=1)
        warnings.warn("after", sv.SolverWarning, stacklevel=1)
        assert warnings.filters == before
    assert [str(warning.message) for warning in shown] == ["other", "after"]


def test_overlapping_solves_mute_no_other_thread_and_leave_nothing_behind():
    entered, released = ([threading.Event(), threading.Event()] for _ in range(2))
    results = []

    def solve(i):
        entered[i].set()
        released[i].wait()
        warnings.warn("the solver's", stacklevel=1)
        return i

    threads = [threading.Thread(target=lambda i=i: results.append(run_solver(solve, i))) for i in range(2)]
    with warnings.catch_warnings(action="error"):
        before = list(warnings.filters)
        for thread, event in zip(threads, entered, strict=True):
            thread.start()
            event.wait()
        try:
            with pytest.raises(UserWarning):
                warnings.warn("the user's", stacklevel=1)
        finally:
            for thread, event in zip(threads, released, strict=True):  # First in, first out.
                event.set()
                thread.join()
        assert warnings.filters == before
    assert results == [0, 1]


def test_no_module_swaps_the_filters_of_the_whole_process():
    sources = [path for package in (sv, kb) for path in Path(package.__file__).parent.rglob("*.py")]
    assert [path.name for path in sources if "catch_warnings(" in path.read_text(encoding="utf-8")] == []
