"""The choices of solver, and how an outside solver is called."""

from __future__ import annotations

import signal
import warnings
from collections.abc import Iterable
from typing import Any

from setvalued.errors import SolverWarning
from setvalued.muting import muted

#: The solvers that each choice tries, in turn.
SOLVERS = {
    "auto": ("newton", "clarabel", "scs"),
    "newton": ("newton",),
    "clarabel": ("clarabel",),
    "scs": ("scs",),
}
#: What an estimate can name as its solver, from the first resort to the last.
RESORTS = (*SOLVERS["auto"], "fallback")
NEWTON_ITERATIONS = 70
#: CVXPY would allow SCS a million.
SCS_ITERATIONS = 5_000
SCS_INTERRUPTED = -5


def last_resort(names: Iterable[str]) -> str:
    """Return the solver to name for an estimate that took several solves."""
    return max(names, key=RESORTS.index)


def warn_of_fallback(used: list[str]) -> None:
    """Warn if some program was left without a solver that converged."""
    if "fallback" in used:
        message = "No solver converged. The sets hold the state, but are wider than they need be."
        warnings.warn(message, SolverWarning, stacklevel=2)


def scs_options(iterations: int | None) -> dict[str, Any]:
    """Return the settings of SCS."""
    return {"max_iters": iterations or SCS_ITERATIONS, "eps_abs": 1e-6, "eps_rel": 1e-6}


def pass_on_interrupt(solution: dict[str, Any]) -> dict[str, Any]:
    """Return a solution of SCS. SCS catches Ctrl-C itself, so send that on to Python."""
    if solution["info"]["status_val"] == SCS_INTERRUPTED:
        signal.raise_signal(signal.SIGINT)
    return solution


def run_solver(solve: Any, *arguments: Any, **options: Any) -> Any:
    """Call a solver. Return None if it fails in any way, a Rust panic included, but let Ctrl-C through."""
    try:
        with muted():
            return solve(*arguments, **options)
    except BaseException as error:
        if isinstance(error, Exception) or type(error).__name__ == "PanicException":
            return None
        raise
