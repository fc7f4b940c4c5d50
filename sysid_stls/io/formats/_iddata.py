"""The names, units, periods and experiments of the `iddata` objects of MATLAB and Octave."""

import re
from typing import NamedTuple

from sysid_stls._errors import quote, spell
from sysid_stls.io.formats._variables import Description, Variables
from sysid_stls.io.time._period import seconds_in


class _Fields(NamedTuple):
    sides: tuple[tuple[str, str, str], ...]  # the data, names and units of outputs and of inputs
    period: str
    time_unit: str


_MATLAB = _Fields(
    (("OutputData", "OutputName", "OutputUnit"), ("InputData", "InputName", "InputUnit")),
    "Ts",
    "TimeUnit",
)
_OCTAVE = _Fields((("y", "outname", "outunit"), ("u", "inname", "inunit")), "tsam", "timeunit")
# MATLAB's months and years are those of a year of 365.25 days.
_LONG_UNITS = {"weeks": 604_800.0, "months": 2_629_800.0, "years": 31_557_600.0}
_MARK = re.compile(r"(.+)\.(?:(OutputData|InputData)|timedomain)(?:\[\d+\])?")


def describe_iddata(variables: Variables) -> None:
    """Make a record of each experiment in each object, which is known by its fields."""
    found = filter(None, map(_MARK.fullmatch, list(variables.arrays)))
    for name, fields in {match[1]: _MATLAB if match[2] else _OCTAVE for match in found}.items():
        if not _cell(variables, f"{name}.{fields.period}"):
            continue
        count = max(len(_cell(variables, f"{name}.{side[0]}")) for side in fields.sides)
        for index in range(count):
            title = name if count == 1 else f"{name}[{index}]"
            if arrays := _describe(variables, name, fields, "" if count == 1 else f"[{index}]"):
                variables.records[title] = arrays


def _cell(variables: Variables, name: str) -> list[str]:
    """Return the names of the arrays in a cell, of which a single one has no index."""
    names: list[str] = []
    while (key := f"{name}[{len(names)}]") in variables.arrays:
        names.append(key)
    return [name] if name in variables.arrays else names


def _describe(variables: Variables, name: str, fields: _Fields, index: str) -> list[str]:
    """Describe the arrays of one experiment, and return their names."""
    arrays, texts = variables.arrays, variables.texts
    unit = texts.get(f"{name}.{fields.time_unit}", "").strip() or "s"
    seconds = seconds_in(unit) or _LONG_UNITS.get(unit.lower())
    is_time = texts.get(f"{name}.Domain", "time").lower() == "time"
    is_time = is_time and bool(
        arrays[flag].all() if (flag := f"{name}.timedomain") in arrays else 1
    )
    if not is_time:
        variables.remarks.doubt(f"{quote(name)} holds spectra, with a row for each frequency.")
    elif seconds is None:
        variables.remarks.doubt(
            f"{quote(name)} counts time in {quote(unit)}, which is no known unit; pass "
            f"{spell('dt')} with the period in seconds."
        )
    key = f"{name}.{fields.period}"
    if not is_time:  # or it would pass for the period of the rows
        arrays.pop(key + index, None)
    stated = arrays.get(key + index, arrays.get(key))
    period = None
    if stated is not None and stated.size == 1 and stated.real.item() > 0 and is_time:
        period = float(f"{stated.real.item() * (seconds or 1):.15g}")
    own = []
    for data, *listed in fields.sides:
        if (key := f"{name}.{data}{index}") in arrays and arrays[key].size:
            width = arrays[key].size // len(arrays[key])
            places = [""] if width == 1 else [f"[{column}]" for column in range(width)]
            labels, units = ([texts.get(f"{name}.{x}{at}", "") for at in places] for x in listed)
            variables.descriptions[key] = Description(labels, units, period)
            own.append(key)
    if own and (key := f"{name}.SamplingInstants{index}") in arrays and arrays[key].size > 1:
        label = ("Time", unit) if is_time else ("Frequency", "")
        variables.descriptions[key] = Description([label[0]], [label[1]], period)
        own.append(key)
    return own
