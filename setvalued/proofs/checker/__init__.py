"""The exact checker. It uses the standard library alone, and accepts only what integers and fractions prove.

Read it in this order: `reading`, `algebra`, `sets`, `problem`, `conditions`, `lifting`, `rules`, `chain`.
A continuous model adds `fixed_point`, `reach` and `motion`. `conflicts` and `consistency` can only refuse.
"""
