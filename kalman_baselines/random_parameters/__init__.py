"""Filters for matrices that are drawn at random (Zhu 2012; Luo et al. 2008)."""
