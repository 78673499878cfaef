"""Enclose the motion of a continuous model over one gap, with a proven bound on each entry's error.

Read it in this order: `balls`, `flow`, `fixed_point`, `noise`, `nodes`, `long_gaps`, `motion`.
"""

from setvalued.models.discretization.motion import Motion, discretize

__all__ = ["Motion", "discretize"]
