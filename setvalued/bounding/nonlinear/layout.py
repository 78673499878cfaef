"""A stage: one motion or one sensor of one row, packed in a flat array. A window is their concatenation.

    header | nodes | outputs | tables

The first nodes are the states, and the next are the noises that are not simply added to one output. Inputs
and time have become constants. Each output says ``node + noise = target``, with the noise in an interval.
The target is a reading, or for a motion the next state.

The kernels work in a *room*, which has a line for each node of the stage at hand.
"""

from __future__ import annotations

from setvalued.arrays import Array
from setvalued.bounding.kernels.compiling import in_order

#: The header. SENSOR is a sensor's number, or one of the two values below. CURVED is 0 if it is affine.
LENGTH, SENSOR, NODES, NOISES, OUTPUTS, CURVED, HEADER = range(7)
MOTION, ALWAYS = -2, -1

#: A node. A leaf lies between LEAST and MOST, and a noise's SECOND is the size of the unit ball that begins
#: with it, 0 inside a ball, or 1 for an interval. DETAIL is an exponent, or where a table begins.
OPERATION, FIRST, SECOND, LEAST, MOST, WIDTH = range(6)
DETAIL = LEAST
#: An output has the same width, with its noise between LEAST and MOST. A VALUE of NaN drops it.
NODE, VALUE, PERIOD = range(3)

#: The operations. MEET is its first operand, and has another expression for the same number as its second.
#: REFLECTION is ``x**y − |x|**y``. ANGLE is ARCTAN2 on any branch, for an output whose period hides the jump.
LEAF, ADD, SUBTRACT, MULTIPLY, MEET, REFLECTION, MAXIMUM, ARCTAN2, ANGLE, NEGATIVE = range(10)
POWER, EXP, LOG, SIN, COS, TAN, TANH, ARCTAN, ABSOLUTE, INTERP = range(10, 20)

#: A line of the room. The node lies between LOW and HIGH. It is LIVE if an output that has a value needs it,
#: and CUT if it is narrower than its operands alone make it, which was FORWARD to either side. An angle that
#: is TURNED runs from 0 to 2π. The node is also within ERROR of ``CENTER + FORM · δ``, where δ is the
#: distance of the states and noises from their middles, and ``|FORM · δ|`` is at most SPAN.
LOW, HIGH, LIVE, CUT, FORWARD, TURNED, CENTER, ERROR, SPAN, FORM = range(10)


@in_order
def output_at(stage: Array, output: int) -> int:
    """Return where an output begins."""
    return HEADER + WIDTH * (int(stage[NODES]) + output)
