"""Turning a column of cells into numbers, whichever decimal mark they have."""

import re
from collections.abc import Callable, Iterable

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, quote, spell
from sysid_stls.io.text._cells import is_missing, split_quantity, tidy, to_number

# In 1,234 and 1.234 the sign could be the decimal mark, or stand between thousands.
_EITHER = {
    sign: re.compile(rf"^[+(-]?[1-9]\d{{0,2}}[{sign}]\d{{3}}[)-]?$", re.MULTILINE) for sign in ".,"
}
_PROOF = {
    mark: re.compile(
        rf"^(?!{_EITHER[mark].pattern})[+(-]?"
        rf"(?:[\d{other} '’]*[{mark}]\d+(?:[eE][+-]?\d+)?"
        rf"|\d{{1,3}}(?:[{other}]\d{{3}}){{2,}})[)-]?$",
        re.MULTILINE,
    )
    for mark, other in (".,", ",.")
}


def proven_marks(cells: Iterable[object]) -> set[str]:
    """Return the signs that some cell shows to be a decimal mark."""
    text = "\n".join(split_quantity(tidy(cell))[0] for cell in cells if isinstance(cell, str))
    return _marks_in(text)


def _marks_in(text: str) -> set[str]:
    return {mark for mark, proof in _PROOF.items() if proof.search(text)}


class NumberColumn:
    """The cells of a column that should hold numbers: text, or floats where those are known."""

    def __init__(self, cells: Array, missing: tuple[str, ...], *, with_units: bool) -> None:
        is_text = np.array([isinstance(cell, str) for cell in cells], dtype=bool)
        self._rows = np.flatnonzero(is_text)
        self._known = np.where(is_text, np.nan, cells).astype(float)
        self._texts = [tidy(cell) for cell in cells[is_text]]
        self._missing = missing
        self.unit = ""
        if with_units:
            parts = [split_quantity(text) for text in self._texts]
            self.unit = next((unit for _, unit in parts if unit), "")
            # A cell in another unit keeps it, and so is reported as no number.
            self._texts = [
                number if unit == self.unit else text
                for (number, unit), text in zip(parts, self._texts, strict=True)
            ]

    def decimal_mark(self, elsewhere: set[str], locate: Callable[[int], str]) -> str:
        """Return the column's decimal mark, given the marks that other columns have."""
        text = "\n".join(self._texts)
        if "," not in text and "," not in elsewhere:
            return "."
        if len(own := _marks_in(text)) == 1:
            return own.pop()
        if own:
            return max(".,", key=text.count)
        for sign in ",.":
            if either := _EITHER[sign].search(text):
                if sign in elsewhere and len(elsewhere) == 1:
                    return sign
                row = self._rows[text.count("\n", 0, either.start())]
                other = "." if sign == "," else ","
                raise InputError(
                    f"{locate(int(row))}: in {quote(either[0])}, the {sign!r} could be a decimal "
                    f"mark or separate thousands; pass {spell('decimal', sign)} for the first, or "
                    f"{spell('decimal', other)} for the second."
                )
        return "."

    def convert(self, decimal: str) -> tuple[Array, Array]:
        """Return the numbers, and the rows whose cells are neither a number nor missing."""
        plain = re.compile(rf"[+-]?[0-9]+(?:[{decimal}][0-9]+)?(?:[eE][+-]?[0-9]+)?")
        rare: dict[str, float | complex | None] = {}

        def value_of(text: str) -> float | complex | None:
            if plain.fullmatch(text):
                return float(text.replace(",", "."))
            if text not in rare:
                is_absent = not text or is_missing(text, self._missing)
                rare[text] = np.nan if is_absent else to_number(text, decimal)
            return rare[text]

        found = [value_of(text) for text in self._texts]
        numbers = np.array([np.nan if value is None else value for value in found])
        values = self._known.astype(np.result_type(numbers, float))
        values[self._rows] = numbers
        return values, self._rows[[value is None for value in found]]
