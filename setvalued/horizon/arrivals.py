"""From the blocks of a simplex window to tableaux, and from a tableau to the next arrival set.

With few states that set is a template polytope, whose sides are solved for. With many, a polytope of so few
faces would be far too wide, and its solves would cost more than the rows. There it is the zonotope of a
Kalman filter (Combastel, 2015), which needs no solve.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Generator, Iterator, Sequence

import numpy as np

from setvalued.arrays import Array
from setvalued.horizon.estimates import FEW_STATES
from setvalued.horizon.lengths import SHORT
from setvalued.horizon.long_window import LongWindow
from setvalued.horizon.maps import NUMBERS_PER_PART
from setvalued.horizon.memory import Arrival, Block, is_empty, within
from setvalued.models.model import stage_at
from setvalued.numerics.deadlines import has_deadline
from setvalued.sets.zonotope import Zonotope, reduced, round_axes
from setvalued.solvers.premises import overflow
from setvalued.solvers.riccati.stages import LOOSE
from setvalued.solvers.riccati.support import centered_stages, excess, opening
from setvalued.solvers.rows import Readings, Rows
from setvalued.solvers.simplex.sweep import LOWER, STOPS, UPPER
from setvalued.solvers.simplex.tableau import READINGS
from setvalued.solvers.simplex.warm import NO_ROWS, NO_STAGES, Overwritten, Warm, new_task
from setvalued.solvers.stages import Slabs
from setvalued.solvers.templates import LASTING_STATES, edges_of, follow, with_diagonals

#: A tableau has at most about so many entries, and so many rows.
MOST_ENTRIES, MOST_ROWS = 2**24, 4096
#: It begins with room for so many rows. Memory that is not used costs nothing.
FIRST_ROWS = 768
#: An arrival zonotope keeps up to so many generators, and boxes those that make up this share of it.
MOST_GENERATORS, BOXED_SHARE = 1500, 0.03
#: A piece of the search for an arrival set is so many rows of its template, or so many pivots for each side.
PIECE_ROWS, PIECE_PIVOTS = 64, (32, 128)
#: A direction gets at most so many pieces, or under a deadline the second number.
MOST_PIECES = 200, 12
#: The sides of an arrival set are solved to this tolerance.
TOLERANCES = 1e-3, 0.05
#: A direction lasts if the start has this share of its variance.
LASTING_SHARE = 0.1
#: A reading lasts while noise has blurred it by under this share of its width. So many become faces.
BLURRED_SHARE, FACES_PER_STATE, MOST_FACES = 0.02, 16, 320


class Tableaux:
    """Makes the tableaux of a window's blocks. Blocks keep no stages that are large and always the same."""

    def __init__(self, window: LongWindow, zonotopes: bool) -> None:
        model, self.size, self.zonotopes = window.model, window.model.size, zonotopes
        self.few = self.size <= FEW_STATES
        self.keeps_stages = self.few or model.varies
        self.window: LongWindow | None = window
        self.limits = window.limits, window.binding
        # A continuous model has more noises than its own, and a shared sensor noise counts as one too.
        noises = stage_at(model, 0).noise_gain.shape[1] + self.size * bool(model.time_unit)
        self._noises, self._readings = max(noises, 1), max(model.outputs, 1)
        self.ceiling = MOST_ROWS

    def begin(self, arrival: Arrival, lead: int | None, spare: Warm | None = None) -> Warm:
        """Return the tableau that will lead from some age on, or else a plain zonotope."""
        most = math.isqrt(MOST_ENTRIES // (self._noises * self._readings))
        rows = 0 if lead is None else min(max(4 * lead, FIRST_ROWS), most) + 1
        room = rows * (self._noises + self.size * self.few), rows * self._readings
        return Warm.at(opening(arrival.box, arrival.sets), arrival.box, self.limits, room, spare)

    def stages(self, readings: Readings) -> Rows:
        """Return the stages of some readings."""
        assert self.window is not None
        return self.window.prepared(readings, self.window.maps.rows(readings))

    def parts(self, blocks: Sequence[Block], first: int, stop: int) -> Iterator[tuple[int, Rows, Array]]:
        """Yield the steps from `first` to `stop` in parts: the first step, the stages, and the boxes."""
        most = 256 if self.keeps_stages else NUMBERS_PER_PART // self.size**2 + 1
        for block in blocks:
            while block.first <= first < min(block.stop, stop):
                end = min(block.stop, stop, first + most, SHORT if first < SHORT else stop)
                low, high = first - block.first, end - block.first
                rows = (
                    block.rows.part(low, high)
                    if self.keeps_stages
                    else self.stages(block.readings.part(low, high))
                )
                yield first, rows, block.boxes[low : high + 1]
                first = end

    def through(self, warm: Warm, blocks: Sequence[Block], stop: int) -> Warm:
        """Take a tableau on to a step, and solve nothing."""
        for _, rows, boxes in self.parts(blocks, blocks[0].first + warm.age, stop):
            warm = warm.cold(0).swept(new_task(boxes[0, :0], 0.0), rows, boxes).warm
        if blocks[0].first + warm.age != stop:
            raise overflow(blocks[0].first + warm.age)
        return warm

    def of(self, blocks: Sequence[Block], stop: int) -> Warm:
        """Return a tableau from the first block up to a step, with room for all the blocks."""
        return self.through(
            self.begin(blocks[0].arrival, (blocks[-1].stop - blocks[0].first) // 3), blocks, stop
        )

    def centered(self, blocks: Sequence[Block]) -> tuple[Array, ...]:
        """Return the centered stages of some blocks in parts, for the other solvers."""
        (box, sets, _), parts = blocks[0].arrival, self.parts(blocks, blocks[0].first, blocks[-1].stop)
        return opening(box, sets), *(centered_stages(rows, boxes, self.limits[1]) for _, rows, boxes in parts)

    def __getstate__(self) -> dict[str, object]:
        """Estimates keep this object, and the functions of a model that varies may not be picklable."""
        return vars(self) | ({"window": None} if self.keeps_stages else {})


class Finding:
    """The search for the arrival set at the end of some blocks, in `pieces`. `leader` ends there too."""

    arrival: Arrival | None = None
    _left: Iterator[None] | None = None

    def __init__(self, tableaux: Tableaux, blocks: Sequence[Block], leader: Warm, keep: bool = False) -> None:
        self._tableaux, self._blocks, self._leader, self._keep = tableaux, blocks, leader, keep
        self._binding = leader.binding
        self._lasting = 2 * leader.age >= tableaux.ceiling - 1
        #: With `keep`, those of the polytope's sides.
        self.multipliers: list[Array] = []
        size = tableaux.size
        faces = len(with_diagonals(np.eye(size), self._lasting)) if tableaux.few else 0
        self.pieces = (
            3 * (leader.age // PIECE_ROWS + 1) + 2 * faces + 1
            if faces
            else leader.age + 4 * LASTING_STATES**2
        )

    def go_on(self, pieces: int) -> None:
        """Do so many more pieces. After an interruption, the search begins again."""
        left, self._left = self._left or self._pieces(), None
        for _ in range(pieces):
            if not self.arrival:
                next(left, None)
        self._left = None if self.arrival else left

    def finish(self) -> Arrival:
        """Return the arrival set."""
        while not self.arrival:
            self.go_on(64)
        return self.arrival

    def _pieces(self) -> Iterator[None]:
        tableaux, box = self._tableaux, self._blocks[-1].boxes[-1]
        sets: tuple[Zonotope, ...] = ()
        if tableaux.few:
            template = with_diagonals((yield from self._faces()), self._lasting)
        elif tableaux.zonotopes:
            sets, template = yield from self._zonotope()
            box = _narrowed(box, *sets) if sets else box
            if has_deadline() and self._leader.found[:, STOPS].any():  # The rows lack time already.
                template = template[:0]
        else:
            template = box[:0]
        found, multipliers, uses = list[Array](), list[Array](), Counter(self._binding)
        for last in False, True:
            if last and len(template):
                template = np.vstack([template, self._lasting_readings(uses)])
            for direction in template[len(found) :]:
                warm = yield from self._solved(direction)
                found.append(warm.found[0, [LOWER, UPPER]])
                multipliers += [warm.multipliers()] if self._keep else []
                uses.update(warm.binding)
        sides = np.reshape(found, (-1, 2)).T.copy()
        usable = len(template) and (np.isfinite(sides[1] - sides[0]) & (sides[0] <= sides[1])).all()
        self.multipliers = multipliers if usable else []
        self.arrival = Arrival(box, (*sets, Slabs(template, *sides)) if usable else sets, NO_STAGES)

    def _lasting_readings(self, uses: Counter[int]) -> Array:
        """Return the normals of the binding readings that no noise has blurred since, the most used first.

        Those are true faces of the set. Without them, each arrival set of constants would gain corners.
        """
        tableaux, blocks, box = self._tableaux, self._blocks, self._blocks[-1].boxes[-1]
        leader = self._leader if self._leader.current else tableaux.of(blocks, blocks[-1].stop)
        half = (leader.tableau.counts[READINGS] + 1) // 2
        probes = range(0, half, half // 8 + 1)  # New readings always last, so only old ones tell.
        readings = np.array([*(reading for reading, _ in uses.most_common()), *probes], np.int64)
        normals, errors = leader.normals(readings, tableaux.size)
        widths = np.minimum(np.abs(normals) @ (box[1] - box[0]), leader.tableau.limits[readings, LOOSE])
        lasts = errors < BLURRED_SHARE * widths
        most = min(FACES_PER_STATE * tableaux.size, MOST_FACES) * (lasts & (readings < half)).any()
        return normals[: len(uses)][lasts[: len(uses)]][:most]  # type: ignore[no-any-return]

    def _solved(self, direction: Array) -> Generator[None, None, Warm]:
        tableaux, blocks, warm = self._tableaux, self._blocks, self._leader.cold(1)
        pivots, tolerance = PIECE_PIVOTS[not tableaux.few], TOLERANCES[not tableaux.few]
        for _ in range(MOST_PIECES[has_deadline()]):
            task = new_task(direction[None], tolerance, pivots=pivots)
            try:
                warm = warm.swept(task, NO_ROWS, blocks[-1].boxes[-1:]).warm
            except Overwritten:
                self._leader = tableaux.of(blocks, blocks[-1].stop)
                return (yield from self._solved(direction))
            yield
            if not warm.found[0, STOPS]:
                break
        return warm

    def _faces(self) -> Generator[None, None, Array]:
        """Return the faces of the last arrival set's parallelotope, after the rows since."""
        blocks, tableaux = self._blocks, self._tableaux
        generators, stop, faces = blocks[0].arrival.generators, blocks[-1].stop, np.eye(tableaux.size)
        for first in range(blocks[0].first, stop, PIECE_ROWS):
            parts = list(tableaux.parts(blocks, first, min(first + PIECE_ROWS, stop)))
            stages = np.concatenate([centered_stages(*part[1:], tableaux.limits[1]) for part in parts])
            yield
            faces = follow(generators, stages, self._leader.age, parts[-1][2][-1])
            yield
            generators = edges_of(faces)
            yield
        return faces

    def _zonotope(self) -> Generator[None, None, tuple[tuple[Zonotope, ...], Array]]:
        """Return the Kalman filter's zonotope, and the directions in which it remembers its start."""
        blocks, box = self._blocks, self._blocks[-1].boxes[-1]
        warm = self._tableaux.begin(blocks[0].arrival, None)
        for stop in range(blocks[0].first + 1, blocks[-1].stop + 1):
            warm = self._tableaux.through(warm, blocks, stop)
            yield
        center, generators, errors, old = warm.zonotope(self._tableaux.size)
        reach = np.abs(generators).sum(axis=1) + errors
        # Where intervals have found a far smaller box, the rounding of a zonotope would outweigh it.
        if not (np.isfinite(center + reach).all() and excess(np.array([-reach, reach]), box) < 1e6):
            return (), box[:0]
        whitening, _ = frame = round_axes(generators, errors)
        yield
        remembered = whitening @ generators[:, :old]
        shares, axes = np.linalg.eigh(remembered @ remembered.T)
        lasting = axes[:, shares > LASTING_SHARE][:, -LASTING_STATES:].T @ whitening
        yield
        zonotope = reduced(center, generators, errors, frame, MOST_GENERATORS, BOXED_SHARE)
        return (zonotope,), with_diagonals(lasting, True).reshape(-1, len(center))


def _narrowed(box: Array, zonotope: Zonotope) -> Array:
    """Cut a box to somewhat more than a zonotope's hull. The rounding of a tableau grows with its box."""
    reach = 2 * zonotope.radius + 4 * np.abs(np.spacing(zonotope.center))
    narrow = within(zonotope.center + np.array([-reach, reach]), box)
    return box if is_empty(narrow) else narrow
