"""Spread numbered runs over cores or a cluster, so that one that kills its process costs no other."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import closing, contextmanager
from typing import Any, TypeVar

from setvalued.errors import ModelError
from setvalued.muting import muted

T = TypeVar("T")

#: A backend that returns its results all at once gets this many runs for each process at a time.
BATCH = 8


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
    done = 0
    try:
        with _reporting_deaths(), closing(_results(parcel, runs, jobs)) as results:
            for result in results:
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


def _results(parcel: bytes, runs: range, jobs: int | None) -> Generator[Any, None, None]:
    """Yield the results as early as the backend allows."""
    from joblib import Parallel, delayed, effective_n_jobs
    from joblib.parallel import MultiprocessingBackend, get_active_backend

    backend, task = get_active_backend()[0], delayed(_perform)
    if isinstance(backend, MultiprocessingBackend):
        # Its pool waits for ever for a process that has died. Loky has local processes too, and notices.
        parallel = Parallel(effective_n_jobs(jobs), backend="loky", return_as="generator")
    elif backend.supports_return_generator:
        parallel = Parallel(jobs, return_as="generator")
    else:
        size = BATCH * effective_n_jobs(jobs)
        with Parallel(jobs) as parallel:
            for first in range(0, len(runs), size):
                yield from parallel(task(parcel, run) for run in runs[first : first + size])
        return
    results = parallel(task(parcel, run) for run in runs)
    try:
        for result in results:  # noqa: UP028  `yield from` would close them before the muting.
            yield result
    finally:
        with muted(UserWarning):  # After Ctrl-C, joblib warns of the results that nobody took.
            results.close()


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
