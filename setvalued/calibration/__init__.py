"""Bounds on a model's constants from a whole log: outer ones by a paving, and inner ones by shooting."""
