"""Exact Itô–Taylor expansions and finite-time Kramers–Moyal coefficients.

The public names are listed in __init__.pyi. They load on first use, so that the command line
starts without SymPy.
"""

import lazy_loader

from itotaylor.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
