"""The exact checker. It uses the standard library alone, and accepts only what integers and fractions prove.

Read it in this order: `streaming`, `reading`, `algebra`, `sets`, `problem`, `conditions`, `lifting`, `rules`,
`windows`, `derivations`, `chain`, `document`. A continuous model adds `fixed_point`, `reach` and `motion`.
`conflicts`, `points` and `consistency` can only refuse. A proof by cells has `nonlinear` for its rules.
"""
