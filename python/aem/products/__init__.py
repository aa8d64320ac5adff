"""Maps, sections and reports from layered models (Billabong Creek report, section 6).

`models` is always a result, or what `aem.read_models` returns. The names in `__all__` are public.
"""

import lazy_loader

# The names are listed in __init__.pyi, and each is imported when it is first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
