"""Checking the options of reading."""

import codecs
import numbers
from collections import Counter
from typing import Any

from sysid_stls._checks import as_choice, as_flag, as_integer, as_positive
from sysid_stls._errors import InputError, option, spell
from sysid_stls.io._names import as_keys, clean
from sysid_stls.io._table import ReadOptions
from sysid_stls.io.time._period import seconds_in

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def checked_options(given: dict[str, Any]) -> ReadOptions:
    """Return the keywords of `read_record`, checked and in one form each."""
    checks = {
        "separator": _as_separator,
        "decimal": lambda name, value: as_choice(name, value, (".", ",")),
        "encoding": _as_encoding,
        "header": as_flag,
        "skip_rows": as_integer,
        "skip_footer": as_integer,
        "pad_rows": as_flag,
        "missing": lambda _, value: tuple(str(word) for word in as_keys(value)),
        "ignore": lambda _, value: tuple(as_keys(value)),
        "sheet": _as_key,
        "variable": lambda name, value: tuple(_as_text(name, key) for key in as_keys(value)),
        "time": lambda name, value: value if value is False else _as_key(name, value),
        "date_format": _as_date_format,
        "dt": as_positive,
        "time_unit": _as_time_unit,
        "names": _as_names,
        "pivot": lambda name, value: value if value is False else _as_key(name, value),
        "signals_in_rows": as_flag,
    }
    checked: dict[str, Any] = {
        name: checks[name](name, value) for name, value in given.items() if value is not None
    }
    options = ReadOptions(**checked)
    if options.dt and options.time_unit and seconds_in(options.time_unit) != 1:
        raise InputError(
            f"with {spell('time_unit', options.time_unit)}, {option('dt')} could be in that unit "
            f"or in seconds; give it in seconds, with {spell('time_unit', 's')}."
        )
    return options


def _as_time_unit(name: str, value: Any) -> str:
    if not seconds_in(_as_text(name, value)):
        raise InputError(f"{option(name)} is {value!r}; pass ns, us, ms, s, min, h or d.")
    return str(value)


def _as_names(name: str, value: Any) -> tuple[str, ...]:
    words = value.split(",") if isinstance(value, str) else as_keys(value)
    names = tuple(clean(_as_text(name, word)) for word in words)
    if repeated := [word for word, uses in Counter(names).items() if word and uses > 1]:
        raise InputError(f"{option(name)} has {repeated[0]!r} twice; give each column its own.")
    return names


def _as_text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f"{option(name)} is {value!r}; pass a string.")
    return value


def _as_key(name: str, value: Any) -> str | int:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
        raise InputError(f"{option(name)} is {value!r}; pass a name, or an index from 0.")
    return value if isinstance(value, str) else int(value)


def _as_separator(name: str, value: Any) -> str:
    separator = _SEPARATOR_NAMES.get(_as_text(name, value).lower(), value)
    is_sign = len(separator) == 1 and separator.isascii() and not separator.isalnum()
    if not is_sign or separator in '"\r\n':
        raise InputError(
            f"{option(name)} is {value!r}; pass one sign such as ';', or 'tab' or 'space'."
        )
    return str(separator)


def _as_encoding(name: str, value: Any) -> str:
    try:
        "".encode(_as_text(name, value))
    except LookupError:
        raise InputError(
            f"{option(name)} is {value!r}; pass a known one, such as 'cp1252'."
        ) from None
    return codecs.lookup(value).name


def _as_date_format(name: str, value: Any) -> str:
    if "%" not in _as_text(name, value) and value not in ("day-first", "month-first"):
        raise InputError(
            f"{option(name)} is {value!r}; pass 'day-first', 'month-first' or the like of "
            "'%d.%m.%y %H:%M'."
        )
    return str(value)
