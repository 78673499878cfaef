"""Figures of bounds over time and of sets in a plane. They read without colour and need no display."""

from setvalued.plotting import loading  # noqa: F401  It must come before any import of Matplotlib.
from setvalued.plotting.bounds import plot_bounds
from setvalued.plotting.plane import plot_sets
from setvalued.plotting.steps import animate_steps, plot_step

__all__ = ["animate_steps", "plot_bounds", "plot_sets", "plot_step"]
