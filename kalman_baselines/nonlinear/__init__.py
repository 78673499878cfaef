"""Filters for nonlinear models. They need no Jacobian."""
