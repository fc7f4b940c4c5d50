"""System identification and model reduction by structured total least squares.

Use it as ``import sysid_stls as st``. The names in ``st.__all__`` are the public interface;
every submodule is private.
"""

import lazy_loader as _lazy_loader

# Names load on first use, from the list in __init__.pyi, so the command line starts quickly.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

__version__ = "0.2.0"
