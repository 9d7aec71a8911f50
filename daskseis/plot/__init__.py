"""Figures. Time and depth point down, and axes carry units.

A function that draws one panel takes ``ax=`` and returns the Axes; one that draws several returns the Figure.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
