"""Functions as expression graphs: traced from NumPy code, or parsed from formulas."""
