"""Long windows by linear duality, at a cost that is linear in their length.

links and frames → `taping` → `interior` or `conic` proposes multipliers → `costate` proves a bound
"""
