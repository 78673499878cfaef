"""What a log says about a model's bounds."""

from setvalued.diagnosis.residuals import error_ranges
from setvalued.diagnosis.scale import BoundScale, smallest_scale

__all__ = ["BoundScale", "error_ranges", "smallest_scale"]
