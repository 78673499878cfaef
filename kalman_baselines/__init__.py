"""Stochastic filters, to compare guaranteed bounds with."""

import lazy_loader

# Each name in `__init__.pyi` loads on first use, since many of them bring in the compiler.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
