"""The arithmetic that the filters share. It knows arrays, and no model."""
