"""Noise covariances from data."""
