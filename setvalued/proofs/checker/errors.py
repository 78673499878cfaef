"""The two ways in which a proof is turned down."""

from __future__ import annotations

from typing import Any

from setvalued.errors import SetValuedError

CONFLICT = "no state fits the model and the data exactly, so any bound would follow from them"


class ProofError(SetValuedError, ValueError):
    """A proof does not hold. `step` is the first step that does not follow, and `reason` says why."""

    def __init__(self, step: int, reason: str) -> None:
        self.step, self.reason = step, reason
        super().__init__(f"The proof fails at step {step}: {reason}. Rely on no bound from that step on.")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.step, self.reason)


class ProofFormatError(SetValuedError, ValueError):
    """A proof is malformed or past a limit, or its case is not covered."""


class Unproven(Exception):
    """A claim does not follow. Whoever knows the step turns this into a `ProofError`."""


class SideUnproven(Unproven):
    """The side `sign` of direction j does not follow. The axes are the first directions."""

    def __init__(self, j: int, sign: int, reason: str) -> None:
        super().__init__(reason)
        self.j, self.sign = j, sign
