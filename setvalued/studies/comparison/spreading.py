"""Spread numbered runs over cores or a cluster, so that one that kills its process costs no other."""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager
from typing import Any, TypeVar

from setvalued.errors import ModelError

T = TypeVar("T")


def spread(work: Callable[[int], T], runs: range, jobs: int | None) -> Iterator[T | None]:
    """Yield ``work(run)`` for each run in order, or None where its process died.

    The backend is joblib's current one. Each run gets a copy of `work`, so threads share nothing.
    """
    if jobs == 1:
        return map(work, runs)
    import cloudpickle
    from joblib import effective_n_jobs

    if effective_n_jobs(jobs) == 1 and not _on_dask():
        return map(work, runs)
    try:
        parcel = cloudpickle.dumps(work)
    except (pickle.PicklingError, TypeError) as error:
        raise ModelError(
            f"The model or a method cannot be sent to another process ({error}). Use jobs=1, or functions "
            "that hold no open file, lock or connection."
        ) from None
    return _surviving(parcel, runs, jobs)


def _perform(parcel: bytes, run: int) -> Any:
    return pickle.loads(parcel)(run)


def _surviving(parcel: bytes, runs: range, jobs: int | None) -> Iterator[Any]:
    """After a death, halve the runs that are left until the one to blame stands alone."""
    from joblib import Parallel, delayed

    done = 0
    try:
        with _reporting_deaths(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*adjusting the input task iterator")  # after Ctrl-C
            for result in Parallel(jobs, return_as="generator")(delayed(_perform)(parcel, i) for i in runs):
                done += 1
                yield result
        return
    except Exception as error:
        if not isinstance(error, BrokenExecutor) and type(error).__name__ != "KilledWorker":  # Dask's
            raise
    if len(runs) == 1:
        yield None
        return
    left = runs[done:]
    for half in filter(None, (left[: len(left) // 2], left[len(left) // 2 :])):
        yield from _surviving(parcel, half, jobs)


def _on_dask() -> Any:
    """Return joblib's current backend if it is Dask's."""
    from joblib.parallel import get_active_backend

    backend = get_active_backend()[0]
    return backend if type(backend).__name__ == "DaskDistributedBackend" else None


@contextmanager
def _reporting_deaths() -> Iterator[None]:
    """joblib 1.6 never hears of a task that Dask gave up on, and waits for ever. Pass the error on."""
    backend = _on_dask()
    if backend is None:
        yield
        return
    original = backend.submit

    def submit(task: Any, callback: Callable[[Any], object]) -> Future[Any]:
        future = original(task, callback)
        future.add_done_callback(lambda done: done.exception() and callback(done.exception()))
        return future

    backend.submit = submit
    try:
        yield
    finally:
        del backend.submit
