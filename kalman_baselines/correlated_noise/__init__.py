"""Filters for noises that are correlated from step to step (Zhu 2012)."""
