"""Set-valued estimators and stochastic filters side by side, on simulated runs or on a log."""

from setvalued.studies.comparison.results import Comparison
from setvalued.studies.comparison.stochastic import to_kalman
from setvalued.studies.comparison.study import Study, compare, compare_scenarios

__all__ = ["Comparison", "Study", "compare", "compare_scenarios", "to_kalman"]
