"""The support function over any number of rows, by an interior-point method on a Riccati recursion."""
