"""Find the smallest scale as one sparse cone program: minimise s, with ``‖z‖ ≤ s`` for the scaled bounds.

With boxes alone it is a linear program. The dual variable of a reading's equation is the rate at which
that reading moves the smallest scale, so the readings with a nonzero one are those that force it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from setvalued.arrays import EPSILON, Array
from setvalued.diagnosis.history import History

#: The solver resolves a scale to about this much, so a smaller one counts as zero.
RESOLUTION = 1e-7
#: The ridge that keeps the normal equations of the reference trajectory regular, on entries of order one.
RIDGE = 1e-12
#: The slacks that are tried in turn, on equations of order one.
SLACKS = (0.0, 1e-9, 1e-7)


def solve_scale(history: History, states: int) -> tuple[float, Array] | None:
    """Return the smallest scale, or infinity if none fits, and the weight of each equation in the proof.

    A log that only touches the unscaled bounds leaves the program no interior. The solver may then stall, or
    find it infeasible by rounding, so it tries again with a little slack in every equation.
    The result is None if it stalls even then.
    """
    history, rounding = _normalised(history, states)
    for slack in SLACKS:
        solution = _solve(history.with_slack(rounding + slack) if slack else history)
        status = str(solution.status).removeprefix("Almost")
        weights = np.abs(solution.z[: len(history.target)])
        if status == "Solved":
            return (float(solution.obj_val) if solution.obj_val > RESOLUTION else 0.0), weights
        if status == "PrimalInfeasible" and slack:
            return np.inf, weights
    return None


def _solve(history: History) -> Any:
    X, Z, target, (lower, upper) = history.X, history.Z, history.target, history.limits
    unknowns = X.shape[1] + Z.shape[1] + 1
    rows, bounds, cones = _norm_bounds(history, X.shape[1], unknowns)
    identity = sparse.eye_array(X.shape[1], unknowns, format="csr")
    above, below = np.flatnonzero(np.isfinite(upper)), np.flatnonzero(np.isfinite(lower))
    cost = np.zeros(unknowns)
    cost[-1] = 1
    equations = sparse.hstack([X, Z, sparse.csr_array((len(target), 1))])
    A = sparse.vstack([equations, identity[above], -identity[below], sparse.csr_array(-cost[None]), rows])
    b = np.concatenate([target, upper[above], -lower[below], [0.0], bounds])
    cones = [clarabel.ZeroConeT(len(target)), clarabel.NonnegativeConeT(len(above) + len(below) + 1), *cones]

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = RESOLUTION / 1000
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 10 * RESOLUTION
    quadratic = sparse.csc_matrix((unknowns, unknowns))
    return clarabel.DefaultSolver(quadratic, cost, sparse.csc_matrix(A), b, cones, settings).solve()


def _norm_bounds(history: History, offset: int, unknowns: int) -> tuple[Any, Array, list[Any]]:
    """Return rows A and bounds b such that ``b − A [x; z; s]`` lies in the cones."""
    first, size = history.balls.T
    identity = sparse.eye_array(unknowns, format="csr")
    nothing = sparse.csr_array((1, unknowns))
    # Row 0 of the palette stands for the radius 1, row 1 for the radius s, and row 2 + i for z_i.
    palette = sparse.vstack([nothing, identity[[-1]], identity[offset:-1]], format="csr")
    radius, single = history.scaled.astype(int), size == 1
    z, r = palette[2 + first[single]], palette[radius[single]]
    balls = [(radius[i], *range(2 + first[i], 2 + first[i] + size[i])) for i in np.flatnonzero(~single)]
    picks = np.array([pick for ball in balls for pick in ball], dtype=int)
    rows = sparse.vstack([z - r, -z - r, -palette[picks]])
    bounds = np.concatenate([np.tile(1.0 - radius[single], 2), picks == 0])
    cones = [clarabel.NonnegativeConeT(2 * int(single.sum()))]
    return rows, bounds, cones + [clarabel.SecondOrderConeT(len(ball)) for ball in balls]


def _normalised(history: History, states: int) -> tuple[History, Array]:
    """Measure each state from a least-squares trajectory and in its own unit, and scale each equation.

    Also return how far rounding may have moved each equation.
    """
    noise = _row_sizes(history.Z)
    unit = np.tile(_state_units(history, noise, states), history.X.shape[1] // states)
    X = history.X @ sparse.diags_array(unit)
    size = np.maximum(noise, _row_sizes(X))
    weight = sparse.diags_array(1 / np.where(size > 0, size, 1))
    X, Z, target = weight @ X, weight @ history.Z, weight @ history.target
    normal = splu(sparse.csc_matrix(X.T @ X + RIDGE * sparse.eye_array(len(unit))), permc_spec="NATURAL")
    reference = np.zeros(len(unit))
    for _ in range(3):  # The repeats take out the bias of the ridge.
        reference += normal.solve(X.T @ (target - X @ reference))
    lower, upper = (limit / unit - reference for limit in history.limits)
    rounding = 8 * EPSILON * (abs(X) @ np.abs(reference) + np.abs(target))
    return replace(history, X=X, Z=Z, target=target - X @ reference, limits=(lower, upper)), rounding


def _row_sizes(matrix: Any) -> Array:
    return np.asarray(abs(matrix).sum(axis=1)).ravel()


def _state_units(history: History, noise: Array, states: int) -> Array:
    """Return for each state the change in it that the sensors can just see, directly or through others."""
    entries = history.X.tocoo()
    row, state, size = entries.row, entries.col % states, np.abs(entries.data)
    unit = np.full(states, np.inf)
    # Readings come first, then what moves a state that has a unit, then any noise at all.
    for usable in (history.reading >= 0, history.reading < 0):
        visible = np.where(usable, noise, 0.0)
        for _ in range(states):
            fresh = np.isinf(unit[state]) & (visible[row] > 0)
            np.minimum.at(unit, state[fresh], visible[row[fresh]] / size[fresh])
            known = np.isfinite(unit[state])
            visible = np.bincount(row[known], size[known] * unit[state[known]], len(noise))
            if known.all() or not fresh.any():
                break
    return np.where(np.isfinite(unit), unit, 1.0)
