"""The window that finds its own length.

Every few rows, an *anchor* bounds the state in several directions, from a *far* window. Each row is bounded
from a *near* window, which starts at a recent anchor. Anchors are few, so far windows can be long. They are
near exact, so they both spare the near windows their length and show how much length those need.
"""
