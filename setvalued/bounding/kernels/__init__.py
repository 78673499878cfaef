"""The numerical core, compiled with Numba on first use.

chain of links → `lifting` → `projection` → `newton` proposes multipliers → `rebuild` proves a set
"""
