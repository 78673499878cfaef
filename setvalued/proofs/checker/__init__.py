"""The exact checker. It uses the standard library alone, and computes only with integers and fractions.

Read it in this order: `reading`, `algebra`, `sets`, `problem`, `conditions`, `rules`, `chain`.
"""
