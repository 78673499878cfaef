"""What makes one estimator differ from another: how readings turn its memory into the next."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from setvalued.bounding.bounder import Bounder
from setvalued.bounding.rows import Reading, Readings
from setvalued.estimators.batches import Batch, Listed
from setvalued.estimators.estimate import Estimate
from setvalued.estimators.saved.document import Part

if TYPE_CHECKING:
    import cvxpy

Memory = TypeVar("Memory")
Names = tuple[str, ...]


class Engine(ABC, Generic[Memory]):
    """A memory is an immutable value. So a step that raises leaves its estimator as it was."""

    max_faulty = 0

    @abstractmethod
    def first_memory(self) -> Memory:
        """Return the memory before any row."""

    @abstractmethod
    def advance(self, memory: Memory, reading: Reading, bounder: Bounder) -> tuple[Memory, Estimate]:
        """Return the memory after one more row, and that row's estimate."""

    def advance_many(
        self, memory: Memory, readings: Readings, bounder: Bounder
    ) -> Iterator[tuple[Memory, Batch]]:
        """Yield what `advance` would, bit for bit, some rows at a time, up to any error."""
        for k in range(readings.steps):
            memory, estimate = self.advance(memory, readings.at(k), bounder)
            yield memory, Listed(estimate)

    def pass_over(self, memory: Memory, readings: Readings, bounder: Bounder) -> tuple[Memory, list[Names]]:
        """Return the memory after rows whose bounds nobody wants, and each row's faulty sensors."""
        faulty: list[Names] = []
        for after, batch in self.advance_many(memory, readings, bounder):
            memory = after
            faulty += batch.faulty()
        return memory, faulty

    def smooth(self, readings: Readings, bounder: Bounder) -> Sequence[Batch]:
        """Return each row's estimate from all the rows. Only the engines of `WindowEstimator` can."""
        raise NotImplementedError

    def notes(self, memory: Memory) -> list[str]:
        """Return what it has warned of, other than a solver that did not converge."""
        return []

    @abstractmethod
    def program(self, memory: Memory, reading: Reading, bounder: Bounder) -> cvxpy.Problem:
        """Return the problem that `advance` would solve."""

    @abstractmethod
    def write(self, memory: Memory) -> Any:
        """Return a memory as JSON data: sets and readings, and nothing that a solver makes of them."""

    @abstractmethod
    def read(self, part: Part, next_step: int) -> Memory:
        """Undo `write`."""
