"""Theorem 4 of Zhu (2012) as a semidefinite program in CVXPY. This is the definition of the method.

The paper's matrices appear here already multiplied by Ψ⊥, the null space of the measurements:

    C                  is  Φ Ψ⊥, each row weighted,
    e e' + Σ θ_j Q_j   is  Ψ⊥' Ξ Ψ⊥.

θ lists the paper's scalar multipliers τ together with the entries of its scalings S = T and G.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS

from setvalued.arrays import Array
from setvalued.numerics.interrupts import interruptible
from setvalued.solvers.choice import pass_on_interrupt, run_solver, scs_options
from setvalued.solvers.s_procedure.lifting import BOUND, Projected
from setvalued.solvers.s_procedure.newton import solver_limits

#: An estimator keeps the compiled form of this many shapes of program.
KEPT_PROGRAMS = 64
#: Repeated scalars can make Clarabel's linear systems singular. It then gets a second, more cautious try.
CLARABEL_ATTEMPTS: list[dict[str, Any]] = [
    {},
    {"static_regularization_constant": 1e-7, "max_step_fraction": 0.9},
]


class Program(NamedTuple):
    """An objective to minimise, its constraints, and the multipliers among its variables."""

    objective: Any
    constraints: list[Any]
    multipliers: cp.Variable


class Balanced(NamedTuple):
    """A projected set in the units that suit solvers: A = I at admissible multipliers, and ‖Q_j‖ = 1."""

    Q: Array  # each Q_j flattened into a column
    basis: Array  # multiplies targets from the right
    units: Array  # multiplies the solver's multipliers
    free: Array


def balance(projected: Projected, start: Array) -> Balanced:
    """Return the matrices Q_j as the programs take them. `start` holds admissible multipliers."""
    rows, bounds = projected.rows.copy(), projected.bounds
    owners, weights = projected.squares["owner"], projected.squares["weight"]
    values, vectors = np.linalg.eigh(rows[:, 1:].T * (weights * start[owners]) @ rows[:, 1:])
    basis = vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1])) @ vectors.T
    rows[:, 1:] = rows[:, 1:] @ basis
    Q = np.zeros((len(bounds), rows.shape[1], rows.shape[1]))
    np.add.at(Q, owners, weights[:, None, None] * rows[:, :, None] * rows[:, None, :])
    Q[:, 0, 0] -= solver_limits(bounds.view(BOUND))
    units = 1 / np.maximum(np.linalg.norm(Q, axis=(1, 2)), 1e-3)
    return Balanced(Q.reshape(len(Q), -1).T * units, basis, units, bounds["free"].astype(float))


def ellipsoid_program(Q: Any, C1: Any, free: Array) -> Program:
    """Minimise trace(P) such that ``(Cξ − center)' P⁻¹ (Cξ − center) ≤ 1`` for every feasible ξ."""
    states, size = C1.shape
    P, center = (
        cp.Variable((states, states), symmetric=True, name="P"),
        cp.Variable((states, 1), name="center"),
    )
    theta, signs, weighted_sum, corner = _s_procedure(Q, size, free)
    error = cp.hstack([-center, C1])
    lmi = cp.bmat([[P, error], [error.T, corner + weighted_sum]]) >> 0
    return Program(cp.trace(P), [lmi, *signs], theta)


def side_program(Q: Any, half_a: Any, free: Array) -> Program:
    """Minimise `bound` such that ``a'z ≤ bound`` for every feasible ξ = [1; z]."""
    size = half_a.shape[1]
    bound = cp.Variable(name="bound")
    theta, signs, weighted_sum, corner = _s_procedure(Q, size, free)
    linear = cp.bmat([[np.zeros((1, 1)), half_a], [half_a.T, np.zeros((size, size))]])
    lmi = bound * corner - linear + weighted_sum >> 0
    # No feasible a'z is below this floor. With it, an empty set gives multipliers and not "unbounded".
    return Program(bound, [lmi, *signs, bound >= -4 * size], theta)


def program_for(Q: Any, targets: Any, free: Array) -> Program:
    """Return the program that has these targets, in the sense of `kernels.newton`."""
    return (
        side_program(Q, targets, free) if targets.shape[0] == 1 else ellipsoid_program(Q, targets[1:], free)
    )


def _s_procedure(Q: Any, size: int, free: Array) -> tuple[cp.Variable, list[Any], Any, Array]:
    """Return the multipliers θ, their sign constraint, ``Σ θ_j Q_j``, and the matrix of ``ξ ↦ 1``."""
    theta = cp.Variable(len(free), name="multipliers")
    corner = np.zeros((size + 1, size + 1))
    corner[0, 0] = 1
    weighted_sum = cp.reshape(Q @ theta, corner.shape, order="C")
    return theta, [theta[np.flatnonzero(free == 0)] >= 0], weighted_sum, corner


class _InterruptibleScs(SCS):
    """CVXPY's interface to SCS, which would report Ctrl-C as a failure to solve."""

    def name(self) -> str:
        return "INTERRUPTIBLE_SCS"

    def solve_via_data(self, *arguments: Any, **options: Any) -> Any:
        return pass_on_interrupt(super().solve_via_data(*arguments, **options))


class SdpSolver:
    """Proposes multipliers with Clarabel or SCS. Each shape of program is compiled once, with parameters."""

    def __init__(self, name: str, iterations: int | None) -> None:
        self._problems: dict[tuple[Any, ...], tuple[cp.Problem, cp.Parameter, cp.Parameter, cp.Variable]] = {}
        # SCS listens for Ctrl-C itself.
        self._limited, self._effort = iterations is not None, 20.0 if name == "clarabel" else 0.0
        self._attempts: list[dict[str, Any]] = [{"solver": _InterruptibleScs(), **scs_options(iterations)}]
        if name == "clarabel":
            limit = {"max_iter": iterations} if self._limited else {}
            self._attempts = [{"solver": cp.CLARABEL, **limit, **settings} for settings in CLARABEL_ATTEMPTS]

    def propose(self, projected: Projected, start: Array, targets: Array) -> tuple[bool, Array | None]:
        """Return whether the solver converged, and its multipliers if it gave any."""
        balanced = balance(projected, start)
        shape = targets.shape, balanced.free.tobytes()
        if shape not in self._problems:
            if len(self._problems) >= KEPT_PROGRAMS:
                del self._problems[next(iter(self._problems))]
            Q, T = cp.Parameter(balanced.Q.shape), cp.Parameter(targets.shape)
            objective, constraints, theta = program_for(Q, T, balanced.free)
            self._problems[shape] = cp.Problem(cp.Minimize(objective), constraints), Q, T, theta
        problem, Q, T, theta = self._problems[shape]
        Q.value, T.value = balanced.Q, targets @ balanced.basis
        solve = partial(run_solver, problem.solve, warm_start=False, enforce_dpp=True)
        work = self._effort * len(balanced.Q) ** 3
        if (
            all(interruptible(work, partial(solve, **options)) is None for options in self._attempts)
            or theta.value is None
        ):
            return False, None
        inaccurate = problem.status == cp.OPTIMAL_INACCURATE and not self._limited
        converged = (problem.status == cp.OPTIMAL or inaccurate) and bool(np.isfinite(theta.value).all())
        return converged, np.asarray(theta.value, np.float64) * balanced.units
