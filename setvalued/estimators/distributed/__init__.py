"""Distributed fusion: the D-algorithm of Zhu (2012), in one process or in many.

`steps` has the mathematics. `estimator` runs it in one process, and `node` and `center` are its two halves.
"""
