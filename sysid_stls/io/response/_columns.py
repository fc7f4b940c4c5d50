"""Finding a frequency response among a table's columns.

Units come from the header or from the user, never from the values: a phase within ±3 may be in
degrees, and a gain of 20 may be in dB.
"""

import re
from collections.abc import Sequence

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, count, listing, option, quote, spell
from sysid_stls.io._record import Record
from sysid_stls.io.response._file import HERTZ, ResponseFile, ResponseLayout
from sysid_stls.io.response._headings import Heading, read_heading

_FORMS = ("real", "imag"), ("magnitude", "phase")
Entry = tuple[int, ...]  # one complex column, or the two of a form


def response_in(record: Record, layout: ResponseLayout) -> ResponseFile:
    """Return the response that a record's header, and then the user's layout, describe."""
    headings = _headings(record, layout)
    axis = next((i for i, heading in enumerate(headings) if heading.role == "frequency"), 0)
    entries = _entries(record, headings, layout, axis)
    _ask_what_is_open(record.names, headings, axis, entries)
    frequencies = record.values[:, axis].real * HERTZ[headings[axis].unit]
    columns = [_complex(record, headings, entry) for entry in entries]
    # An analyser may write a trace twice, to show it in two ways.
    kept = [
        index
        for index, column in enumerate(columns)
        if layout.columns or not any(np.array_equal(column, x, True) for x in columns[:index])
    ]
    entries, values = [entries[i] for i in kept], np.column_stack([columns[i] for i in kept])
    errors = _errors(record.names, headings, entries, layout)
    notes = [f"The frequency is {quote(record.names[axis])}, in {headings[axis].unit}."]
    notes += [_described(record.names, headings, entry) for entry in entries]
    if errors:
        notes.append(f"Standard errors are {listing([record.names[i] for i in errors])}.")
    used = {axis, *errors, *(index for entry in entries for index in entry)}
    if others := [name for index, name in enumerate(record.names) if index not in used]:
        notes.append(f"Not used: {listing(others)}.")
    rows = ~np.isnan(frequencies)
    if empty := int((~rows | np.isnan(values).all(axis=1)).sum()):
        notes.append(f"No frequency or no response is in {count(empty, 'row')}.")
    places, inputs, outputs = _as_matrix([_channel(record, headings, entry) for entry in entries])
    stderr = record.values[rows][:, errors].real[:, places] if errors else None
    return ResponseFile(
        frequencies[rows], values[rows][:, places], stderr, inputs, outputs, (*record.notes, *notes)
    )


def _headings(record: Record, layout: ResponseLayout) -> list[Heading]:
    """Return each column's heading, overruled by what the user has said."""
    chosen = {index: role for role, indices in layout.columns.items() for index in indices}
    if len(chosen) < sum(map(len, layout.columns.values())):
        raise InputError("a column is given two roles; list each once.")
    headings = []
    for index, (name, unit) in enumerate(zip(record.names, record.units, strict=True)):
        heading = read_heading(name, unit)
        role = chosen.get(index, "" if heading.role in layout.columns else heading.role)
        if role != heading.role:
            heading = heading._replace(role=role, unit="")
        headings.append(heading)
    if not any(heading.role == "frequency" for heading in headings):
        if headings[0].role:
            raise InputError(
                f"none of {listing(record.names)} is named as the frequency; pass "
                f"{spell('frequency')}."
            )
        headings[0] = headings[0]._replace(role="frequency", unit="")
    return [h._replace(unit=getattr(layout, f"{h.role}_unit", None) or h.unit) for h in headings]


def _entries(
    record: Record, headings: list[Heading], layout: ResponseLayout, axis: int
) -> list[Entry]:
    """Return the columns of each entry of the response, or none if that is open."""
    named = [form for form in _FORMS if layout.columns.keys() & set(form)]
    if len(named) > 1:
        raise InputError("give real and imaginary parts, or magnitudes and phases, but not both.")
    is_complex = np.nan_to_num(record.values.imag).any(axis=0)
    if not named and is_complex.any():
        return [(int(index),) for index in np.flatnonzero(is_complex) if index != axis]
    found: dict[str, Entry] = {}
    for form in named or _FORMS:
        first, second = (
            layout.columns.get(role) or [i for i, h in enumerate(headings) if h.role == role]
            for role in form
        )
        if layout.columns.keys() >= set(form):
            if len(first) != len(second):
                raise InputError(f"{' and '.join(map(option, form))} need as many columns each.")
            return list(zip(first, second, strict=True))
        pairs = _paired(headings, first, second)
        if not pairs and len(first) == len(second) == 1 and not found:
            pairs = [(first[0], second[0])]
        # A channel that is given in both forms counts once.
        earlier = {headings[entry[0]].channel.lower() for entry in found.values()}
        found |= {str(e): e for e in pairs if headings[e[0]].channel.lower() not in earlier}
    return list(found.values())


def _paired(headings: list[Heading], first: Sequence[int], second: Sequence[int]) -> list[Entry]:
    """Pair the columns of one channel. Of a part that is given twice, one with a unit counts."""
    best: list[dict[str, int]] = [{}, {}]
    for chosen, indices in zip(best, (first, second), strict=True):
        for index in indices:
            rival = chosen.setdefault(channel := headings[index].channel.lower(), index)
            if headings[index].unit and not headings[rival].unit:
                chosen[channel] = index
    return [(index, best[1][channel]) for channel, index in best[0].items() if channel in best[1]]


def _ask_what_is_open(
    names: list[str], headings: list[Heading], axis: int, entries: list[Entry]
) -> None:
    choices = {"frequency": "Hz, rad/s, kHz, ...", "magnitude": "dB or linear"}
    choices["phase"] = "degrees or radians"
    questions = {}
    for index in axis, *(index for entry in entries if len(entry) > 1 for index in entry):
        role, unit, *_ = headings[index]
        if role in choices and not unit:
            flag = spell(f"{role}_unit")
            questions[role] = f"the unit of {quote(names[index])}: pass {flag} ({choices[role]})"
    if not entries:
        questions[""] = (
            f"which of {listing(names)} are the response: pass {spell('real')} and "
            f"{spell('imag')}, or {spell('magnitude')} and {spell('phase')}"
        )
    if questions:
        raise InputError(f"the header does not say {'; nor '.join(questions.values())}.")


def _complex(record: Record, headings: list[Heading], entry: Entry) -> Array:
    if len(entry) == 1:
        return record.values[:, entry[0]]
    first, second = (headings[index].sign * record.values[:, index].real for index in entry)
    gain, phase = (headings[index] for index in entry)
    if gain.role == "magnitude" and gain.unit == "linear" and (first < 0).any():
        raise InputError(
            f"the magnitude {quote(record.names[entry[0]])} is negative in places; if it is in "
            f"dB, pass {spell('magnitude_unit', 'dB')}."
        )
    with np.errstate(all="ignore"):  # -inf dB is 0, and other infinities are refused below
        if gain.role == "real":
            values = first + 1j * second
        else:
            turn = np.exp(1j * (np.radians(second) if phase.unit == "degrees" else second))
            values = (10 ** (first / 20) if gain.unit == "dB" else first) * turn
    if not (np.isfinite(values) | np.isnan(first) | np.isnan(second)).all():
        raise InputError(
            f"{listing([record.names[index] for index in entry])} give an infinite response; "
            f"check the units, or mark such values with {spell('missing')}."
        )
    return values


def _errors(
    names: list[str], headings: list[Heading], entries: list[Entry], layout: ResponseLayout
) -> list[int]:
    """Return each entry's column of standard errors, if every entry has just one."""
    if given := list(layout.columns.get("stderr", ())):
        if len(given) != len(entries):
            raise InputError(f"{option('stderr')} needs {count(len(entries), 'column')}.")
        return given
    found = [
        [
            index
            for index, heading in enumerate(headings)
            if (heading.role, heading.channel) == ("stderr", headings[entry[0]].channel)
            and not re.search(r"db|deg|rad|°|%|pha|rel|freq", names[index].lower())
        ]
        for entry in entries
    ]
    is_cartesian = all(headings[entry[0]].role != "magnitude" for entry in entries)
    return [each[0] for each in found] if is_cartesian and {*map(len, found)} == {1} else []


def _described(names: list[str], headings: list[Heading], entry: Entry) -> str:
    first, *second = (quote(names[index]) for index in entry)
    if not second:
        return f"A response is {first}."
    gain, phase = (headings[index] for index in entry)
    signs = " The minus sign in the heading is taken out." * (min(gain.sign, phase.sign) < 0)
    if gain.role == "real":
        return f"A response has the real part {first} and the imaginary part {second[0]}.{signs}"
    return (
        f"A response has the magnitude {first} ({gain.unit}) and the phase {second[0]} "
        f"({phase.unit}).{signs}"
    )


def _channel(record: Record, headings: list[Heading], entry: Entry) -> str:
    channel = headings[entry[0]].channel if len(entry) > 1 else record.names[entry[0]]
    return "" if re.fullmatch(r"column\d+", channel) else channel


def _as_matrix(channels: list[str]) -> tuple[Array, tuple[str, ...], tuple[str, ...]]:
    """Arrange entries such as H11, H12, H21 and H22 as a matrix, and any others as outputs."""
    ends = [re.fullmatch(r"(\D*)(\d)\W?(\d)", channel) for channel in channels]
    cells = {(end[2], end[3]): index for index, end in enumerate(ends) if end}
    rows, columns = (sorted({cell[side] for cell in cells}) for side in (0, 1))
    is_one_name = len({end[1] for end in ends if end}) == 1
    if (
        is_one_name
        and len(columns) > 1 < len(rows)
        and len(rows) * len(columns) == len(cells) == len(ends)
    ):
        places = np.array([[cells[row, column] for column in columns] for row in rows])
        return places, tuple(f"u{n}" for n in columns), tuple(f"y{n}" for n in rows)
    names = [f"y{name}" if name.isdigit() else name for name in channels]
    if len(set(names)) < len(names) or not all(names):
        names = [f"y{index + 1}" if len(names) > 1 else "y" for index in range(len(names))]
    return np.arange(len(names))[:, None], ("u",), tuple(names)
