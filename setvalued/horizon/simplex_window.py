"""The long window for sets with corners: each side is a linear program, solved from the last row's basis.

A tableau cannot forget its first rows, so two take turns. While one leads, its successor starts at a later
arrival set, and takes over once it loses little beside it. The work on the successor is spread over the rows.
It depends on the rows alone, so `run`, which does it all at once, gives the same bits as `step`.

    blocks[0]            blocks[start]                  now
    |------ near rows ------|------ up to far rows ------|
    the leading tableau     its successor

A block's arrival set is a mere box, unless a tableau begins there, and `boxes` are the estimates' own. The
tableaux follow from the blocks, so they are not saved, and can be made again at any time.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.errors import WindowWarning
from setvalued.horizon.arrivals import MOST_ENTRIES, Finding, Tableaux
from setvalued.horizon.certifying import Proven
from setvalued.horizon.estimates import Batch, Estimate, box_ranges
from setvalued.horizon.lengths import SHORT, SMALL, START_SHARES, WARNING_LOSS, Structure
from setvalued.horizon.long_window import LongWindow
from setvalued.horizon.maps import LinearMaps
from setvalued.horizon.memory import Arrival, Block, Horizon, Lengths, reaching_back, within
from setvalued.horizon.simplex_views import SimplexView
from setvalued.horizon.views import View, Viewed, ViewedEstimate
from setvalued.numerics.deadlines import SOLVING_SHARE, has_deadline, is_past, new_budget
from setvalued.numerics.intervals import LARGEST
from setvalued.solvers.premises import EmptySet, overflow
from setvalued.solvers.riccati.stages import Whole
from setvalued.solvers.rows import Readings, Row, Rows
from setvalued.solvers.simplex import sweep
from setvalued.solvers.simplex.sweep import BLUR, BLUR_OF_GROWTH, LOWER, NEGLIGIBLE, START, STOPS, UPPER, Task
from setvalued.solvers.simplex.tableau import growth
from setvalued.solvers.simplex.warm import MOST_PIVOTS, NO_ROWS, NO_STAGES, Warm
from setvalued.solvers.solver import Solver
from setvalued.solvers.stages import Region

if TYPE_CHECKING:
    import cvxpy

# Each pair has a value for many states, and one for few.
#: A successor may be wider than the leader by this share.
LOSSES = 0.02, 0.012
#: The next is given longer while its arrival set has the first share of a width, and less under the second.
SHARES = (0.05, 0.01), START_SHARES
#: The tolerance of a solve. The loss is mostly far smaller. The first rows of a small model are exact.
TOLERANCES, FIRST_TOLERANCE = (0.01, 0.02), 1e-7
#: Turns are at least so many rows apart.
SHORTEST = 48, 24
#: Before it leads, a side takes at most so many pivots in a row.
WARMING_PIVOTS = MOST_PIVOTS, 16
#: `run` takes up to so many rows at once.
BATCH_ROWS = 4, 128

#: A tableau is given up once rounding has the first share of a width, and is planned to end at the second.
BLURS = 1e-3, 1e-5
#: The window stops growing once a direction takes so many multiplications for a row, or all take the second.
MOST_EFFORT, MOST_WORK = 6e7, 1.5e9
#: Past this loss, or this share of the arrival set, the first gives way: its age grows with them, to a limit.
DEAR_LOSS, DEAR_SHARE, MOST_STRETCH = 0.1, 0.3, 2.5
#: A turn has a fixed cost, so the rows between two should take about so many.
TURN_WORK = 2e7
#: The interior-point method takes about so many for a direction, for each row of its window and each n².
#: It takes over where it would be twice as fast, if a row takes at least the second number.
INTERIOR_WORK, DEAR_WORK = 900, 2e6
#: It does not where a width has lately fallen under this share of its mean. It would chase that at any cost.
COLLAPSED_SHARE = 0.05
#: The leader has this share of a deadline, and its successor what is then left.
LEADING_SHARE = 0.55
#: A block takes single rows up to the first number. A successor with few states takes the second at once.
BLOCK_ROWS, FEW_ROWS = 32, 8
#: No tableau reaches this age.
NEVER = 2**62


class Running(NamedTuple):
    """The tableaux of these very `blocks`, and the search for the successor's arrival set."""

    blocks: tuple[Block, ...]
    leader: Warm
    finding: Finding | None = None
    successor: Warm | None = None
    spare: Warm | None = None  # the leader before
    tentative: bool = False  # The rows will be taken back, so no successor is needed.

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


class Taken(NamedTuple):
    """Some rows that the leader has taken: what it has found of each, and why it has taken no more."""

    horizon: Horizon
    running: Running
    view: SimplexView
    found: Array
    status: int


class SimplexWindow(LongWindow):
    """Bounds the `outputs`, and the states too unless they are many and there are outputs.

    A proof has no rule for a zonotope, and needs a tight box of every row. So a window that is `provable`
    always bounds the states, and where they are many, its arrival sets are boxes.
    """

    def __init__(
        self, maps: LinearMaps, structure: Structure, outputs: Array, provable: bool = False
    ) -> None:
        n = maps.model.size
        super().__init__(maps, structure, np.eye(n), binding=False)
        self.interior = LongWindow(maps, structure, self.directions, binding=False)
        self.tableaux = Tableaux(self.interior, zonotopes=not provable)
        self.structure, self._few = structure._replace(ceiling=self.tableaux.ceiling), self.tableaux.few
        self._axes = n * (self._few or provable or not len(outputs))
        self.outputs, self.directions = outputs, np.vstack([self.directions[: self._axes], outputs])
        self._stated = np.nonzero((outputs == 1) & (np.count_nonzero(outputs, axis=1) == 1)[:, None])
        self._always = np.zeros(len(self.directions), np.int64)

    def with_stages(self) -> LongWindow:
        """Return the same window for the interior-point method."""
        return self.interior

    def begin(self, horizon: Horizon, box: Array, step: int, *sets: Region) -> Horizon:
        """See `LongWindow`."""
        lengths = horizon.lengths._replace(near=1, far=min(SHORT, self.structure.ceiling // 2), start=0)
        block = self.block_after(Arrival(box, sets, NO_STAGES), step)
        return horizon._replace(blocks=(block,), lengths=lengths._replace(interior=False))

    def extend(self, horizon: Horizon, readings: Readings, boxes: Array, rows: Rows | None = None) -> Horizon:
        """Return the horizon with more rows, and their estimates' boxes."""
        *blocks, last = horizon.blocks
        if rows is None or not self.tableaux.keeps_stages:
            rows = self.tableaux.stages(readings) if self.tableaux.keeps_stages else NO_ROWS
        if last.readings.steps + readings.steps > BLOCK_ROWS and last.readings.steps:
            blocks.append(last)
            last = self.block_after(Arrival(last.boxes[-1], (), NO_STAGES), last.stop)
        boxes = np.concatenate([last.boxes, boxes])
        last = Block(last.arrival, last.readings.then(readings), last.rows.then(rows), boxes, NO_STAGES)
        return Horizon(horizon.recent, horizon.lengths, (*blocks, last), *horizon[3:])

    def advance(
        self, horizon: Horizon, row: Row, solver: Solver, short: Estimate | None
    ) -> tuple[Horizon, Estimate]:
        """See `LongWindow`."""
        readings, sets = Readings.of([row.reading]), None
        taken = self._take(horizon, readings, self.prepared(readings, row.alone()), solver)
        view: View = taken.view
        if solver.prover:
            proven, leader = (
                horizon.proven or Proven(self.model, horizon.recent[0].held),
                taken.running.leader,
            )
            solved = self.directions, leader.found[:, :2].T, leader.multipliers()
            first = taken.horizon.blocks[0].first
            view, sets = proven.note_row(solver, row, leader.origin[0], first, solved, view, True)
            taken = taken._replace(horizon=taken.horizon._replace(proven=proven))
        estimate = ViewedEstimate(row.reading.step, view, 0, taken.view.solvers[0], (), sets)
        return self._moved_on(taken, solver), estimate

    def batches(
        self, horizon: Horizon, readings: Readings, solver: Solver
    ) -> Iterator[tuple[Horizon, Batch]]:
        """Yield what `advance` would, up to a row that no state fits."""
        for part, rows in self.maps.in_parts(readings):
            rows, done = self.prepared(part, rows), 0
            while done < part.steps:
                first = part.first + done
                due = min(self._due(horizon), SHORT) if first < SHORT else self._due(horizon)
                most = BATCH_ROWS[self._few]
                stop = min(done + min(max(due - first, 1), most - first % most), part.steps)
                try:
                    taken = self._take(horizon, part.part(done, stop), rows.part(done, stop), solver)
                except EmptySet:
                    return
                horizon, done = self._moved_on(taken, solver), done + len(taken.found)
                yield horizon, Viewed(first, taken.view, taken.view.solvers)
                if horizon.lengths.interior:
                    return

    def remember(
        self, horizon: Horizon, readings: Readings, solver: Solver, lasting: bool
    ) -> tuple[int, Horizon]:
        """See `LongWindow`. Rows that last need their boxes, so they are left to the caller."""
        if lasting or not readings.steps:
            return 0, horizon
        horizon = horizon._replace(running=self._running(horizon, solver)._replace(tentative=True))
        try:
            taken = self._take(horizon, readings, self.tableaux.stages(readings), solver, NEVER)
        except EmptySet:
            return 0, horizon
        return len(taken.found), self._moved_on(taken, solver)

    def ready(self, horizon: Horizon, solver: Solver) -> Horizon:
        """Return the horizon with its tableaux."""
        return horizon._replace(running=self._running(horizon, solver))

    def _due(self, horizon: Horizon) -> int:
        """Return the step before which the successor is tried, or else is begun."""
        return horizon.blocks[horizon.lengths.start].first + horizon.lengths.far

    def _task(self, step: int, pivots: int, ages: Whole, leads: bool) -> Task:
        tolerance = FIRST_TOLERANCE if self.model.size <= SMALL and step < SHORT else TOLERANCES[self._few]
        budget = new_budget(pivots, LEADING_SHARE if leads else SOLVING_SHARE)
        return Task(self.directions, ages, self._axes, tolerance, leads, BLURS[0], budget)

    def _take(self, horizon: Horizon, readings: Readings, rows: Rows, solver: Solver, age: int = 0) -> Taken:
        """Take the first row and any more that go with it, or raise `EmptySet`. Solve from some `age` on."""
        running, before = self._running(horizon, solver), horizon.blocks[-1].boxes[-1]
        task = self._task(
            readings.first,
            solver.iterations or MOST_PIVOTS,
            self._always + age if age else self._always,
            True,
        )
        boxes = np.empty((readings.steps + 1, *before.shape))
        boxes[0] = before
        leader, count, status, found = running.leader.swept(task, rows, boxes)
        if count < readings.steps:
            if not count and not (status == sweep.FULL and running.leader.age):
                raise EmptySet if status == sweep.EMPTY else overflow(readings.first)
            if not count:
                return self._take(
                    self._restart(horizon, running.leader, 1, solver), readings, rows, solver, age
                )
            readings, rows = readings.part(0, count), rows.part(0, count)
            if status != sweep.BLURRED:  # The tableau has stopped within the next row.
                return self._take(horizon, readings, rows, solver, age)
        horizon, found = self.extend(horizon, readings, boxes[1 : count + 1], rows), found[:count]
        view = SimplexView(boxes[1 : count + 1], horizon.blocks, self.tableaux, leader, solver.solvers)
        if len(self.outputs):
            solved = found[:, self._axes :, :2].transpose(0, 2, 1)
            if not self._axes:  # An output that is a state gives that state its bounds.
                view.hulls, (own, states) = view.hulls.copy(), self._stated
                view.hulls[:, :, states] = within(solved[:, :, own], view.hulls[:, :, states])
            view.known = self.outputs, within(solved, box_ranges(view.hulls, self.outputs))
        if found[:, :, STOPS].any() and not has_deadline():
            view.hand_over(np.flatnonzero(found[:, :, STOPS].any(axis=1)))
        return Taken(horizon, Running(horizon.blocks, leader, *running[2:]), view, found, status)

    def _moved_on(self, taken: Taken, solver: Solver) -> Horizon:
        """Return the horizon after some rows, and after any change of tableaux that is due."""
        horizon, running, _, found, status = taken
        if status == sweep.BLURRED:
            return self._restart(horizon, running.leader, 3, solver)
        stop, lengths, rows = horizon.blocks[-1].stop, horizon.lengths, BATCH_ROWS[0]
        if not (self._few or stop % rows or running.tentative) and self._is_spent(running.leader, lengths):
            far = max(stop - horizon.blocks[lengths.start].first + rows, running.leader.age // 3)
            if far < lengths.far:
                horizon = horizon._replace(lengths=lengths._replace(far=far))
                running = running._replace(successor=None)
        if stop >= self._due(horizon) and not running.tentative:
            return self._turn(horizon, running, solver)
        if running.finding and not running.tentative and len(found) == 1:
            running = self._prepare(horizon, running, solver)
        return Horizon(*horizon[:-1], running)

    def _is_spent(self, leader: Warm, lengths: Lengths) -> bool:
        """Tell whether the leader has become far too costly, or has grown too much, before its time."""
        stretch = MOST_STRETCH if lengths.far > SHORT or lengths.near > 1 else 1
        most = (BLURS[1] / BLUR_OF_GROWTH) ** (1 if lengths.start else 1 / 3)  # A successor takes as long.
        return _afforded(leader, stretch) < 1 / 4 or growth(leader.tableau, self.model.size) > most

    def _running(self, horizon: Horizon, solver: Solver) -> Running:
        """Return the tableaux of a horizon. If it has none, go through its rows again, just as before."""
        running, blocks, lengths, finding = horizon.running, horizon.blocks, horizon.lengths, None
        if running and running.blocks is blocks and running.leader.current:
            return running  # type: ignore[no-any-return]
        leader = self.tableaux.begin(blocks[0].arrival, lengths.near).cold(len(self.directions))
        if lengths.start:
            leader = self._follow(leader, blocks, blocks[lengths.start].first, lengths.near, solver)
            finding = Finding(self.tableaux, blocks[: lengths.start], leader)
        leader = self._follow(leader, blocks, blocks[-1].stop, lengths.near, solver, leading=True)
        return Running(blocks, leader, finding)

    def _follow(
        self, warm: Warm, blocks: Sequence[Block], stop: int, lead: int, solver: Solver, leading: bool = False
    ) -> Warm:
        """Take a tableau on to a step. Its directions start in turn, so that all are warm at age `lead`."""
        count, first = len(self.directions), blocks[0].first
        ages = lead - self._warming(lead) + np.arange(count) * max(self._warming(lead) - 1, 0) // count
        # A cold start takes many pivots. With few states, that would be the slowest row by far.
        slowly = first if leading else min(stop, first + _latest(lead) - 1)
        for end, pivots in (slowly, WARMING_PIVOTS[self._few]), (stop, MOST_PIVOTS):
            for step, rows, boxes in self.tableaux.parts(blocks, first + warm.age, end):
                task = self._task(step, min(solver.iterations or pivots, pivots), ages, False)
                warm, done, _, _ = warm.swept(task, rows, boxes)
                if done < len(rows.ends):
                    raise overflow(step + done)
        return warm

    def _warming(self, lead: int) -> int:
        """Return for how many rows a successor is solved before it leads."""
        return min(len(self.directions) + 1 + 2 * self._few, lead // 4)

    def _finding(self, horizon: Horizon, blocks: Sequence[Block], leader: Warm, solver: Solver) -> Finding:
        """Begin the search for an arrival set at the last row. A proof needs it at once."""
        finding = Finding(self.tableaux, blocks, leader, keep=solver.prover is not None)
        if solver.prover:
            arrival = finding.finish()
            bounds = np.hstack([leader.found[: self._axes, :2].T, [arrival.slabs.lower, arrival.slabs.upper]])
            multipliers = np.vstack([leader.multipliers()[: 2 * self._axes], *finding.multipliers])
            horizon.proven.note_arrival(solver, arrival, blocks[0].first, bounds, multipliers)
        return finding

    def _successor(self, running: Running, lead: int) -> Warm:
        assert running.finding is not None
        if running.successor and running.successor.current:
            return running.successor
        successor = self.tableaux.begin(running.finding.finish(), lead, running.spare)
        return successor.cold(len(self.directions), running.leader)

    def _prepare(self, horizon: Horizon, running: Running, solver: Solver) -> Running:
        """Do one row's share of the successor: its arrival set in a third of the rows, and then itself."""
        finding, blocks, far = running.finding, horizon.blocks[horizon.lengths.start :], horizon.lengths.far
        assert finding is not None
        age = blocks[-1].stop - blocks[0].first
        if not finding.arrival:  # The pieces are a guess, so a search that is late hurries.
            for _ in range(math.ceil(3 * finding.pieces / far * min(max(3 * age / far, 1), 2) ** 2)):
                finding.go_on(1)
                if is_past((LEADING_SHARE + SOLVING_SHARE) / 2):
                    break
            return running
        if (successor := self._successor(running, far)) is running.successor:
            warming, lag = far - self._warming(far) - 2, age - successor.age
            if not lag or (lag < FEW_ROWS * self._few and age < warming):
                return running
            stride = max(FEW_ROWS * self._few + 2, 2 + lag // max(warming - age, 1))
            stride = min(stride, 2 * FEW_ROWS * self._few + 2) if has_deadline() else stride
            stop = blocks[0].first + min(successor.age + stride, age, max(warming, successor.age + 2))
            successor = self._follow(successor, blocks, stop, far, solver)
        return running._replace(successor=successor)

    def _turn(self, horizon: Horizon, running: Running, solver: Solver) -> Horizon:
        """Let the successor take over if it is good enough, or must. Then begin the next one."""
        blocks, lengths, (_, leader, finding, successor, spare, _) = horizon.blocks, horizon.lengths, running
        if self._few and not has_deadline() and _is_dearer(leader, blocks, lengths.far):
            return self._handed_over(horizon, self._finding(horizon, blocks, leader, solver).finish())
        if finding:
            own, far = blocks[lengths.start :], lengths.far
            age, waits = own[-1].stop - own[0].first, has_deadline() and leader.age < self.structure.ceiling
            if waits and not (successor and successor.age + 2 >= age):
                return horizon._replace(running=self._prepare(horizon, running, solver))
            successor = self._follow(self._successor(running, far), own, own[-1].stop, far, solver)
            if successor.found[:, STOPS].sum() > leader.found[:, STOPS].sum() and age < _latest(far):
                return horizon._replace(running=running._replace(successor=successor))
            lengths, takes_over = self._judged(lengths, leader, successor)
            if not takes_over:  # If it is not yet to be solved, it is as if it had never been tried.
                kept = lengths.far - self._warming(lengths.far) > age
                successor = successor.cold(len(self.directions), leader) if kept else None
                return horizon._replace(lengths=lengths, running=running._replace(successor=successor))
            blocks, leader, spare = (own[0]._replace(arrival=finding.finish()), *own[1:]), successor, leader
        finding, lengths = self._finding(horizon, blocks, leader, solver), lengths._replace(start=len(blocks))
        blocks = *blocks, self.block_after(Arrival(blocks[-1].boxes[-1], (), NO_STAGES), blocks[-1].stop)
        running = Running(blocks, leader, finding, None, spare)
        return horizon._replace(blocks=blocks, lengths=lengths, running=running)

    def _judged(self, lengths: Lengths, leader: Warm, successor: Warm) -> tuple[Lengths, bool]:
        """Compare two tableaux at one row. Return the next lengths, and whether the successor takes over."""
        found, tried, far, few = leader.found, successor.found, lengths.far, self._few
        widths = np.fmin(np.fmax(found[:, UPPER] - found[:, LOWER], found[:, NEGLIGIBLE]), LARGEST)
        loss = float(np.fmin((tried[:, UPPER] - tried[:, LOWER]) / widths - 1, 9).max())
        # One row's loss may be small by chance, and losses add up while the start has a large share.
        share = float(np.fmin(tried[:, START] / widths, 1).max())
        stretch = min(max(1, loss / DEAR_LOSS, share / DEAR_SHARE), 1 if few else MOST_STRETCH)
        most = min(_longest(leader, stretch), 2 * leader.age)
        if has_deadline() and tried[:, STOPS].any():  # It had better be shorter.
            most = max(3 * leader.age // 4, SHORT)
        later = min(most - leader.age + far, 3 * far // 2, self.structure.ceiling // 2)
        if loss > LOSSES[few] and later > far + far // 8:
            return lengths._replace(far=later), False
        if loss > WARNING_LOSS and not lengths.warned and not has_deadline():
            warnings.warn(self.structure.complaint(), WindowWarning, stacklevel=2)
            lengths = lengths._replace(warned=True)
        (high, low), work, wanted = SHARES[few], far * leader.effort * len(self.directions), far
        if share > high or work < TURN_WORK / 2:
            wanted = 2 * far if share > high else far + far // 4
        elif share < low and loss < LOSSES[few] / 4 and work > TURN_WORK:
            wanted = far * 3 // 4
        wanted = min(max(wanted, SHORTEST[few]), most // 2, self.structure.ceiling // 2)
        return lengths._replace(near=far, far=max(wanted, 2)), True

    def _handed_over(self, horizon: Horizon, arrival: Arrival) -> Horizon:
        """Return the interior-point method's horizon: all the rows as one block, and a new arrival set."""
        whole = self._as_one(horizon.blocks)
        blocks = whole, self.block_after(Arrival.of(arrival.box, *arrival.sets), whole.stop)
        far = min(whole.readings.steps, self.interior.structure.ceiling)
        lengths = horizon.lengths._replace(near=1, far=far, start=0, interior=True)
        return horizon._replace(blocks=blocks, lengths=lengths, running=None)

    def _as_one(self, blocks: Sequence[Block]) -> Block:
        """Return blocks as one of the interior-point method. No function of the step is asked again."""
        box, sets, _ = blocks[0].arrival
        whole = Horizon((), blocks=(self.block_after(Arrival.of(box, *sets), blocks[0].first),))
        for block in blocks:
            if block.readings.steps:
                rows = block.rows if self.tableaux.keeps_stages else None
                whole = self.interior.extend(whole, block.readings, block.boxes[1:], rows)
        return whole.blocks[0]

    def _restart(self, horizon: Horizon, leader: Warm, sooner: int, solver: Solver) -> Horizon:
        """Begin again at the last row, and plan to turn so many times sooner than the leader has ended."""
        arrival = self._finding(horizon, horizon.blocks, leader, solver).finish()
        far = min(horizon.lengths.far, max(leader.age // sooner, 4))
        blocks = (self.block_after(arrival, horizon.blocks[-1].stop),)
        closed = horizon.blocks[-1] if horizon.blocks[-1].readings.steps else None
        lengths = horizon.lengths._replace(near=1, far=far, start=0)
        return horizon._replace(blocks=blocks, lengths=lengths, closed=closed)

    def resumed(self, horizon: Horizon) -> Horizon:
        """Return a horizon that was read from a file. One of the interior-point method may be too long."""
        blocks, lengths = horizon.blocks, horizon.lengths
        if blocks[-1].stop - blocks[0].first <= self.structure.ceiling and (
            blocks[lengths.start].first + _latest(lengths.far) > blocks[-1].stop
        ):
            return horizon
        first = reaching_back(blocks, blocks[-1].stop, self.structure.ceiling // 4)
        age = max(blocks[-1].stop - blocks[first].first, 1)
        return horizon._replace(
            blocks=blocks[first:], lengths=lengths._replace(near=age, far=age + 1, start=0)
        )

    def program(self, horizon: Horizon, row: Row, solver: Solver) -> cvxpy.Problem:
        """See `LongWindow`."""
        whole = self._as_one(horizon.blocks)
        blocks = whole, self.block_after(Arrival(whole.boxes[-1], (), NO_STAGES), whole.stop)
        return self.interior.program(Horizon((), blocks=blocks), row, solver)


def _latest(lead: int) -> int:
    """Return the age up to which a successor may go on with solves that have stopped short."""
    return lead + lead // 4


def _is_dearer(leader: Warm, blocks: Sequence[Block], rows: int) -> bool:
    """Tell whether the interior-point method would be faster. Where most readings bind, bases grow large."""
    size = blocks[0].boxes.shape[2]
    if leader.effort < max(2 * INTERIOR_WORK * size**2 * rows, DEAR_WORK / len(leader.found)):
        return False
    widths = np.ptp(np.concatenate([block.boxes for block in blocks]), axis=1)[-(leader.age * 3 // 4) :]
    return bool((widths.min(axis=0) >= COLLAPSED_SHARE * widths.mean(axis=0)).all())


def _afforded(leader: Warm, stretch: float) -> float:
    """Return how many times its work a row may take."""
    return min(MOST_EFFORT * stretch**3, MOST_WORK / len(leader.found)) / (leader.effort + 1)


def _longest(leader: Warm, stretch: float) -> int:
    """Return the age at which a tableau would take too much work or memory, or lose width to rounding."""
    # Its work grows as the cube of its age. With unstable dynamics, its rounding grows exponentially.
    blur = math.log(BLURS[1] / EPSILON) / math.log(max(leader.found[:, BLUR].max(), 1e-12) / EPSILON)
    work = _afforded(leader, stretch) ** (1 / 3)
    memory = math.sqrt(MOST_ENTRIES / (leader.entries + 1))
    return int(leader.age * min(blur, work, memory))
