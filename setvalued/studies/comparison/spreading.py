"""Spread numbered runs over cores or a cluster, so that one that kills its process costs no other."""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from typing import TypeVar

from setvalued.errors import ModelError

T = TypeVar("T")


def spread(work: Callable[[int], T], runs: range, jobs: int | None) -> Iterator[T | None]:
    """Yield ``work(run)`` for each run in order, or None where its process died.

    The backend is joblib's current one. After a death, the runs that are left are halved until the one to
    blame stands alone.
    """
    if jobs == 1:
        yield from map(work, runs)
        return
    from joblib import Parallel, delayed

    done = 0
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*adjusting the input task iterator")
            for result in Parallel(jobs, return_as="generator")(delayed(work)(run) for run in runs):
                done += 1
                yield result
    except pickle.PicklingError as error:
        raise ModelError(
            "The model or a method cannot be sent to another process. Use jobs=1, or functions that hold no "
            "open file, lock or connection."
        ) from error
    except Exception as error:
        if not isinstance(error, BrokenExecutor) and type(error).__name__ != "KilledWorker":  # Dask's
            raise
        left = runs[done:]
        if len(runs) == 1:
            yield None
        else:
            for half in filter(None, (left[: len(left) // 2], left[len(left) // 2 :])):
                yield from spread(work, half, jobs)
