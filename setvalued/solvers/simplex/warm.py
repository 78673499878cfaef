"""A tableau with its bases, as an immutable value: the warm start that goes from row to row.

The large arrays only gain entries, so a value shares them with those that it grew from. If two grow from the
same one, the later overwrites the earlier, which is then no longer `current`, and has to be made again.
"""

from __future__ import annotations

import mmap
import threading
from typing import Any, NamedTuple

import numpy as np

from setvalued.arrays import Array
from setvalued.numerics.deadlines import new_budget
from setvalued.numerics.interrupts import interruptible
from setvalued.solvers.riccati.stages import Whole
from setvalued.solvers.rows import Rows
from setvalued.solvers.simplex import tableau as layout
from setvalued.solvers.simplex.dual import SEEN_READINGS, SIZE
from setvalued.solvers.simplex.sweep import EFFORT, FINDINGS, FULL, NO_BASIS, NO_ROOM, Bases, Task, sweep
from setvalued.solvers.simplex.tableau import AGE, HALF, READINGS, UNKNOWNS, Tableau, needs

NO_STAGES = np.zeros(0)
NO_ROWS = Rows(NO_STAGES, np.zeros(0, np.int64), 0)
#: No side takes more pivots than this.
MOST_PIVOTS = 100_000
#: The large arrays have room for at most so many entries each.
MOST_ROOM = 2**28

_COPY: Any = np.ndarray.copy


class Overwritten(Exception):
    """The value is no longer current."""


class Swept(NamedTuple):
    """The value after so many rows, why there are no more, and what was found of each."""

    warm: Warm
    steps: int
    status: int
    found: Array


def new_task(
    directions: Array, tolerance: float, age: int = 0, pivots: int = MOST_PIVOTS, leads: bool = False
) -> Task:
    """Return the task of bounding some directions, from one age on."""
    ages, budget = np.full(len(directions), age), new_budget(pivots)
    return Task(np.array(directions), ages, 0, tolerance, leads, np.inf, budget)


class Warm:
    """See the module. `limits` are those of `sweep`."""

    __slots__ = (
        "__weakref__",
        "bases",
        "depth",
        "found",
        "limits",
        "lock",
        "mark",
        "marks",
        "origin",
        "tableau",
    )
    tableau: Tableau
    bases: Bases
    origin: Array
    found: Array  # of the last row
    limits: tuple[Array, Array]
    #: Shared: a mark for each value that is current, and the lock on the large arrays.
    marks: list[object]
    lock: threading.Lock
    depth: int
    mark: object

    @classmethod
    def at(
        cls,
        opening: Array,
        box: Array,
        limits: tuple[Array, Array],
        room: tuple[int, int],
        spare: Warm | None,
    ) -> Warm:
        """Begin at an arrival set, with `room` for so many more unknowns and readings.

        With none for readings, they are folded in. The large arrays of a `spare` value are used again, since
        mapping and freeing memory would take longer than several rows.
        """
        (first, faces, widest), warm, whole = needs(opening), cls(), np.int64
        N, M = (first + room[0]) // 16 * 16 + 24, room[1] and (faces + room[1]) // 16 * 16 + 24
        if (
            spare
            and len(spare.tableau.rows) > (M + faces) // 2
            and len(spare.tableau.columns) > (N + first) // 2
        ):
            large, warm.marks, warm.lock = spare.tableau[:5], spare.marks, spare.lock
        else:
            rest = np.zeros((M, layout.LIMITS)), np.zeros(M, whole), np.zeros((N, 2), whole)
            large, warm.marks, warm.lock = (_untouched(M, N), _untouched(N, M), *rest), [], threading.Lock()
        counts, shapes = (
            np.zeros(layout.COUNTS, whole),
            [(2, widest, k) for k in (first, layout.FIELDS, widest)],
        )
        counts[AGE], warm.tableau = -1, Tableau(*large, counts, *map(np.zeros, shapes))
        warm.bases, warm.origin, warm.limits = _cold(0, first, faces, 16), np.array([box, box]), limits
        warm.depth, warm.mark = 0, object()
        with warm.lock:
            warm.marks[:] = [warm.mark]
        return warm.swept(new_task(box[:0], 0.0), NO_ROWS, box[None].copy(), opening).warm

    @property
    def age(self) -> int:
        """The rows since the arrival set."""
        return int(self.tableau.counts[AGE])

    @property
    def effort(self) -> float:
        """The multiplications that a direction has lately taken for a row."""
        return float(self.bases.kept[:, EFFORT].mean())

    @property
    def entries(self) -> int:
        """The size of the tableau."""
        return int(self.tableau.counts[UNKNOWNS] * self.tableau.counts[READINGS])

    @property
    def current(self) -> bool:
        """Whether the large arrays still hold its entries."""
        return self.depth < len(self.marks) and self.marks[self.depth] is self.mark

    @property
    def newest(self) -> bool:
        """Whether it can grow without overwriting another."""
        return self.marks[-1] is self.mark

    @property
    def binding(self) -> list[int]:
        """The readings that are in the basis of some side."""
        counts, members, *_ = self.bases
        return members[:, 0][np.arange(members.shape[2]) < counts[:, SIZE, None]].tolist()  # type: ignore[no-any-return]

    def normals(self, readings: Whole, size: int) -> tuple[Array, Array]:
        """Return for some readings the nearest combination of the present states, and the most it is off."""
        generators = self.zonotope(size)[1]
        rows, units = self.tableau.rows[readings, : generators.shape[1]], np.abs(generators).sum(axis=1)
        units[units == 0] = 1
        normals = np.linalg.lstsq(generators.T / units, rows.T)[0].T / units
        return normals, np.abs(rows - normals @ generators).sum(axis=1)

    def multipliers(self) -> Array:
        """Return each side's multipliers, in the slots that a proof has for them."""
        (counts, members, inverses, *_), limits = self.bases, self.tableau.limits
        placed = np.zeros((len(counts), self.tableau.counts[layout.SLOTS]))
        for side, size in enumerate(counts[:, SIZE]):
            slots, factors = limits[members[side, 0, :size]][:, [layout.PLACE, layout.MULTIPLE]].T
            np.add.at(placed[side], slots.astype(int), factors * inverses[side, -1, :size])
        return placed

    def zonotope(self, size: int) -> tuple[Array, Array, Array, int]:
        """Return the state's center and generators, a bound on rounding, and how many are the start's."""
        half, count = self.tableau.counts[[HALF, UNKNOWNS]]
        states = self.tableau.states[half, :size]
        center = states[:, layout.CENTER] + states[:, layout.CONSTANT]
        errors = states[:, layout.ERROR] + np.abs(np.spacing(center))
        return (
            center,
            self.tableau.generators[half, :size, :count],
            errors,
            self.tableau.counts[layout.FIRST_UNKNOWNS],
        )

    def cold(self, directions: int, like: Warm | None = None) -> Warm:
        """Return the value with new bases for so many directions, which will grow like another's."""
        counts, members, *_ = (like or self).bases
        size = min(counts[:, SIZE].max(initial=0) * 3 // 2 + 16, members.shape[2])
        return self._with(
            self.tableau, _cold(directions, self.bases.z.shape[1], self.bases.values.shape[1], size)
        )

    def looking_at(self, earlier: Warm) -> Warm:
        """Return the value with the state of an earlier row, from a tableau with the same start."""
        counts, own = self.tableau.counts.copy(), earlier.tableau
        counts[HALF], generators = own.counts[HALF], own.generators[:, :, : own.counts[UNKNOWNS]]
        state = _longer(generators, self.bases.z.shape[1]), own.states, own.squares
        return self._with(Tableau(*self.tableau[:5], counts, *state), self.bases)

    def swept(self, task: Task, rows: Rows, boxes: Array, stages: Array = NO_STAGES) -> Swept:
        """Return the result of `sweep`, or raise `Overwritten`."""
        steps, done, start = len(rows.ends), 0, self
        found, grows = np.empty((max(steps, 1), len(task.ages), FINDINGS)), bool(steps or len(stages))
        start = self._with_room(*needs(stages)[:2]) if len(stages) else self
        with self.lock:
            if not self.current:
                raise Overwritten
            if grows:
                del self.marks[self.depth + 1 :]
            while True:
                after, left = start._copy(), rows.part(done, steps) if done else rows
                work = (
                    100.0 * after.bases.inverses.size + after.tableau.generators.size * len(boxes[0, 0])
                ) * steps
                arguments = (
                    task,
                    stages,
                    left.stages,
                    left.ends,
                    self.limits,
                    after.origin,
                    boxes[done:],
                    found[done:],
                )
                count, status = interruptible(
                    work, sweep, after.tableau, after.bases, *arguments, budget=task.budget
                )
                if status == NO_BASIS:  # That happens within a row, so all is done again.
                    start = start._with_larger_bases()
                elif status == NO_ROOM:
                    start, done, stages = (
                        after._with_room_for_rows(steps - done - count),
                        done + count,
                        NO_STAGES,
                    )
                elif status == FULL and (larger := after._with_larger_tableau()):
                    start, done, stages = larger, done + count, NO_STAGES
                else:
                    break
            after.found = found[max(done + count - 1, 0)]
            if grows:
                after.depth, after.mark = after.depth + 1, object()
                after.marks.append(after.mark)
        return Swept(after, done + count, status, found)

    def _copy(self) -> Warm:
        a, b, c, d, e, *small = self.tableau
        warm = self._with(Tableau(a, b, c, d, e, *map(_COPY, small)), Bases(*map(_COPY, self.bases)))
        warm.origin = self.origin.copy()
        return warm

    def _with(self, tableau: Tableau, bases: Bases) -> Warm:
        warm = Warm()
        warm.tableau, warm.bases, warm.origin, warm.limits = tableau, bases, self.origin, self.limits
        warm.marks, warm.lock, warm.depth, warm.mark = self.marks, self.lock, self.depth, self.mark
        return warm

    def _with_larger_bases(self) -> Warm:
        size, (counts, members, inverses, *others) = self.bases.members.shape[2] * 3 // 2, self.bases
        larger = _longer(inverses[:, :-2], size + 2, size)
        larger[:, -2:, : inverses.shape[2]] = inverses[:, -2:]
        return self._with(self.tableau, Bases(counts, _longer(members, size), larger, *others))

    def _with_larger_tableau(self) -> Warm | None:
        """Return the value with large arrays of its own and the room that it lacks, if that is allowed."""
        rows, _, limits, ends, starts, counts, *small = self.tableau
        M, N = (
            size if size >= wanted else 3 * wanted // 16 * 16 + 24
            for size, wanted in zip(rows.shape, counts[layout.WANTED :][1::-1], strict=True)
        )
        if M * N > MOST_ROOM:
            return None
        large, used = (_untouched(M, N), _untouched(N, M)), rows[: counts[READINGS], : counts[UNKNOWNS]]
        large[0][: len(used), : used.shape[1]], large[1][: used.shape[1], : len(used)] = used, used.T
        rest = _longer(limits, M, layout.LIMITS), _longer(ends, M), _longer(starts, N, 2)
        warm = self._with(Tableau(*large, *rest, counts, *small), self.bases)
        warm.marks, warm.depth = [self.mark], 0
        return warm

    def _with_room_for_rows(self, rows: int) -> Warm:
        """Return the value with room for so many rows like the one that has found none, and some more."""
        counts, more = self.tableau.counts, rows + min(self.age + 8, 32)
        unknowns, readings, widest = counts[layout.WANTED :] - [counts[UNKNOWNS], counts[READINGS], 0]
        warm = self._with_room(more * unknowns, more * readings)
        *_, generators, states, squares = tableau = warm.tableau
        if widest > len(states[0]):
            wider = _longer(generators, widest, generators.shape[2]), _longer(states, widest, layout.FIELDS)
            warm.tableau = Tableau(*tableau[:6], *wider, _longer(squares, widest, widest))
        return warm

    def _with_room(self, unknowns: int, readings: int) -> Warm:
        """Return the value with room for so many more."""
        tableau, bases = self.tableau, self.bases
        N = max((tableau.counts[UNKNOWNS] + unknowns) // 16 * 16 + 24, bases.z.shape[1])
        M = max(tableau.counts[READINGS] + readings + 16, bases.values.shape[1])
        tableau = tableau._replace(generators=_longer(tableau.generators, N))
        if not len(tableau.rows):
            tableau = tableau._replace(column_starts=np.zeros((N, 2), np.int64))
        return self._with(tableau, bases._replace(z=_longer(bases.z, N), values=_longer(bases.values, M)))


def _cold(directions: int, unknowns: int, readings: int, size: int) -> Bases:
    sides = 2 * directions
    whole = np.zeros((sides, SEEN_READINGS + 1), np.int64), np.zeros((sides, 2, size), np.int64)
    shapes = (sides, size + 2, size), (sides, unknowns), (sides, readings), (directions, 2)
    return Bases(*whole, *map(np.zeros, shapes))


def _untouched(rows: int, columns: int) -> Array:
    """Return zeros that take memory only where they are written. NumPy would ask for huge pages."""
    memory = mmap.mmap(-1, 8 * rows * columns + 8, access=mmap.ACCESS_COPY)
    return np.frombuffer(memory, count=rows * columns).reshape(rows, columns)


def _longer(array: np.ndarray, *ending: int) -> np.ndarray:
    """Return a copy whose shape has another ending, filled up with zeros."""
    longer = np.zeros((*array.shape[: -len(ending)], *ending), array.dtype)
    longer[tuple(map(slice, array.shape))] = array
    return longer
