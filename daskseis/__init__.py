"""Active-source seismic array processing on Dask.

The public names are listed in ``__init__.pyi`` and imported on first use, so that the command starts at once.
"""

import lazy_loader

from daskseis.accessor import register as _register_accessor

__version__ = "0.3.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

_register_accessor()
