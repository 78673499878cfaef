"""Guaranteed state bounds for models with bounded noise and bounded model error."""

import lazy_loader

# Each name in `__init__.pyi` loads on first use, since many of them bring in the compiler.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in __all__ if name != "plotting"]  # `import *` must not load Matplotlib.
