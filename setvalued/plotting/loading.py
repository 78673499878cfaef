"""Import Matplotlib even if MPLBACKEND names a backend that is not installed.

A notebook sets that variable for every program that it starts, in whatever environment, and Matplotlib then
refuses to load. Writing a file needs no backend.
"""

import os
import sys
from contextlib import suppress

if "matplotlib" not in sys.modules and (_backend := os.environ.pop("MPLBACKEND", None)) is not None:
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = _backend
    with suppress(ValueError):
        matplotlib.rcParams["backend"] = _backend
