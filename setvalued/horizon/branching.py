"""Take the branches through one more row: branch on its cases, bound, split, and merge.

This is for rows that are not convex: nonlinear maps, readings of an open winding, and outliers.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from setvalued import limits
from setvalued.arrays import Array, as_count
from setvalued.enclosure.linearization import LOSS
from setvalued.errors import ModelError, WindowWarning
from setvalued.horizon.branch_solver import (
    TOLERABLE,
    WORK,
    BranchSolver,
    clear_of_poles,
    refined,
    tolerable_loss,
)
from setvalued.horizon.cases import Cases
from setvalued.horizon.cells import CellEstimate, Cells
from setvalued.horizon.dominance import undominated
from setvalued.horizon.estimates import Batch, Estimate
from setvalued.horizon.lengths import BRANCH_SHARE, FEWEST_ROWS, LONGEST, SHORT, SHORTEST
from setvalued.horizon.long_memory import LongMemory, constants_of
from setvalued.horizon.maps import GraphMaps, GraphRow, Window, is_linear
from setvalued.horizon.memory import Branch, Horizon, Lengths, Past, hull_of, within
from setvalued.horizon.merging import advance_boxes, merged
from setvalued.models import Model
from setvalued.numerics.deadlines import SOLVING_SHARE, is_past
from setvalued.numerics.interrupts import interruptible
from setvalued.sets.hull import ties_coordinates
from setvalued.solvers.choice import Solvers
from setvalued.solvers.premises import EmptySet
from setvalued.solvers.riccati.stages import HEADER, INPUTS, KIND, NOISES, OUTPUTS, ROW, body_length
from setvalued.solvers.rows import Reading, Readings
from setvalued.solvers.solver import Solver
from setvalued.solvers.templates import follow

if TYPE_CHECKING:
    import cvxpy

#: The budget of branches, and that where they also keep hypotheses apart.
CELLS, CELLS_WITH_OUTLIERS = 24, 48
#: Up to so many sensors with outliers, every case is bounded. For boxes that goes on up to so many cases.
FEW_OUTLIERS, BOXED_CASES = 2, 64
#: A window does not grow past this much work in a row, or for a linear model with outliers, in ten patterns.
WINDOW_WORK, OUTLIER_WORK = 150_000, 16_000
#: Where an archive has the older rows, a window does not grow past so many.
LONGEST_BESIDE_ARCHIVE = 40
#: A warning comes once the remainders have cost this share of a width in so many rows running.
POOR_LOSS, POOR_ROWS = 0.45, 25
#: One call of the compiled loop takes about this many branches, in all its rows.
CELLS_PER_CALL = 50_000


class Branching:
    """Holds what does not change from row to row. `window` is a length, "auto", or None for every row."""

    def __init__(
        self, maps: GraphMaps, cases: Cases, window: int | str | None, max_cells: int | None
    ) -> None:
        self.model, self.maps, self.cases, self.window, n = maps.model, maps, cases, window, maps.model.size
        if cases.count > limits.MAX_CASES or cases.least_branches > limits.MAX_CELLS:
            raise ModelError(
                f"max_faulty and outliers make {cases.count:,} cases in each row and at least "
                f"{cases.least_branches:,} patterns, past the limit of {limits.MAX_CASES} cases or "
                f"{limits.MAX_CELLS:,} cells. Allow fewer, or join sensors that fail together into one."
            )
        usual = max(CELLS_WITH_OUTLIERS, cases.least_branches) if cases.first else CELLS
        self.budget = usual if max_cells is None else as_count(max_cells, "max_cells", 1)
        if not cases.least_branches <= self.budget <= limits.MAX_CELLS:
            raise ModelError(
                f"max_cells is {self.budget:,}. Give at least the {cases.least_branches} that the sensors "
                f"need, and at most the limit of {limits.MAX_CELLS:,}."
            )
        #: With many sensors that have outliers, most patterns never occur, and need no branch kept for them.
        self._has_many_outliers = np.count_nonzero(cases.table[:, 1]) > FEW_OUTLIERS
        self._usual_cells = max_cells or CELLS_WITH_OUTLIERS
        self.memory: LongMemory | None = None
        if not (isinstance(window, int) or is_linear(self.model)):
            constants = constants_of(self.model, maps.initial)
            if len(constants):
                self.memory = LongMemory(constants, self.budget / usual * max(n / 6, 1) ** 2, cases.doubted)
        #: Beside the axes, each row has so many template directions.
        self.faces = n if n > 1 else 0
        self.unknown = np.full((1, 2, n + self.faces), np.inf) * [[-1], [1]]
        if (bounds := self.model.state_bounds) is not None:
            self.unknown[0, :, :n] = bounds.lower, bounds.upper

    def unbranched(self, horizon: Horizon, ages: tuple[int, ...]) -> Horizon:
        """Return the horizon with one branch, which has a hypothesis and no rows."""
        length = self.window if isinstance(self.window, int) else SHORT if self.window else 2**52
        branch = Branch(self.unknown[:0], np.zeros((0, len(self.model.sensors)), bool), ages)
        return horizon._replace(branches=(branch,), lengths=horizon.lengths._replace(recent=length, due=0))

    def opened(self, horizon: Horizon, reading: Reading, bounds: Array, template: Array) -> Horizon:
        """Return the horizon whose branch has only the row of a reading, with these bounds."""
        row, n, branch = (
            self.maps.row(reading)._replace(template=template),
            self.model.size,
            horizon.branches[0],
        )
        trust = np.zeros((1, len(self.model.sensors)), bool)
        branch = Branch(bounds[None].copy(), trust, branch.ages)
        return horizon._replace(recent=(Past.within(bounds[:, :n], row),), branches=(branch,))

    def advance(
        self, horizon: Horizon, reading: Reading, solver: Solver, sure: bool = False, coasted: int = 0
    ) -> tuple[Horizon, Estimate]:
        """Return the horizon after one more row, and its estimate, or raise `EmptySet`.

        The readings of a `sure` row are known to be right, and have been counted in the hypothesis. The last
        `coasted` rows have no template of their own.
        """
        n, step, row, lengths = self.model.size, reading.step, self.maps.row(reading), horizon.lengths
        measured, kept, unknown = (
            self.maps.measured(reading.measurement),
            slice(-lengths.recent, None),
            self.unknown,
        )
        recent, sensors, branches = (
            horizon.recent[kept] if step else (),
            tuple(np.flatnonzero(measured).tolist()),
            [],
        )
        if not step:
            unknown, initial = unknown.copy(), self.maps.initial
            unknown[0, :, :n] = within(unknown[0, :, :n], np.array([initial.lower, initial.upper]))
            if (unknown[0, 0] > unknown[0, 1]).any():
                raise EmptySet
        prover: Any = solver.prover
        lazy = self._has_many_outliers and not (sure or prover)  # A proof has no rule for dominance.
        for old in horizon.branches:
            for trust, ages in (
                [(measured[None], old.ages)] if sure or lazy else self.cases.of(old.ages, sensors)
            ):
                bounds = np.concatenate([old.bounds[kept], unknown])
                branches.append(Branch(bounds, np.concatenate([old.trust[kept], trust]), ages, old.tied))
        hull = (
            hull_of(np.array([old.bounds[-1 - coasted] for old in horizon.branches])) if step else unknown[0]
        )
        row = row._replace(
            template=self._next_template(recent[-1 - coasted :], row, branches, hull, solver.solvers)
        )
        window, scale = Window([*(past.row for past in recent), row]), hull[1, :n] / 2 - hull[0, :n] / 2
        if prover:
            bounding = prover.branch_solver(window, branches, scale, solver.solvers)
        else:
            bounding = BranchSolver(window, len(window) - 1, scale, solver.solvers)
        waived = np.zeros_like(measured)
        if lazy:
            branches = [
                case for new in branches for case in undominated(bounding, self.cases, new, sensors, waived)
            ]
        patterns = len({new.ages for new in branches})
        branches = clear_of_poles(
            bounding, [new for new in branches if lazy or bounding.bound(new, len(window) - 1)]
        )
        if not (branches := refined(bounding, branches, self.budget, patterns)):
            raise EmptySet
        wrong = measured & ~waived & ~np.logical_or.reduce([branch.trust[-1] for branch in branches])
        tolerable, lengths = (
            tolerable_loss(bounding, patterns),
            self._next_lengths(lengths, bounding, branches, patterns),
        )
        for branch in branches:  # Without a bent reading in this row, those of older rows keep them apart.
            if not branch.report[0, LOSS]:
                branch.loss = max(branch.loss, branch.report[1, LOSS])
        if self.cases.max_faulty and not prover:  # A proof by cells has no rule for this.
            doubtful = ~np.isnan(reading.measurement) & ~self.cases.vouched(self.model, reading)
            for branch in branches:
                branch.trust[-1] |= measured & ~self.maps.measured(np.where(doubtful, 0.0, np.nan))
        occurring = len({self.cases.class_of(branch.ages) for branch in branches}) if lazy else self.budget
        budget = min(max(self._usual_cells, occurring), self.budget)
        if is_past(SOLVING_SHARE):  # Later rows must take less time.
            budget = min(budget, max(len(branches) // 2, self.cases.least_branches))
            lengths = lengths._replace(recent=max(min(lengths.recent, len(window)) * 2 // 3, 1), due=step + 8)
        branches = self._merged(branches, bounding, budget, tolerable)
        archive = None
        if self.memory and not prover:  # A proof has no rule for going back.
            left = [past.row for past in horizon.recent[: len(horizon.recent) - len(recent)] if step]
            archive = self.memory.extended(horizon.archive, left, horizon.branches, hull)
            archive, parts = self.memory.revisited(archive, window.rows, branches, solver.solvers)
            if parts is not branches:
                branches = self._merged(parts, bounding, max(len(branches), self.budget // 2), 0.0)
        faulty = tuple(self.model.sensor_names[i] for i in np.flatnonzero(wrong))
        cells = np.array([branch.bounds[-1] for branch in branches])
        estimate = CellEstimate(step, cells, row.template.copy(), bounding.name, faulty)
        return Horizon(
            (*recent, Past((), estimate.lower, estimate.upper, row)), lengths, (), tuple(branches), archive
        ), estimate

    def _merged(self, branches: list[Branch], solver: BranchSolver, most: int, loss: float) -> list[Branch]:
        step, classes = solver.window.rows[-1].reading.step, [self.cases.class_of(b.ages) for b in branches]
        return merged(branches, step, most, loss, self.cases.spans, classes, solver.united)

    def _next_template(
        self, recent: Sequence[Past], row: GraphRow, branches: list[Branch], hull: Array, solvers: Solvers
    ) -> Array:
        """Return directions that follow the set's shape through some rows, as one branch linearises them."""
        n = self.model.size
        template = recent[0].row.template.copy() if recent else np.eye(n)[: self.faces]
        if not (self.faces and recent and row.needs.joint):
            return template
        window, steps = Window([*(past.row for past in recent), row], plain=True), len(recent)
        solver = BranchSolver(window, steps, hull[1, :n] - hull[0, :n], solvers)
        for branch in branches:
            bounds = branch.bounds[-1 - steps :, :, :n].copy()
            if (length := solver.write(Branch(bounds, branch.trust[-1 - steps :]), steps, bare=True)) <= 0:
                continue
            stages, at, kind = solver.centered(length), 0, -1
            while kind != ROW:
                kind, *sizes = (
                    stages[[at + KIND, at + INPUTS, at + OUTPUTS, at + NOISES]].astype(int).tolist()
                )
                at += HEADER + body_length(kind, *sizes)
            try:
                with np.errstate(all="ignore"):
                    generators = np.linalg.inv(template) * (hull[1, n:] / 2 - hull[0, n:] / 2)
                    template = follow(generators, stages[at:], steps, bounds[-1])
                    reach = np.abs(template) * np.ptp(bounds[-1], axis=0)  # Rounding must not couple states.
                    template[(reach > 0) & (reach < 1e-9 * reach.max(axis=1, keepdims=True))] = 0.0
                    sizes = np.abs(template).max(axis=1, keepdims=True)
            except np.linalg.LinAlgError:
                return np.eye(n)
            return template / sizes if np.all(sizes) else np.eye(n)
        return template

    def _next_lengths(
        self, lengths: Lengths, solver: BranchSolver, branches: list[Branch], patterns: int
    ) -> Lengths:
        loss, step = max(branch.loss for branch in branches), solver.window.rows[-1].reading.step
        if self.window == "auto" and step >= lengths.due:
            length = self._next_length(solver, branches, lengths.recent, loss, patterns)
            lengths = lengths._replace(recent=length, due=step + max(4, min(len(solver.window), length) // 4))
        if lengths.poor < POOR_ROWS and (lengths.poor or loss > POOR_LOSS):
            lengths = lengths._replace(poor=(lengths.poor + 1) * (loss > POOR_LOSS))
            for complaint in self.complaints(lengths):
                warnings.warn(complaint, WindowWarning, stacklevel=2)
        return lengths

    def _next_length(
        self, solver: BranchSolver, branches: list[Branch], length: int, loss: float, patterns: int
    ) -> int:
        window, branch = solver.window, max(branches, key=lambda branch: np.count_nonzero(branch.trust))
        if not window.needs.joint:
            return SHORTEST
        older = window.rows[: len(window) // 3]
        measured = any(self.maps.measured(row.reading.measurement).any() for row in older)
        # Where splits are wanted, they get the work. Rows whose readings the merges have dropped add nothing.
        ceiling: float = WINDOW_WORK if loss < TOLERABLE and len(branches) == 1 else WORK * patterns
        if self.cases.first and not window.needs.curved:
            ceiling = OUTLIER_WORK * max(patterns // 10, 1)
        shorter = max(min(length, len(window)) * 2 // 3, SHORTEST)
        if measured and not branch.trust[: len(older)].any():
            return shorter
        # It takes more rows than there are states to see them all. Outliers leave no room for that.
        needed = min(2 * self.model.size, FEWEST_ROWS) * (window.needs.curved and not self.cases.first)
        if solver.work > 2 * ceiling and length > needed:
            return max(shorter, needed)
        if len(window) + length // 4 < length:
            return length
        share, enough = solver.start_share(branch), BRANCH_SHARE + min(loss, 0.2)
        if share > enough:
            longest = LONGEST_BESIDE_ARCHIVE if self.memory else LONGEST
            return min(length * 3 // 2, longest if solver.work < ceiling else max(length, needed))
        return max(length * 4 // 5, SHORTEST) if share < enough / 4 and window.first else length

    def complaints(self, lengths: Lengths) -> list[str]:
        """Say so if the branches have long been too few."""
        return [
            f"The set is too large or too bent for {self.budget} cells to follow. The bounds hold "
            "the state, but may be much wider than they need be. Raise max_cells, or give state_bounds."
        ] * (lengths.poor >= POOR_ROWS)

    def program(self, horizon: Horizon, reading: Reading, solver: Solver) -> cvxpy.Problem:
        """Return the programs of the branches that the step ends with, or raise `EmptySet`."""
        from setvalued.solvers.riccati.program import as_problem

        horizon = self.advance(horizon, reading, solver)[0]
        window, last = Window([past.row for past in horizon.recent]), len(horizon.recent) - 1
        bounding = BranchSolver(window, last, np.zeros(self.model.size), solver.solvers)
        lengths = (bounding.write(branch, last) for branch in horizon.branches)
        if not (problems := [as_problem(bounding.centered(k).copy(), last) for k in lengths if k > 0]):
            raise EmptySet
        return sum(problems[1:], problems[0])

    @cached_property
    def is_boxed(self) -> bool:
        """Whether the branches are for outliers alone, and are boxes that lose nothing."""
        model = self.model
        if not isinstance(model, Model) or model.varies or ties_coordinates(model.state_bounds):
            return False
        plain = all(sensor.graph is None and sensor.period is None for sensor in model.sensors)
        simple = plain and not self.cases.max_faulty and not ties_coordinates(self.maps.initial)
        return simple and self.cases.count <= BOXED_CASES and not self.maps.whole.needs.joint

    def batches(
        self, horizon: Horizon, readings: Readings, solver: Solver
    ) -> Iterator[tuple[Horizon, Batch]]:
        """If the branches are boxes, yield rows from the compiled loop, up to one that it cannot do."""
        while self.is_boxed and readings.first and readings.steps and readings.input_set is None:
            part = readings.part(0, CELLS_PER_CALL // self.budget)
            if (found := self._loop(horizon, part, solver.solvers.names[0])) is None:
                return
            yield found
            horizon, readings = found[0], readings.part(len(found[1]))

    def _loop(self, horizon: Horizon, readings: Readings, solver: str) -> tuple[Horizon, Batch] | None:
        whole, n, table, old = self.maps.whole, self.model.size, self.cases.table, horizon.branches
        most, count = self.budget * 2 ** np.count_nonzero(table[:, 2]), len(old)
        boxes, ages = np.empty((most, 2, n)), np.empty((most, len(self.cases.first)), np.int64)
        boxes[:count], ages[:count] = (
            [branch.bounds[-1, :, :n] for branch in old],
            [branch.ages for branch in old],
        )
        own = readings.inputs if readings.own_inputs is None else readings.own_inputs
        inputs, measured = (
            np.hstack([readings.inputs, own])[:, whole.sources],
            self.maps.measured(readings.measurements),
        )
        slots = np.concatenate([whole.values[0], whole.leaves, whole.leaves + 1])
        data = np.ascontiguousarray(np.hstack([readings.measurements[:, whole.values[1]], inputs, inputs]))
        counts, cells = np.zeros(readings.steps, np.int64), np.empty((readings.steps, self.budget, 2, n))
        rows: Any = whole.numbers.copy(), slots, data, measured
        found = counts, cells, trusted = counts, cells, np.zeros_like(measured)
        given = rows, table, self.unknown[0, :, :n].copy(), (count, boxes, ages), found
        if not (done := interruptible(100.0 * most * cells.size, advance_boxes, *given)):
            return None
        kept, wrong = cells[np.arange(self.budget) < counts[:, None]], (measured & ~trusted)[:done]
        batch = Cells(readings.first, kept, counts[:done].cumsum(), wrong, self.model.sensor_names, solver)
        nobody, copies = np.zeros((1, len(table)), bool), 2 if self.faces else 1
        branches = tuple(
            Branch(np.tile(boxes[c], (1, 1, copies)), nobody, tuple(ages[c].tolist()))
            for c in range(counts[done - 1])
        )
        row = self.maps.row(readings.at(done - 1))._replace(template=np.eye(n)[: self.faces])
        return Horizon((Past.within(batch.hulls[-1], row),), horizon.lengths, (), branches), batch
