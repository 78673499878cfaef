"""Enclose the motion of a continuous model over one gap, with a proven bound on each entry's error.

Read it in this order: `flow`, `noise`, `motion`.
"""

from setvalued.models.discretization.motion import Motion, discretize

__all__ = ["Motion", "discretize"]
