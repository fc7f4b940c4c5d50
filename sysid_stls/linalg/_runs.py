"""Finding the unbroken stretches of a record."""

import numpy as np
from numpy.typing import ArrayLike


def runs(flags: ArrayLike) -> list[range]:
    """Return the stretches in which `flags` is true."""
    edges = np.flatnonzero(np.diff(np.r_[False, flags, False]))
    return [range(start, stop) for start, stop in edges.reshape(-1, 2)]
