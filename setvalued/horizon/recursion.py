"""Theorem 4 of Zhu (2012) over the recent rows: the S-procedure, from the sets that were held before them.

With one row this is the paper's centralized estimator. It treats model error as it is, so with a few rows it
also finds the boxes over which the long window relaxes that error. Each case of which sensors are right is
a branch of its own, and they are united again within the row.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from typing import TYPE_CHECKING

import numpy as np

from setvalued.arrays import Array
from setvalued.horizon.cases import Cases
from setvalued.horizon.contradictions import columns_of, measured_in
from setvalued.horizon.estimates import Batch, Estimate, Stacked, relabelled
from setvalued.horizon.lengths import is_brief
from setvalued.horizon.maps import LinearMaps
from setvalued.horizon.memory import Horizon, Past, within
from setvalued.models import BaseModel
from setvalued.sets import Box, Ellipsoid, Set
from setvalued.sets.box import trusted_box
from setvalued.sets.union import cover
from setvalued.solvers.choice import last_resort
from setvalued.solvers.premises import EmptySet, Goal, Premises
from setvalued.solvers.riccati.support import along
from setvalued.solvers.rows import Readings, Row, Rows
from setvalued.solvers.s_procedure.recursion import Series, new_series
from setvalued.solvers.solver import Outcome, Solver, is_long
from setvalued.solvers.stages import WITHIN, set_stage

if TYPE_CHECKING:
    import cvxpy

#: Beside a long window, the S-procedure takes this many rows of a model with an LFR.
SHORT_WINDOW = 3


class Recursion:
    """Bounds each state from the sets held `window` steps before it and the rows since. None is every row.

    A `windowed` one keeps each step's box with its row, which carries what was known before the start. The
    horizon keeps at least `kept` steps, for whoever else looks back on them.
    """

    #: The outputs of a fixed window. Where that is long, its rows say more of them than its sets can.
    outputs: Array | None = None

    def __init__(
        self, maps: LinearMaps, cases: Cases, goal: Goal, window: int | None, windowed: bool, kept: int = 0
    ) -> None:
        self.model, self.maps, self.cases, self.goal = maps.model, maps, cases, goal
        self.window, self.windowed, self.kept = window, windowed, window and max(window, kept)
        #: So many rows stand in for a window that is too long for the S-procedure. See `Premises`.
        self.reach = SHORT_WINDOW if maps.uncertain else 1

    def advance(self, horizon: Horizon, row: Row, solver: Solver) -> tuple[Horizon, Estimate]:
        """Return the horizon after one more row, and its estimate, or raise `EmptySet`."""
        past, estimate = self.update(premises := self._premises(horizon, row), solver)
        if (outputs := self.outputs) is not None and (
            self.window is None
            or is_long(len(premises.rows), row.unknowns, self.model.size, self.maps.uncertain)
        ):
            found = estimate._along(outputs)
            solved = within(along(premises.replacing(past.row), outputs, solver.solvers).finish()[0], found)
            estimate = relabelled(estimate, _known=(outputs, np.where(solved[0] <= solved[1], solved, found)))
        return Horizon((*horizon.recent, past)[-(self.kept or 0) :], *horizon[1:]), estimate

    def _premises(self, horizon: Horizon, row: Row) -> Premises:
        brief = horizon.blocks and is_brief(horizon.lengths, row.reading.step)
        recent = horizon.recent[-1 if brief else -(self.window or 0) :]
        rows = (*[past.row for past in recent[1:]], row)
        if not self.windowed:
            return Premises(recent[0].held, rows)
        return Premises(recent[0].held, rows, -1, recent[-self.reach :][0].held, self.reach)

    def update(self, premises: Premises, solver: Solver) -> tuple[Past, Estimate]:
        """Bound the state of the last row."""
        model, faulty = self.model, tuple[str, ...]()
        if self.cases.max_faulty:
            outcome, right, wrong = self._judge(premises, solver)
            # Later steps may rely only on values proven right. The box keeps what the others added.
            sure = columns_of(model, right) | self.cases.vouched(model, premises.rows[-1].reading)
            premises = premises.replacing(premises.rows[-1].keeping(sure))
            faulty = tuple(model.sensor_names[i] for i in wrong)
            known: tuple[Set, ...] = (trusted_box(outcome.lower, outcome.upper),)
        else:
            outcome, known = self._bound(premises, solver)
        sets, lower, upper, name = outcome
        row = premises.rows[-1].within(*known)
        row = boxed(row, trusted_box(lower, upper)) if self.windowed else row
        return Past(sets + known, lower, upper, row), Estimate(
            row.reading.step, sets, lower, upper, name, faulty
        )

    def _bound(self, premises: Premises, solver: Solver) -> tuple[Outcome, tuple[Set, ...]]:
        """Bound a state within the model's limits. Also return the sets that stood in for those.

        Limits that the first answer respects cost nothing more. A box of limits may have infinite sides, so
        it is cut down to the first answer before it joins the premises.
        """
        limits, names = self.model.state_bounds, []
        if not isinstance(limits, Ellipsoid):
            outcome = solver.bound(premises, self.goal)
            if limits is None or ((limits.lower <= outcome.lower) & (outcome.upper <= limits.upper)).all():
                return outcome, ()
            limits, names = solver.hull([*outcome.sets, limits]), [outcome.solver]
        limited = solver.bound(premises.replacing(premises.rows[-1].within(limits)), self.goal)
        box = solver.hull([*limited.sets, limits])
        return Outcome(limited.sets, box.lower, box.upper, last_resort([*names, limited.solver])), (limits,)

    def refutes(self, premises: Premises, solver: Solver) -> bool:
        """Tell whether the premises, with the model's limits, can be proven to hold no state."""
        try:
            self._bound(premises, solver.proving_to(None))
        except EmptySet:
            return True
        return False

    def _judge(self, premises: Premises, solver: Solver) -> tuple[Outcome, list[int], list[int]]:
        """Return a bound on the union of the cases, and the sensors that it proves right and proves wrong."""
        model, prover, outcomes = self.model, solver.prover, dict[tuple[int, ...], Outcome]()
        sensors = measured_in(model, premises.rows[-1].reading)
        cases = self.cases.subsets(sensors)
        alone = [(i,) for i in sensors if not any(i in subset for subset in cases)]
        wrong = [i for (i,) in alone if self.refutes(hearing(model, premises, [i]), solver)]
        # No case relies on such a sensor, so a proof needs its conflict as a case of its own.
        tried = [*cases, *((i,) for i in wrong if prover)]
        for subset in tried:
            with prover.supposing(subset) if prover else nullcontext(), suppress(EmptySet):
                outcomes[subset] = self._bound(hearing(model, premises, subset), solver)[0]
        if not (outcomes := {subset: outcomes[subset] for subset in cases if subset in outcomes}):
            raise EmptySet
        for subset in tried:
            if prover and subset not in outcomes:
                with prover.supposing(subset):
                    prover.refute(hearing(model, premises, subset))

        def around(parts: Sequence[Set]) -> Set:
            return (
                prover.unite(cover(parts), dict(zip(outcomes, parts, strict=True)))
                if prover
                else cover(parts)
            )

        found = outcomes.values()
        sets = tuple(map(around, zip(*(outcome.sets for outcome in found), strict=True)))
        hull = around([trusted_box(outcome.lower, outcome.upper) for outcome in found])
        right = [i for i in sensors if all(i in subset for subset in outcomes)]
        wrong += [i for i in sensors if (i,) not in alone and not any(i in subset for subset in outcomes)]
        name = last_resort(outcome.solver for outcome in found)
        return Outcome(sets, hull.lower, hull.upper, name), right, sorted(wrong)

    def program(self, horizon: Horizon, row: Row, solver: Solver) -> cvxpy.Problem:
        """Return the semidefinite programs that `advance` would solve, or raise `EmptySet`."""
        from setvalued.solvers.s_procedure.program import as_problem

        model, premises = self.model, self._premises(horizon, row)
        if model.state_bounds is not None and not self.cases.max_faulty:
            premises = premises.replacing(self.update(premises, solver)[0].row)
        cases = [
            hearing(model, premises, case) for case in self.cases.subsets(measured_in(model, row.reading))
        ]
        if self.cases.max_faulty:
            cases = [case for case in cases if not self.refutes(case, solver)] or cases
        return as_problem(cases, self.goal)

    def batches(
        self, horizon: Horizon, readings: Readings, solver: Solver
    ) -> Iterator[tuple[Horizon, Batch]]:
        """Yield what `advance` would, for as many of the rows as the compiled loop can do."""
        window, size = self.window, self.model.size
        if self.cases.max_faulty or not window or not solver.solvers.newton or readings.first < window:
            return
        for part, rows in self.maps.in_parts(readings):
            recent = horizon.recent[-window:]
            unknowns = max([rows.unknowns, *(past.row.unknowns for past in recent[1:])])
            if len(recent) < window or (
                self.windowed and is_long(window, unknowns, size, self.maps.uncertain)
            ):
                return
            series = self._seeded(recent, rows)
            done = slice(window, solver.bound_series(series, self.goal, unknowns))
            hulls, boxes, centers, shapes = (
                array[done] for array in (series.hulls, series.boxes, series.centers, series.shapes)
            )
            if batch := Stacked(part.first, hulls, boxes, centers, shapes):
                places = range(len(batch))[-(self.kept or 0) :]
                later = [self._past(batch[k], part, series.cut_limits[window + k].copy()) for k in places]
                horizon = horizon._replace(recent=(*horizon.recent, *later)[-(self.kept or 0) :])
                yield horizon, batch
            if len(batch) < part.steps:
                return

    def _past(self, estimate: Estimate, readings: Readings, cut: np.ndarray) -> Past:
        limits = self.model.state_bounds
        known: tuple[Set, ...] = () if np.isnan(cut[0, 0]) else (trusted_box(*cut),)
        known = (limits,) if isinstance(limits, Ellipsoid) else known
        row = self.maps.row(readings.at(estimate.step - readings.first)).within(*known)
        row = boxed(row, trusted_box(estimate.lower, estimate.upper)) if self.windowed else row
        return Past(estimate.sets + known, estimate.lower, estimate.upper, row)

    def _seeded(self, recent: tuple[Past, ...], rows: Rows) -> Series:
        """Return a series that begins with the recent steps, and goes on with the rows."""
        goal, limits = self.goal, self.model.state_bounds
        boxes, ellipsoids = goal.sides + goal.boxed * len(goal.weights), (not goal.boxed) * len(goal.weights)
        earlier = [np.zeros(0), *(past.row.stages for past in recent[1:])]
        ends = np.cumsum(list(map(len, earlier)))
        series = new_series(len(recent) + len(rows.ends), self.model.size, boxes, ellipsoids)._replace(
            window=len(recent),
            stages=np.concatenate([*earlier, rows.stages]),
            ends=np.concatenate([ends, ends[-1] + rows.ends]),
            limit_stage=set_stage(WITHIN, limits) if isinstance(limits, Ellipsoid) else np.zeros(0),
        )
        if limits is not None:
            series.limits[:] = limits.lower, limits.upper
        for k, past in enumerate(recent):
            series.hulls[k] = past.lower, past.upper
            for i, region in enumerate(past.held):
                if isinstance(region, Box):
                    (series.boxes[k, i] if i < boxes else series.cut_limits[k])[:] = (
                        region.lower,
                        region.upper,
                    )
                elif i < boxes + ellipsoids:
                    series.centers[k, i - boxes], series.shapes[k, i - boxes] = (
                        region.center,
                        region.shape_matrix,
                    )
        return series


def hearing(model: BaseModel, premises: Premises, sensors: Sequence[int]) -> Premises:
    """Return the premises with all other sensors silent in the last row."""
    return premises.replacing(premises.rows[-1].keeping(columns_of(model, sensors)))


def boxed(row: Row, box: Box) -> Row:
    """Return the row with `box` in the place of its boxes, which it lies within."""
    sets: tuple[Set, ...] = (box, *[region for region in row.sets if isinstance(region, Ellipsoid)])
    return Row(row.reading, row.stages, row.slots, row.unknowns, row.uncertain, sets)
