"""Multipliers for faulty sensors: that a case of right sensors is impossible, or that a union holds it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from setvalued.arrays import Array
from setvalued.numerics.intervals import SMALLEST
from setvalued.proofs.checker.conditions import Conditions
from setvalued.proofs.checker.consistency import FINEST, find_conflict
from setvalued.proofs.checker.errors import Unproven
from setvalued.proofs.checker.problem import Problem
from setvalued.proofs.checker.rules import QuadraticRule
from setvalued.proofs.widening import attempts, grown, passes, pinning
from setvalued.proofs.writing import as_exact
from setvalued.sets import Ellipsoid, Set
from setvalued.solvers.choice import run_solver
from setvalued.solvers.premises import Premises, common_corners
from setvalued.solvers.s_procedure.lifting import lift

#: The multipliers of a refutation are scaled to this, so that their sum outweighs the claim's −1.
REFUTING_SCALE = 2.0**200


def refutation(premises: Premises, rule: QuadraticRule) -> Array | None:
    """Return multipliers which prove exactly that the premises hold no state, if any can be found."""
    for proposal in _proposals(premises, rule):
        multipliers = pinning(proposal, rule)
        scaled = multipliers / (np.abs(multipliers).max(initial=0) or 1) * REFUTING_SCALE
        if passes(rule.prove_empty, scaled):
            return scaled
    return None


def _proposals(premises: Premises, rule: QuadraticRule) -> Iterator[Array]:
    """The checker's own search leaves out the bounds on model error. Those need a semidefinite program."""
    if len(rule.lifted.convex) < sum(map(bool, rule.lifted.bounds)):
        yield from _most_definite(premises)
    elif (found := find_conflict(rule.lifted, FINEST)) is not None:
        top = max(found, default=1) or 1
        yield np.array([float(theta / top) for theta in found])


def _most_definite(premises: Premises) -> Iterator[Array]:
    """Yield each solver's θ for the largest t with ``Σ θ_j Q_j ⪰ t I`` on the null space of the equations."""
    import cvxpy as cp
    from scipy.linalg import null_space

    lifted = lift(premises.chain(), len(common_corners(premises.start)[0]))
    forms, bounds, squares = lifted.forms[:, : 1 + lifted.unknowns], lifted.bounds, lifted.squares
    equations = forms[: lifted.equations]
    basis = null_space(equations / (np.abs(equations).max(axis=1, keepdims=True) + SMALLEST))
    rows = forms[lifted.equations :][: len(squares)] @ basis
    Q = -bounds["limit"][:, None, None] * np.outer(basis[0], basis[0])
    np.add.at(Q, squares["owner"], squares["weight"][:, None, None] * rows[:, :, None] * rows[:, None, :])
    units = 1 / np.maximum(np.linalg.norm(Q, axis=(1, 2)), 1e-3)
    theta, t = cp.Variable(len(Q)), cp.Variable()
    total = cp.reshape((Q.reshape(len(Q), -1).T * units) @ theta, Q.shape[1:], order="C")
    constraints = [
        total >> t * np.eye(Q.shape[1]),
        theta[np.flatnonzero(~bounds["free"])] >= 0,
        cp.norm1(theta) <= 1,
    ]
    program = cp.Problem(cp.Maximize(t), constraints)
    for solver in cp.CLARABEL, cp.SCS:
        if run_solver(program.solve, solver=solver) is not None and theta.value is not None:
            yield np.where(bounds["free"], theta.value, np.abs(theta.value)) * units * bounds["unit"]


def widen_around(
    outer: Ellipsoid, parts: dict[tuple[int, ...], Set], problem: Problem, step: int
) -> tuple[Ellipsoid, dict[tuple[int, ...], list[float]]]:
    """Return an ellipsoid around `outer`, and the multiplier that proves each part to lie in it."""
    inner = {case: part for case, part in parts.items() if isinstance(part, Ellipsoid)}
    if all(part == outer for part in inner.values()):
        return outer, {}
    rules = [QuadraticRule(Conditions(problem, step, [as_exact(part)], [])) for part in inner.values()]
    best = _best_shares(outer, list(inner.values()))
    for _, growth in attempts():
        wider, shares = grown(outer, growth), best / (1 + growth / 2)
        claims = (partial(rule.prove_ellipsoid, as_exact(wider)) for rule in rules)
        if all(map(passes, claims, shares[:, None])):
            return wider, dict(zip(inner, shares[:, None].tolist(), strict=True))
    raise Unproven("no widening of a union passes the exact check")


def _best_shares(outer: Ellipsoid, parts: list[Ellipsoid]) -> Array:
    """Return for each part the τ that leaves the most room in ``outer ⪰ P / τ + shift shift' / (1 − τ)``.

    The least eigenvalue of the difference is concave in τ, so ever finer grids find its peak.
    """
    unit = np.where(outer.radius > 0, outer.radius, 1)
    shapes = np.array([part.shape_matrix / unit / unit[:, None] for part in parts])[:, None]
    shifts = np.array([(part.center - outer.center) / unit for part in parts])
    moves, whole = (shifts[:, :, None] * shifts[:, None])[:, None], outer.shape_matrix / unit / unit[:, None]
    odds, reach = np.zeros(len(parts)), 32.0  # log(τ / (1 − τ)), and how far from it the peak may lie
    while reach > 1e-12:
        grid = np.clip(odds[:, None] + np.linspace(-reach, reach, 17), -32, 32)
        ratio = np.exp(grid)[:, :, None, None]
        room = np.linalg.eigvalsh(whole - (1 + 1 / ratio) * shapes - (1 + ratio) * moves)[:, :, 0]
        odds, reach = grid[np.arange(len(parts)), room.argmax(axis=1)], reach / 8
    return 1 / (1 + np.exp(-odds))
