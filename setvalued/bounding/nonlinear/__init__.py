"""Nonlinear models: enclose each operation, contract, linearise, and keep the set as a union of cells."""
