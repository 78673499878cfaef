"""Long windows without model error, at a cost that is linear in their length.

Keeping every state as an unknown makes the equations ``E z = f`` banded, and leaves z in a product of unit
balls. For any multipliers y of the equations,

    a'z  =  y'f + (a − E'y)'z  ≤  y'f + Σ over the balls of ‖a − E'y‖.

A conic solver proposes y, and that sum, with its rounding, is the bound. Each state is measured from the
middle of the boxes known to hold it, in units of their half-width, so it too lies in unit balls.

In the model's units the sum is the largest value of ``±x_j − Σ y_i · residual_i`` over those boxes and the
noise sets. The residuals come in the order of the chain: ``F x + B u + G v − x⁺`` for a motion,
``H x + G w − y`` for each measured value, and ``s − x`` with s in the set for each ellipsoid.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from setvalued.arrays import EPSILON, Array
from setvalued.bounding.kernels.layout import MOVE, OBSERVE, Link, open_link
from setvalued.bounding.links import set_link
from setvalued.bounding.premises import Premises
from setvalued.bounding.quadratic.lifting import SMALLEST
from setvalued.bounding.quadratic.newton import LOOSENING
from setvalued.bounding.solvers import pass_on_interrupt, run_solver, scs_options
from setvalued.sets import Box, Ellipsoid, Set
from setvalued.sets.box import trusted_box

#: A rounding error above this share of its equation becomes an unknown, so that the solver sees it too.
VISIBLE_ERROR = 1e-11

Proposer = Callable[[Array], tuple[bool, Array] | None]


class Frame(NamedTuple):
    """A state is ``center + radius · z[first : first + n]``."""

    center: Array
    radius: Array
    first: int


class BandedSet(NamedTuple):
    """``{z : E z = f ± errors, ‖z[balls == b]‖ ≤ 1 for each b}``.

    The model's own equations are `units` times these.
    """

    E: sparse.csc_array
    f: Array
    errors: Array
    units: Array
    balls: NDArray[np.intp]
    target: Frame

    def largest(self, a: Array, y: Array) -> float:
        """Return the upper bound on a'z that the multipliers y prove."""
        rest = a - self.E.T @ y
        bound = y @ self.f + np.sqrt(np.bincount(self.balls, rest**2)).sum()
        magnitude = np.abs(y) @ (np.abs(self.f) + abs(self.E).sum(axis=1)) + np.abs(a).sum()
        return float(bound + np.abs(y) @ self.errors + (len(y) + len(a)) * EPSILON * magnitude)


def banded_set(premises: Premises) -> BandedSet:
    """Write the premises as sparse equations. The start and every row must have a box among their sets."""
    size = premises.start[0].dimension
    known = [premises.start, *(row.sets for row in premises.rows)]
    resting = premises.rows[0].reading.step == 0
    boxes = [_frame(known[0] + known[1] if resting and k < 2 else sets) for k, sets in enumerate(known)]
    frames = [Frame(*frame, size * max(k - resting, 0)) for k, frame in enumerate(boxes)]
    unknowns = frames[-1].first + size
    balls, count = [np.arange(unknowns)], unknowns
    entries, f, errors, height = [], [], [], 0
    for k, link in _links(premises, size):
        present = np.flatnonzero(~np.isnan(link.values))
        if not len(present):
            continue
        matrix, old = link.matrix[present], frames[k - (link.kind == MOVE)]
        values = link.values[present] - frames[k].center if link.kind == MOVE else -link.values[present]
        on_state = matrix[:, 1 : 1 + size]
        blocks = [(on_state * old.radius, old.first), (matrix[:, 1 + size :], unknowns)]
        blocks += [(-np.diag(frames[k].radius), frames[k].first)] if link.kind == MOVE else []
        for block, first in blocks:
            i, j = np.nonzero(block)
            entries.append((block[i, j], height + i, first + j))
        f.append(-(matrix[:, 0] + values + on_state @ old.center))
        magnitude = (
            np.abs(matrix[:, 0]) + np.abs(values) + np.abs(on_state) @ (np.abs(old.center) + old.radius)
        )
        errors.append(link.errors[present] + (size + 3) * EPSILON * magnitude)
        balls.append(count + link.owners.astype(np.intp))
        height, unknowns, count = height + len(present), unknowns + len(link.owners), count + len(link.groups)

    data, i, j = (
        np.concatenate(part)
        for part in zip((np.zeros(0), *[np.zeros(0, np.intp)] * 2), *entries, strict=True)
    )
    blur = np.concatenate([np.zeros(0), *errors]) + SMALLEST
    units = 2.0 ** np.ceil(np.log2(np.sqrt(np.bincount(i, data**2, height)) + blur))
    visible = np.flatnonzero(blur > VISIBLE_ERROR * units)
    data, i = np.concatenate([data, blur[visible]]), np.concatenate([i, visible])
    j = np.concatenate([j, unknowns + np.arange(len(visible))])
    balls.append(count + np.arange(len(visible)))
    blur[visible] = 0
    E = sparse.csc_array((data / units[i], (i, j)), shape=(height, unknowns + len(visible)))
    target = frames[1:][premises.target]
    return BandedSet(
        E, np.concatenate([np.zeros(0), *f]) / units, blur / units, units, np.concatenate(balls), target
    )


def _frame(sets: tuple[Set, ...]) -> tuple[Array, Array]:
    boxes = [region for region in sets if isinstance(region, Box)]
    lower, upper = np.max([box.lower for box in boxes], axis=0), np.min([box.upper for box in boxes], axis=0)
    center = lower / 2 + upper / 2
    return center, np.maximum(np.maximum(upper - center, center - lower) * (1 + 2 * EPSILON), SMALLEST)


def _links(premises: Premises, size: int) -> Iterator[tuple[int, Link]]:
    """Yield every link but those of boxes, each with the number of its row, counted from 1."""
    rows = [(np.zeros(0), premises.start), *((row.links, row.sets) for row in premises.rows)]
    for k, (links, sets) in enumerate(rows):
        chain, at = (
            np.concatenate([links, *(set_link(OBSERVE, s) for s in sets if isinstance(s, Ellipsoid))]),
            0,
        )
        while at < len(chain):
            link = open_link(chain, at, size)
            at = link.end
            yield k, link


def proposer(name: str, banded: BandedSet, iterations: int | None) -> Proposer:
    """Return a function from an objective a to whether the solver converged and its y, or to None."""
    equations, unknowns = banded.E.shape
    sizes = np.bincount(banded.balls)
    single, several = np.flatnonzero(sizes[banded.balls] == 1), np.flatnonzero(sizes[banded.balls] > 1)
    cones = sizes[sizes > 1]
    heads = np.cumsum(cones + 1) - cones - 1
    tails = np.setdiff1d(np.arange(len(several) + len(cones)), heads)
    sides = sparse.eye_array(unknowns, format="csr")[single]
    norms = sparse.csr_array(
        (np.ones(len(tails)), (tails, several)), shape=(len(tails) + len(heads), unknowns)
    )
    A = sparse.csc_matrix(sparse.vstack([banded.E, sides, -sides, norms]))
    b = np.zeros(A.shape[0])
    b[:equations], b[equations : equations + 2 * len(single)] = banded.f, 1 + LOOSENING
    b[equations + 2 * len(single) + heads] = 1 + LOOSENING
    solve = (_clarabel if name == "clarabel" else _scs)(
        A, b, equations, 2 * len(single), cones + 1, iterations
    )

    def propose(a: Array) -> tuple[bool, Array] | None:
        result = run_solver(solve, -a)
        if result is None or not np.isfinite(y := np.array(result[1], dtype=np.float64)[:equations]).all():
            return None
        return result[0], y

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


def bound_sides(
    premises: Premises, solvers: tuple[str, ...], iterations: int | None
) -> tuple[Box, Array, list[str]] | None:
    """Return the box of the target state, each side's multipliers and its solver. None means proven empty."""
    banded = banded_set(premises)
    (equations, unknowns), (center, radius, first) = banded.E.shape, banded.target
    proposers: dict[str, Proposer] = {}
    reach, multipliers, used = np.ones(2 * len(center)), np.zeros((2 * len(center), equations)), []
    for side in range(len(reach)):
        a = np.zeros(unknowns)
        a[first + side // 2] = 1 if side % 2 else -1
        used.append("fallback")
        for name in solvers:
            if name not in proposers:
                proposers[name] = proposer(name, banded, iterations)
            converged, y = proposers[name](a) or (False, np.zeros(equations))
            if not converged and banded.largest(0 * a, y) < 0:
                return None
            if (bound := banded.largest(a, y)) < reach[side]:
                reach[side], multipliers[side] = bound, y / banded.units * radius[side // 2]
            if converged:
                used[-1] = name
                break
    below, above = radius * reach[::2], radius * reach[1::2]
    margin = 2 * EPSILON * (np.abs(center) + np.abs(below) + np.abs(above))
    lower, upper = center - below - margin, center + above + margin
    return None if (lower > upper).any() else (trusted_box(lower, upper), multipliers, used)
