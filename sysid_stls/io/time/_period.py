"""Reading a sampling period or rate that a file states above or beside its data."""

import re

import numpy as np

from sysid_stls._errors import quote
from sysid_stls.io._names import fold, split_unit, with_unit
from sysid_stls.io._table import Table

_SECONDS = {
    name: seconds
    for seconds, names in {
        1e-12: "ps",
        1e-9: "ns nsec nanosecond nanoseconds nanos",
        1e-6: "us μs usec μsec microsecond microseconds micros",
        1e-3: "ms msec millisecond milliseconds millis",
        1.0: "s sec secs second seconds sek sekunden seg",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
    }.items()
    for name in names.split()
}
# A period that is printed with three digits may be off by half of this.
_PERIOD_TOLERANCE = 0.01
_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9, "K": 1e3, "m": 1e-3}
_RATE_UNIT = re.compile(r"([kKMGm]?)(?i:hz|sa?/s|sps|samples?/s(?:ec(?:ond)?)?)|1/s")
_PERIOD_LABEL = re.compile(
    r"dt|ts|tsample|δt|delta[tx]|x?increment|xincr|timestep|timeincrement|interval|abtastzeit"
    r"|(sampl(e|ing)|log(ging)?|scan|time)(period|interval)|sampl(e|ing)time|abtastintervall"
)
_RATE_LABEL = re.compile(
    r"fs|srate|(sampl(e|ing)|scan|data)(rate|freq(uency)?)|abtast(rate|frequenz)"
)
_QUANTITY = re.compile(r"\+?((?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?)\s*[(\[]?([^\s)\]]*)[)\]]?")


def seconds_in(unit: str) -> float | None:
    """Return the length of a unit of time in seconds, or None if it is no such unit."""
    return _SECONDS.get(fold(unit).strip("()[] ."))


def periods_agree(period: float | None, other: float) -> bool:
    """Tell whether a period is known, and is `other` but for rounding and a clock's error."""
    return period is not None and abs(period / other - 1) < _PERIOD_TOLERANCE


def stated_period(table: Table) -> tuple[float, str] | None:
    """Return the period in seconds and a quotation of its source, if the file states just one."""
    found = [
        (period, quote(f"{label} = {value}"))
        for label, value in [*table.metadata, *_settings_in_columns(table)]
        if (period := period_from(label, value))
    ]
    if found and all(periods_agree(period, found[0][0]) for period, _ in found):
        return found[0]
    return None


def _settings_in_columns(table: Table) -> list[tuple[str, str]]:
    """Return the columns named like a period or a rate that hold one number, once or throughout."""
    settings = []
    for column in table.columns:
        label, data = with_unit(column.name, column.unit), column.data
        if data is None or len(data) < 3 or not period_from(label, str(data[0])):
            continue
        # Throughout, "Ts" is as likely to be a set temperature.
        if np.isnan(data[1:]).all() or ((data == data[0]).all() and fold(column.name) != "ts"):
            settings.append((label, str(data[0])))
    return settings


def period_from(label: str, value: str) -> float | None:
    """Return the period in seconds that a setting such as ``Sample rate: 2 kHz`` states."""
    quantity = _QUANTITY.fullmatch(value.strip())
    if not quantity or re.fullmatch(r"[1-9]\d{0,2},\d{3}", quantity[1]):  # 1,000 could be 1
        return None
    label, unit = split_unit(label.strip(" #%:=\t"))
    if not unit and (suffix := re.fullmatch(r"(.+)[_ ](\w+)", label)):
        is_unit = seconds_in(suffix[2]) or _RATE_UNIT.fullmatch(suffix[2])
        label, unit = suffix.groups() if is_unit else (label, "")
    label, unit = re.sub(r"[\W_]", "", fold(label)), quantity[2] or unit
    number = float(quantity[1].replace(",", "."))
    is_period, is_rate = _PERIOD_LABEL.fullmatch(label), _RATE_LABEL.fullmatch(label)
    if not (is_period or is_rate) or not 0 < number < np.inf:
        return None
    if rate := _RATE_UNIT.fullmatch(unit):
        return 1 / (number * _PREFIXES[rate[1] or ""])
    if seconds := seconds_in(unit):
        return float(f"{number * seconds:.15g}")
    return None if unit else number if is_period else 1 / number
