"""The S-procedure, for any bounds at all. Its cost is cubic in the unknowns.

chain of links → `lifting` → `projection` → `newton` or `sdp` proposes multipliers → `rebuild` proves a set
"""
