"""The checker of proofs by cells: for nonlinear models, periods and outliers.

Read it in this order: `intervals`, `series`, `operations`, `functions`, `programs`, `enclosing`, `costate`,
`cases`, `cells`, `chain`.
"""
