"""Long memory: go back over old rows once the constants have narrowed, and split on them over all rows.

A state that forgets needs only the recent rows. A constant does not, and an old row was enclosed over a wide
box, whose remainder hid its reading. So a model with unknown constants keeps an archive of rows, and revisits
it by branch and bound, as in set inversion (Jaulin and Walter, 1993). Each row earns the same credit of work,
which the revisits spend, so the mean cost of a row does not grow with the log.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from setvalued.arrays import Array
from setvalued.enclosure import graphs as layout
from setvalued.enclosure.linearization import LOSS, REFUTED
from setvalued.horizon.branch_solver import BranchSolver
from setvalued.horizon.maps import GraphRow, Window
from setvalued.horizon.memory import Archive, Branch, hull_of, is_empty, narrow, united, within
from setvalued.horizon.merging import merged
from setvalued.models import BaseModel
from setvalued.models.expressions.graph import Node
from setvalued.models.model import input_gain_at, linear_part
from setvalued.numerics.deadlines import new_budget, time_left
from setvalued.sets import Set
from setvalued.solvers.choice import Solvers
from setvalued.solvers.premises import EmptySet
from setvalued.solvers.riccati.stages import Whole

#: A sweep bounds every so many rows of a chunk of so many, with so many more rows on each side.
STRIDE, CHUNK, MARGIN = 4, 16, 4
#: A cell is swept again, at most so often, while some state's mean width falls below this share.
PASSES, PROGRESS = 6, 0.4
#: The constant to split is chosen from the remainders of so many rows.
SAMPLES = 8
#: The work of a call from Python, and of a number of a graph.
CALL_WORK, GRAPH_WORK = 400, 0.05

#: The archive keeps at most so many rows, and its paving so many cells.
MOST_ROWS, MOST_CELLS = 1024, 256
#: A revisit is due once the rows with readings have grown by this share. One gains if it leaves some width
#: under the third. With a gain and credit to spare, the next is due once it is paid for. With neither, it
#: waits for the second share, and so has more to spend.
GROWTH, SLOW_GROWTH, GAIN = 0.1, 0.25, 0.9
#: It begins with about this share of the cells that it can afford to bound, and spends the rest on splits.
RESUMED = 0.6
#: What a row earns with the usual budget of branches. It is about 25 ms. That of so many rows can be saved.
CREDIT, SAVED_ROWS = 400_000, 256
#: A unit of work takes about so long. A revisit that a deadline leaves no time for is put off.
NANOSECONDS = 60
#: A revisit ends once the remainders cost no side more than this share of its half-width.
TOLERANCE = 0.15
#: After so many splits that leave every width above this share, it spares the credit of so many rows.
PATIENCE, WORTHWHILE, RESERVE = 6, 0.95, 8
#: A constant that rests on its cell's side may lose this many times the share that remainders blur in a row.
RESTING = 2.0
#: The branches go on within so many cells.
CARRIED = 12


def constants_of(model: BaseModel, initial: Set, steps: int | None = None) -> Whole:
    """Return the places of the states that never move, and that the initial set leaves open.

    Matrices that are functions of the step show that only for a known number of `steps`.
    """
    rate, first = model.has_rates, linear_part(model, 0)
    still: Any
    if model.graph:
        silent = [flat for v in first.noises for flat in (v.lower == 0) & (v.upper == 0)]
        terms = list[list[Node]]()  # of each node as a sum, without those that are zero
        for node in model.graph.nodes:
            parts = [terms[k] for k in node.operands]
            zero = node == Node("constant", (), (0.0, 0.0)) or (node.operation == "multiply" and [] in parts)
            zero |= node.operation == "noise" and silent[node.detail] and not model.motion_varies
            terms.append((parts[0] + parts[1])[:2] if node.operation == "add" else [] if zero else [node])
        ends = enumerate(model.graph.outputs)
        still = np.array([terms[k] == ([] if rate else [Node("state", (), j)]) for j, k in ends])
    else:
        still = np.full(model.size, bool(steps) or not model.motion_varies)
        for k in range(max(steps - 1, 1) if steps and model.motion_varies else 1):
            stage = linear_part(model, k)
            gains = [stage.matrix - (not rate) * np.eye(model.size), input_gain_at(model, k)]
            gains += [stage.noise_gain[:, (v.lower != 0) | (v.upper != 0)] for v in stage.noises]
            still &= ~np.hstack(gains + ([stage.uncertainty.left] if stage.uncertainty else [])).any(axis=1)
    # A fault acts through the linear part, beside any graph, and it may jump.
    still &= ~(first.matrix.any(axis=1) & bool(model.graph))
    still[-1] &= not first.jump
    return np.flatnonzero(still & (initial.upper > initial.lower))


def _has_shrunk(before: Array, after: Array, share: float) -> bool:
    """Tell whether some mean width over some rows has fallen below a share."""
    return bool((np.diff(after, axis=1).sum(axis=0) < share * np.diff(before, axis=1).sum(axis=0)).any())


class _Chunk(NamedTuple):
    rows: slice
    targets: Whole
    solver: BranchSolver


class LongSolver(BranchSolver):
    """Bounds a branch at the last row of a long window, at a cost that is linear in its length.

    If readings may be wrong, few are trusted, and only the rows' boxes say what the `doubted` ones have ruled
    out. Otherwise the boxes are left out of the stages, so that all blame shows.
    """

    def __init__(
        self,
        rows: Sequence[GraphRow],
        constants: Whole,
        solvers: Solvers,
        doubted: bool,
        progress: float = PROGRESS,
    ) -> None:
        size, count = rows[-1].template.shape[1], len(rows)
        super().__init__(Window(rows), count - 1, np.zeros(size), solvers)
        self.constants, self._moving = constants, np.delete(np.arange(size), constants)
        self._chunks, self._doubted, self._progress = list[_Chunk](), doubted, progress
        for first in range(0, count if len(self._moving) else 0, CHUNK):
            start, stop = max(first - MARGIN, 0), min(first + CHUNK + MARGIN, count)
            targets = [[k - start, stop - start - 1] for k in range(first, min(first + CHUNK, count), STRIDE)]
            solver = BranchSolver(Window(rows[start:stop]), 0, self.scale, solvers)
            self._chunks.append(_Chunk(slice(start, stop), np.array(targets), solver))

    def _written(self, solver: BranchSolver, branch: Branch) -> int:
        """Write a branch's stages. Sweeps stand in for HC4."""
        length = solver.write(branch, len(branch.bounds) * bool(self._chunks), bare=not self._doubted)
        self.work += 2 * CALL_WORK + GRAPH_WORK * len(solver.window.graphs) + solver.flow_work()
        return length

    def _sweep(self, branch: Branch, backward: bool) -> bool:
        """Narrow the moving states of all rows, each from its neighbours. That shrinks their remainders."""
        for rows, targets, solver in reversed(self._chunks) if backward else self._chunks:
            part = Branch(branch.bounds[rows], branch.trust[rows])
            if (length := self._written(solver, part)) == REFUTED:
                return False
            if length > 0:
                found = solver.solve(solver.centered(length), self._axes[self._moving], targets)
                self.work, solver.work = self.work + solver.work, 0.0
                places = np.ix_(targets[:, 0], np.arange(2), self._moving)
                if not narrow(boxes := part.bounds[places], found):
                    return False
                part.bounds[places] = boxes
        return True

    def _share_constants(self, branch: Branch) -> bool:
        """Give every row what any row knows of the constants."""
        known = branch.bounds[:, :, self.constants]
        branch.bounds[:, :, self.constants] = common = known[:, 0].max(axis=0), known[:, 1].min(axis=0)
        return not is_empty(np.array(common))

    def bound(self, branch: Branch, since: int = 0) -> bool:
        """See `BranchSolver`. The branch's loss is the share of a row's box that its remainders blur."""
        boxes = branch.bounds[:, :, : self.size]
        for done in range(PASSES):
            before = boxes.copy()
            if not (self._share_constants(branch) and self._sweep(branch, bool(done % 2))):
                return False
            if (length := self._written(self, branch)) < 0:
                return length != REFUTED
            if not (self.narrow_target(branch, self.centered(length)) and self._share_constants(branch)):
                return False
            if not _has_shrunk(before, boxes, self._progress):
                break
        branch.loss = float(self._blurs(branch).clip(max=1).sum()) / SAMPLES
        return True

    def state_to_split(self, branch: Branch, worth: Array) -> int:
        """Return the state whose half would take most off the remainders.

        `worth` is the share of that gain which a split of each state in the first row brings.
        """
        states, whole = np.flatnonzero(worth), self._blurs(branch)
        gains = np.array([np.maximum(whole - self._blurs(branch, j), 0).sum() for j in states.tolist()])
        widths = np.diff(branch.bounds[-1][:, states], axis=0)[0]
        weights = worth[states] * np.sqrt(widths / (self.scale[states] + 1e-150))
        return int(states[np.argmax((gains + 0.05 * gains.max() + 1e-150) * weights)])

    def _blurs(self, branch: Branch, halved: int | None = None) -> Array:
        """Return the remainders of some rows, in units of what they blur, with one state's range halved."""
        window, blurs = self.window, [np.zeros(0)]
        for row in np.unique(np.linspace(0, self.target, SAMPLES).astype(int)).tolist():
            at = window.ends[row - 1] if row else 0
            while at < window.ends[row]:
                graph = window.graphs[at:]
                at, moves = at + int(graph[layout.LENGTH]), int(graph[layout.SENSOR] == layout.MOTION)
                if not graph[layout.CURVED] or row < moves:
                    continue
                box, after = branch.bounds[[row - moves, row], :, : self.size]
                if halved is not None:
                    box[:, halved] = box[:, halved] / 2 + box[:, halved].mean() / 2
                lines = graph[layout.output_at(graph, 0) :][: layout.WIDTH * int(graph[layout.OUTPUTS])]
                nodes, _, _, least, most = lines.reshape(-1, layout.WIDTH).T
                errors = self.enclosed(graph, np.ascontiguousarray(box), nodes.astype(int), layout.BENT)
                blurs.append(
                    errors.clip(max=1e100) / ((np.ptp(after, axis=0) if moves else most - least) + 1e-100)
                )
                self.work += CALL_WORK / 4
        return np.concatenate(blurs)


class Paving:
    """Cells that split the constants. Together they hold every trajectory of `whole` whose constants fit.

    `boxes` has each cell's constants, ``(cells, 2, constants)``. A cell is bounded only once it holds a side.
    With `moving`, cells also split the moving states of the first row, as far as that narrows the later rows.
    """

    def __init__(self, solver: LongSolver, whole: Branch, boxes: Array, moving: bool = False) -> None:
        self.solver, self.cells, self.bounded = solver, list[Branch](), 0
        sizes = np.abs(whole.bounds[0, :, : solver.size]).max(axis=0) + 1e-100
        self.worth = 1.0 * moving * (np.ptp(whole.bounds[0, :, : solver.size], axis=0) > 1e-9 * sizes)
        self.worth[solver.constants] = 1.0
        for box in within(boxes, whole.bounds[-1][:, solver.constants]):
            if not is_empty(box):
                self.cells.append(replace(whole, bounds=whole.bounds.copy(), report=None))
                self.cells[-1].bounds[:, :, solver.constants] = box
        if not self.cells:
            raise EmptySet

    @property
    def boxes(self) -> Array:
        """The box of each cell at the last row."""
        return np.array([cell.bounds[-1, :, : self.solver.size] for cell in self.cells])

    def losses(self) -> Array:
        """Return what the remainders may cost each side of the hull, for each cell that holds that side.

        They are ``(cells, 2, states)``, in half-widths of the hull.
        """
        boxes = self.boxes
        hull, widths = hull_of(boxes), np.diff(boxes, axis=1)
        radii = self.solver.scale[:] = (hull[1] - hull[0]) / 2
        # A cell that is refuted also takes with it the gap between it and the others.
        lows, highs = np.sort(boxes, axis=0).transpose(1, 0, 2)
        losses = np.repeat(widths + (lows[1:] - highs[:-1]).clip(min=0).sum(axis=0), 2, axis=1)
        constant = np.isin(np.arange(len(radii)), self.solver.constants)
        for loss, cell in zip(losses, self.cells, strict=True):
            if cell.report is not None:
                # A reading that its remainder hides has no multiplier, nor has a side that rests on its box.
                own, hidden = cell.report[2:, LOSS].reshape(-1, 2).T, cell.report[:2, LOSS].max()
                resting = (own < 0.03 * radii) & constant
                np.fmin(loss, own + np.maximum(hidden, RESTING * cell.loss * resting) * loss, out=loss)
        wide = radii > 1e-9 * np.abs(hull).max(axis=0) + 1e-120
        return np.asarray(losses / np.where(wide, radii, np.inf) * (np.abs(boxes - hull) <= 1e-3 * radii))

    def refine(self, place: int, state: int | None = None) -> None:
        """Bound a cell if it has not been, and otherwise split it. Raise `EmptySet` if no cell is left."""
        cell, solver = self.cells[place], self.solver
        parts: Sequence[Branch] = [cell]
        if cell.report is not None:
            state = solver.state_to_split(cell, self.worth) if state is None else state
            parts = cell.halves(0, state)
        self.bounded += len(parts)
        self.cells[place : place + 1] = left = [part for part in parts if solver.bound(part)]
        if len(parts) > 1 and state not in solver.constants:  # Pseudocosts (Bénichou et al., 1971)
            before, *after = (np.ptp(each.bounds[:, :, state], axis=1).sum() for each in (cell, *left))
            gain = 2 - sum(after) / (before + 1e-300)
            self.worth[state] = (self.worth[state] + min(gain, 1.0)) / 2
        if not self.cells:
            raise EmptySet

    def search(self, credit: float, reserve: float) -> bool:
        """Refine the cell with the greatest loss while that pays. Tell whether the credit was enough."""
        best, idle = hull_of(self.boxes)[None], 0
        while self.solver.work < credit:
            losses = self.losses().max(axis=(1, 2))
            if len(self.cells) >= MOST_CELLS or (idle >= PATIENCE and self.solver.work > credit - reserve):
                losses *= [cell.report is None for cell in self.cells]
            if losses.max() <= TOLERANCE:
                return True
            idle += self.cells[place := int(losses.argmax())].report is not None
            self.refine(place)
            if _has_shrunk(best, now := hull_of(self.boxes)[None], WORTHWHILE):
                best, idle = now, 0
        return False


def _joined(old: Branch, new: Branch, count: int | None = None, kept: int = 0) -> Branch:
    """Return the last `kept` rows, or all, of one branch and so many first rows of another."""
    bounds, trust = (
        np.concatenate([old.bounds, new.bounds[:count]]),
        np.concatenate([old.trust, new.trust[:count]]),
    )
    return Branch(bounds[-kept:], trust[-kept:], new.ages)


class LongMemory:
    """Keeps the archive of a model with `constants`. Each row earns `share` times the usual credit."""

    def __init__(self, constants: Whole, share: float, doubted: bool) -> None:
        self.constants, self._credit, self._doubted = constants, CREDIT * share, doubted

    def extended(
        self, archive: Archive | None, rows: Sequence[GraphRow], branches: Sequence[Branch], now: Array
    ) -> Archive:
        """Return the archive with the first `rows` of some branches. `now` is a box of the present state."""
        whole = united(branches, 0)
        if archive is None:
            archive = Archive(
                (), Branch(whole.bounds[:0], whole.trust[:0]), now[None][:, :, self.constants], 0.0, 0
            )
        return archive._replace(
            rows=(*archive.rows, *rows)[-MOST_ROWS:],
            whole=_joined(archive.whole, whole, len(rows), MOST_ROWS),
            credit=min(archive.credit + self._credit, self._credit * SAVED_ROWS),
        )

    def revisited(
        self, archive: Archive, recent: Sequence[GraphRow], branches: list[Branch], solvers: Solvers
    ) -> tuple[Archive, list[Branch]]:
        """If a revisit is due, narrow the archive and the branches by all rows, or raise `EmptySet`."""
        step, old = recent[-1].reading.step, len(archive.rows)
        if step < archive.due or archive.credit <= 0 or np.isnan(recent[-1].reading.measurement).all():
            return archive, branches
        if time_left(new_budget(1)) < 2 * NANOSECONDS * (archive.credit + RESERVE * self._credit):
            return archive, branches
        solver = LongSolver([*archive.rows, *recent], self.constants, solvers, self._doubted)
        paving = Paving(solver, _joined(archive.whole, united(branches, 0)), archive.paving)
        settled = paving.search(archive.credit, RESERVE * self._credit)
        narrowed = [
            replace(branch, bounds=bounds, tied=step)
            for part in _coarsened(np.array([cell.bounds[old:] for cell in paving.cells]), CARRIED)
            for branch in branches
            if not is_empty(bounds := within(branch.bounds, part))
        ]
        if not narrowed:
            raise EmptySet
        read = sum(not np.isnan(row.reading.measurement).all() for row in solver.window.rows)
        gained = _has_shrunk(united(branches, 0).bounds[-1:], united(narrowed, 0).bounds[-1:], GAIN)
        wait = max(int((GROWTH if settled or gained else SLOW_GROWTH) * read), 1) * len(solver.window) / read
        if settled and gained:
            wait = min(wait, solver.work / self._credit)
        wait = max(int(wait), 1)
        affordable = paving.bounded * self._credit * wait / max(solver.work, 1)
        kept = _coarsened(paving.boxes[:, None, :, self.constants], RESUMED * affordable)[:, 0]
        whole = replace(archive.whole, bounds=united(paving.cells, 0).bounds[:old])
        return Archive(archive.rows, whole, kept, archive.credit - solver.work, step + wait), narrowed


def _coarsened(cells: Array, most: float) -> Array:
    """Return the bounds of at most so many cells, and at least one, that cover the given ones."""
    branches = [Branch(bounds, np.zeros(0, bool)) for bounds in cells]
    branches = merged(branches, 0, max(int(most), 1), 0.0, np.ones(0), [0] * len(cells))
    return np.array([branch.bounds for branch in branches])
