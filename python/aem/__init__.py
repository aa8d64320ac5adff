"""Airborne electromagnetic modelling and inversion.

The public interface is the names in `__all__`, here and in `aem.datasets`, `aem.products` and
`aem.volume`.
Everything else is private.
"""

import lazy_loader

from aem._version import __version__

# The names are listed in __init__.pyi. They load on first use, so `aem --help` does not wait.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [
    "__version__",
    *(name for name in _names if name not in ("datasets", "products", "volume")),
]
