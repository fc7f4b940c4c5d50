"""The base class of results."""

import textwrap
from typing import Any

import numpy as np

from sysid_stls._html import printed, table

_MOST_ENTRIES, _MOST_LETTERS = 8, 70  # of a value in a table


class FrozenResult:
    """Gives a frozen dataclass read-only arrays, and its summary as its ``repr``.

    Declare a subclass with ``@dataclass(frozen=True, eq=False, repr=False)``, give it a
    ``__str__``, and hand it only arrays that the caller does not own.
    """

    def __post_init__(self) -> None:
        for value in vars(self).values():
            _lock(value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        return str(self) if type(self).__str__ is not object.__str__ else object.__repr__(self)

    def _repr_html_(self) -> str:
        """Return the summary for a notebook. One that prints no table gets one of its fields."""
        html = printed(self)
        if "<table>" in html:
            return html
        rows = [(name, _brief(value)) for name, value in vars(self).items() if name[0] != "_"]
        return html + (table(("attribute", "value"), rows) if rows else "")


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size > _MOST_ENTRIES:
        return f"array of shape {value.shape}"
    if isinstance(value, np.ndarray | float | complex):
        return np.array2string(np.asarray(value), precision=5, separator=", ")
    return textwrap.shorten(str(value), _MOST_LETTERS, placeholder=" …")


def _lock(value: Any) -> None:
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    elif isinstance(value, tuple | list):
        for item in value:
            _lock(item)
