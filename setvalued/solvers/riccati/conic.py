"""Centered stages as a sparse cone program for Clarabel or SCS: the fallback, and the reference.

Every state stays an unknown, in units of its row's span. That makes the equations ``E v = f`` banded.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from setvalued.arrays import Array
from setvalued.numerics.interrupts import interruptible
from setvalued.solvers.choice import pass_on_interrupt, run_solver, scs_options
from setvalued.solvers.riccati import stages as layout
from setvalued.solvers.riccati.stages import COEFFICIENTS, LOOSE, MIDDLE, MOTION, READING, ROW, Whole, plan_of

Proposer = Callable[[Array], tuple[bool, Array] | None]


class Banded(NamedTuple):
    """``{v : E v = f}`` with the first unknowns in unit balls. The stages' equations are `units` times E."""

    E: Any
    f: Array
    units: Array
    readings: Whole  # the equations that are readings
    singles: Whole
    cones: Whole  # as in `stages.make_plan`
    states: Whole  # per row: where its state begins in v
    centers: Array
    spans: Array

    def objective(self, row: int, direction: Array) -> Array:
        """Return ``direction'δ`` at one row, as costs of v."""
        costs = np.zeros(self.E.shape[1])
        costs[self.states[row] : self.states[row] + len(direction)] = direction * self.spans[row]
        return costs


def as_banded(stages: Array, last_row: int) -> Banded:
    """Write the rows up to `last_row` as sparse equations."""
    plan, singles, cones = plan_of(stages, last_row)
    ends = plan[plan[:, layout.KIND] == ROW]
    size, free = ends[0, layout.INPUTS], ends[-1, layout.UNKNOWN]
    centers, spans = (stages[ends[:, layout.BODY, None] + np.arange(size) + shift] for shift in (0, size))
    blocks: list[tuple[int, int, Array]] = []
    f, readings, states = [], [], []
    state, scale, height = 0, np.zeros(size), 0
    for kind, inputs, outputs, noises, at, unknown, _, step, _ in plan.tolist():
        if kind == MOTION:
            matrix = stages[at : at + outputs * (inputs + noises)].reshape(outputs, -1)
            new_scale = np.concatenate(
                [scale[:size] if outputs > size else spans[step], np.ones(outputs - size)]
            )
            blocks += [
                (height, state, matrix[:, :inputs] * scale[:inputs]),
                (height, unknown, matrix[:, inputs:]),
            ]
            blocks.append((height, free, -np.diag(new_scale)))
            f += (-stages[at + matrix.size : at + matrix.size + outputs]).tolist()
            state, scale, free, height = free, new_scale, free + outputs, height + outputs
        elif kind == READING:
            h = stages[None, at + COEFFICIENTS : at + COEFFICIENTS + outputs]
            blocks += [
                (height, state, h * scale[:outputs]),
                (height, unknown, stages[None, at + LOOSE, None]),
            ]
            f.append(stages[at + MIDDLE])
            readings.append(height)
            height += 1
        else:
            states.append(state)
    entries = [(block[i, j], top + i, left + j) for top, left, block in blocks for i, j in [block.nonzero()]]
    data, i, j = map(np.concatenate, zip(*entries, strict=True))
    units = np.bincount(i, np.abs(data), height).astype(np.float64)
    E = sparse.csc_array((data / units[i], (i, j)), shape=(height, free))
    return Banded(
        E,
        np.array(f) / units,
        units,
        np.array(readings, np.int64),
        singles,
        cones,
        np.array(states),
        centers,
        spans,
    )


def proposer(name: str, banded: Banded, iterations: int | None) -> Proposer:
    """Return a function from costs to whether the solver converged and its multipliers, or to None."""
    equations, unknowns = banded.E.shape
    pick = sparse.eye_array(unknowns + 1, unknowns, format="csr")  # Its last row is zero.
    sides, cones = pick[banded.singles[:, 0]], banded.cones[:, 2] + 1
    members = np.array(
        [k for first, _, size in banded.cones for k in (unknowns, *range(first, first + size))], int
    )
    A = sparse.csc_matrix(sparse.vstack([banded.E, sides, -sides, pick[members]]))
    b = np.concatenate([banded.f, np.ones(2 * len(banded.singles)), members == unknowns])
    solve = (_clarabel if name == "clarabel" else _scs)(
        A, b, equations, 2 * len(banded.singles), cones, iterations
    )

    def propose(costs: Array) -> tuple[bool, Array] | None:
        scale = np.abs(costs).max() or 1.0
        result = interruptible(5e4 * A.nnz if name == "clarabel" else 0, run_solver, solve, -costs / scale)
        if result is None:
            return None
        with np.errstate(all="ignore"):
            y = (np.array(result[1], dtype=np.float64)[:equations] * scale / banded.units)[banded.readings]
        return (result[0], y) if np.isfinite(y).all() else None

    return propose


def _clarabel(A: Any, b: Array, zeros: int, signs: int, cones: Any, iterations: int | None) -> Any:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_iter = False, iterations or settings.max_iter
    settings.iterative_refinement_enable = False
    kinds = [
        clarabel.ZeroConeT(zeros),
        clarabel.NonnegativeConeT(signs),
        *map(clarabel.SecondOrderConeT, cones),
    ]
    no_curvature = sparse.csc_matrix((A.shape[1],) * 2)

    def solve(q: Array) -> tuple[bool, Any]:
        solution = clarabel.DefaultSolver(no_curvature, q, A, b, kinds, settings).solve()
        return str(solution.status) in ("Solved", "AlmostSolved"), solution.z

    return solve


def _scs(A: Any, b: Array, zeros: int, signs: int, cones: Any, iterations: int | None) -> Any:
    import scs

    kinds = {"z": zeros, "l": signs, "q": cones.tolist()}
    options = {"verbose": False, **scs_options(iterations)}

    def solve(q: Array) -> tuple[bool, Any]:
        solution = pass_on_interrupt(scs.solve({"A": A, "b": b, "c": q}, kinds, **options))
        return solution["info"]["status_val"] in ((1,) if iterations else (1, 2)), solution["y"]

    return solve
