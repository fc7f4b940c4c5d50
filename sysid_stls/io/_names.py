"""Column names: cleaning them, and finding the columns that a user asks for."""

import difflib
import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from sysid_stls._errors import InputError, listing, quote

_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")
_UNIT_SUFFIX = re.compile(r"(.+?)\s*(?:[(（]([^()]*)[)）]|\[([^\[\]]*)\]|\s/\s(\S+)|\sin\s(\S+))")
_VALUE_NAME = re.compile(r"_?(?:var)?(?:value|val|state|reading|wert|messwert|valeur|valor)")
# Brackets that hold an index, as in xyz[0] and y(t), or a circuit's node or part, as in V(out).
_NO_UNIT = re.compile(
    r".*\S[(\[](?:\d+(?:, ?\d+)*|[tkn])[)\]]"
    r"|(?:[Vv]|[Ii][bcdegsx]?)\((?![pnuµμmck]?(?:[VAWLl]|m3)\)|(?i:v|volts?|amps?|rpm|[mk]ph)\))"
    r"[\w:,+-]+\)"
)


def clean(text: str) -> str:
    """Return `text` on one line, with no padding and no control characters."""
    text = unicodedata.normalize("NFC", _COLOUR_CODE.sub("", text))
    return " ".join("".join(c for c in text if c.isprintable() or c.isspace()).split())


def fold(name: str) -> str:
    """Return the form in which names are compared: without letter case or padding."""
    return unicodedata.normalize("NFKC", clean(name)).casefold()


def words_in(name: str) -> list[str]:
    """Return the words of a name such as ``rosbagTimestamp`` or ``time_us``, in lower case."""
    return re.findall(r"[^\W\d_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def is_value_name(name: str) -> bool:
    """Tell whether a column is named as the values of a table of tags and values are."""
    return bool(_VALUE_NAME.fullmatch(fold(name)))


def split_unit(name: str) -> tuple[str, str]:
    """Split the likes of ``"Time (s)"``, ``"U [V]"`` and ``"t / s"`` into a name and a unit."""
    return (name, "") if _NO_UNIT.fullmatch(name) else _split_suffix(name)


def _split_suffix(name: str) -> tuple[str, str]:
    match = _UNIT_SUFFIX.fullmatch(name)
    return (match[1], (match[match.lastindex or 1]).strip()) if match else (name, "")


def with_unit(name: str, unit: str) -> str:
    """Return a name with its unit, unless it ends in that already."""
    has_unit = name.rstrip(")]） ").endswith(tuple(f"{sign}{unit}" for sign in "([（ "))
    return name if has_unit or not unit else f"{name} ({unit})"


def unique_names(names: Sequence[str]) -> list[str]:
    """Name the nameless columns, and tell repeated names apart, by their index."""
    taken, seen, result = set(names), set(), []
    for index, name in enumerate(names):
        if not name or name in seen:
            name = f"{name}_{index}" if name else f"column{index}"
            while name in taken:
                name += "_"
        taken.add(name)
        seen.add(name)
        result.append(name)
    return result


def as_keys(columns: Any) -> list[Any]:
    """Return one name or index, or several, as a list."""
    is_single = isinstance(columns, str | bytes) or not isinstance(columns, Iterable)
    return [columns] if is_single else list(columns)


def matching_columns(names: Sequence[str], key: str) -> list[int]:
    """Return the columns that `key` names, by the strictest comparison that finds any."""
    if key in names:
        return [index for index, name in enumerate(names) if name == key]
    wanted = fold(key)
    folded = [fold(name) for name in names]
    comparisons = (
        lambda name: name == wanted,
        lambda name: _squeezed(name) == _squeezed(wanted),
        lambda name: _squeezed(_split_suffix(name)[0]) == _squeezed(wanted),
        lambda name: _squeezed(name.rpartition(".")[2]) == _squeezed(wanted) and key[:1].isalpha(),
    )
    for matches in comparisons if _squeezed(wanted) else ():
        if found := [index for index, name in enumerate(folded) if matches(name)]:
            return found
    return []


def _squeezed(name: str) -> str:
    return re.sub(r"[\s_]", "", name)


def find_column(names: Sequence[str], key: Any) -> int:
    """Return the index among `names` of a column given by its name or its index."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        if 0 <= int(key) < len(names):
            return int(key)
        raise InputError(
            f"there is no column {key}; indices run from 0 to {len(names) - 1}: {listing(names)}."
        )
    if not isinstance(key, str):
        raise InputError(f"a column is given as {key!r}; pass its name, or its index from 0.")
    found = matching_columns(names, key)
    if len(found) > 1:
        raise InputError(
            f"{quote(key)} could be any of {listing([names[index] for index in found])}; "
            "give the exact name, or the index."
        )
    if not found:
        folded = {fold(name): name for name in names}
        nearest = difflib.get_close_matches(fold(key), folded, n=1)
        hint = f" Did you mean {quote(folded[nearest[0]])}?" if nearest else ""
        raise InputError(f"there is no column {quote(key)}; there are {listing(names)}.{hint}")
    return found[0]
