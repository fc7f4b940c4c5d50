"""Libraries that are slow to import, and that ``--help`` and many calls do without."""

import importlib
from typing import TYPE_CHECKING, Any

__all__ = ["Array", "h5py", "np", "pd"]


class _LazyModule:
    """Imports on first use. Unlike ``LazyLoader``, it puts no stand-in in ``sys.modules``."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute == "__wrapped__":  # doctest and inspect ask, and must not cause the import
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


if TYPE_CHECKING:
    import h5py
    import numpy as np
    import pandas as pd

    from sysid_stls._checks import Array
else:
    Array, h5py, np, pd = Any, *map(_LazyModule, ("h5py", "numpy", "pandas"))
