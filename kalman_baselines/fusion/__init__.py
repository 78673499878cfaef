"""Fusion sensor by sensor, and of local estimates (Wen, Wen and Li; Song and Shin)."""
