"""The two shapes of set. Both are immutable and answer the same queries."""

from setvalued.sets.box import Box
from setvalued.sets.ellipsoid import Ellipsoid

Set = Ellipsoid | Box

__all__ = ["Box", "Ellipsoid", "Set"]
