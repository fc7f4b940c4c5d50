"""Choosing arrays among a file's variables, and setting them side by side as columns."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from sysid_stls._checks import Array, suggest
from sysid_stls._errors import InputError, listing, quote, spell
from sysid_stls.io._limits import check_shape
from sysid_stls.io._names import clean, find_column, unique_names
from sysid_stls.io._table import Column, ReadOptions, Remarks, Table
from sysid_stls.io.formats._variables import Description, Variables, is_time
from sysid_stls.io.time._period import period_from, periods_agree

_INDEXED = re.compile(r"(.*)\[((?: *(?:-?\d+|-?\d*:-?\d*) *,?)+)\]")
_DATA_NAMES = ("data", "values", "value")
# An array this many times shorter than the longest holds parameters, and is no signal.
_MUCH_SHORTER = 10


def to_table(variables: Variables, options: ReadOptions, remarks: Remarks) -> Table:
    """Return the arrays that the options choose, or else those that hold the signals."""
    remarks.note(f"A {variables.format}.".replace("A HDF5", "An HDF5"))
    if len(records := list(variables.records)) > 1 and not options.variable:
        raise InputError(
            f"it holds the records {listing(records)}; choose one, as with "
            f"{spell('variable', records[0])}, or by ending the file's name in ':{records[0]}'."
        )
    chosen = _choose(variables, options.variable) if options.variable else variables.arrays
    arrays = {name: array.squeeze() for name, array in chosen.items() if array.size > 1}
    if variables.unreadable:
        problem = (
            f"Python's or MATLAB's own objects are not read ({listing(variables.unreadable)}); "
            "save plain numeric arrays or structs."
        )
        if not arrays:
            raise InputError(problem)
        remarks.note(problem)
    if not arrays:
        raise InputError("there is no array of several numbers.")
    matrices = _of_one_length(arrays, options, remarks)
    _refuse_several_clocks(matrices, options)
    _pass_on_remarks(variables, matrices, remarks)
    check_shape(len(next(iter(matrices.values()))), sum(m.shape[1] for m in matrices.values()))
    prefix = _parent(next(iter(matrices)))
    while not all(name.startswith(prefix) for name in matrices):
        prefix = _parent(prefix[:-1])
    columns = []
    for name, matrix in matrices.items():
        short = name.removeprefix(prefix)
        columns += _columns(variables, name, short, matrix, is_alone=len(matrices) == 1)
    for key in options.ignore:
        column = columns[find_column(unique_names([column.name for column in columns]), key)]
        column.kind, column.data, column.example = "text", None, "as asked"
    settings = _stated_period(variables, matrices, options) or [
        (_leaf(name), str(array.item().real))
        for name, array in variables.arrays.items()
        if array.size == 1 and any(other.startswith(_parent(name)) for other in matrices)
    ]
    periods = [period for setting in settings if (period := period_from(*setting))]
    is_mixed = not all(periods_agree(period, periods[0]) for period in periods)
    if is_mixed and options.dt is None and not any(map(is_time, matrices)):
        remarks.doubt(
            f"The file states the periods {listing(sorted(set(periods)))}, so none is used. Choose "
            f"one record with {spell('variable')}, or pass {spell('dt')}."
        )
    return Table(columns, remarks, settings)


def _pass_on_remarks(variables: Variables, matrices: dict[str, Array], remarks: Remarks) -> None:
    """Repeat what the loader remarked, but not about arrays that are left out."""
    left_out = tuple(quote(name) for name in variables.arrays if name not in matrices)
    for note in variables.remarks.notes:
        if not note.startswith(left_out):
            (remarks.doubt if note in variables.remarks.doubts else remarks.note)(note)
    members = defaultdict(list)
    for name in matrices:
        members[_parent(name).rstrip(".")].append(_leaf(name))
    structs = [name for name, leaves in members.items() if name and len(leaves) > 1]
    if twins := [name for name in structs if members[name] == members[structs[0]]][1:]:
        remarks.note(
            f"The structs {listing([structs[0], *twins])} are set side by side. If they are "
            f"separate experiments, choose one, as with {spell('variable', structs[0])}."
        )


def _stated_period(
    variables: Variables, matrices: dict[str, Array], options: ReadOptions
) -> list[tuple[str, str]]:
    """Return the period that the format states for these arrays, as a setting."""
    described = {name: variables.descriptions.get(name, Description()) for name in matrices}
    periods = {name: each.period for name, each in described.items() if each.period}
    if not periods:
        return []
    first = next(iter(periods.values()))
    alike = [name for name, period in periods.items() if periods_agree(period, first)]
    if len(alike) < len(periods) and options.dt is None:
        shown = ", ".join(f"{name} ({period:g} s)" for name, period in list(periods.items())[:8])
        raise InputError(
            f"the arrays differ in their periods: {shown}. Choose those of one record, as with "
            f"{spell('variable', ','.join(alike[:4]))}."
        )
    return [("Sample period", f"{first:.15g} s")]


def _parent(name: str) -> str:
    """Return the struct that holds a variable, with its closing dot."""
    return name[: name.rfind(".") + 1]


def _leaf(name: str) -> str:
    return name.rpartition(".")[2]


def _shapes(arrays: dict[str, Array]) -> str:
    shown = [f"{name or 'the array'} ({'×'.join(map(str, a.shape))})" for name, a in arrays.items()]
    return ", ".join(shown[:8]) + (f" and {len(shown) - 8} more" if len(shown) > 8 else "")


def _choose(variables: Variables, keys: tuple[str, ...]) -> dict[str, Array]:
    chosen: dict[str, Array] = {}
    records = {name.lower(): arrays for name, arrays in variables.records.items()}
    lists = ([w] if _within(variables.arrays, w) else re.split(r",(?![^\[]*\])", w) for w in keys)
    for key in (part.strip() for parts in lists for part in parts):
        own = variables.records.get(key) or records.get(key.lower()) or []
        found = {name: variables.arrays[name] for name in own} or _within(variables.arrays, key)
        if len({r for r, arrays in variables.records.items() if found.keys() & set(arrays)}) > 1:
            raise InputError(
                f"{quote(key)} is in several of the records {listing(list(variables.records))}; "
                "choose one of those."
            )
        if not found and (indexed := _INDEXED.fullmatch(key)):
            whole = _within(variables.arrays, indexed[1])
            found = {name: _slice(array, indexed[2], key) for name, array in whole.items()}
            found = {
                f"{name}[{indexed[2]}]" if name in chosen else name: array
                for name, array in found.items()
            }
        if not found:
            raise InputError(
                f"there is no variable {quote(key)}; there are {_shapes(variables.arrays)}."
                f"{suggest(key, variables.arrays)}"
            )
        chosen |= found
    return chosen


def _within(arrays: dict[str, Array], key: str) -> dict[str, Array]:
    """Return the array `key` or those inside it. Outer structs and letter case may be left out."""
    for start, flags in (("^", 0), ("^", re.IGNORECASE), (r"\.", re.IGNORECASE)):
        pattern = re.compile(rf"{start}{re.escape(key)}(?:$|[.\[])", flags)
        if found := {name: array for name, array in arrays.items() if pattern.search(name)}:
            return found
    return {}


def _slice(array: Array, indices: str, key: str) -> Array:
    parts = [part.strip() for part in indices.split(",") if part.strip()]
    try:
        index = tuple(
            slice(*(int(end) if end else None for end in part.split(":")))
            if ":" in part
            else int(part)
            for part in parts
        )
        return np.asarray((array.squeeze() if len(parts) < array.ndim else array)[index])
    except (IndexError, ValueError):
        raise InputError(
            f"{quote(key)} is outside the shape {array.shape}; indices count from 0."
        ) from None


def _of_one_length(
    arrays: dict[str, Array], options: ReadOptions, remarks: Remarks
) -> dict[str, Array]:
    """Return the arrays as matrices with time along the first axis."""
    longest = max(arrays, key=lambda name: max(arrays[name].shape))
    length = max(arrays[longest].shape)
    kept = {
        name: array
        for name, array in arrays.items()
        if _MUCH_SHORTER * max(array.shape) > length or name in options.variable
    }
    for name, array in kept.items():
        if array.ndim > 2:
            raise InputError(
                f"a record has samples and channels, but the file holds {_shapes(kept)}; choose "
                f"a part, as with {spell('variable', name + str([0] * (array.ndim - 2)))}."
            )
    vectors = {len(array) for array in kept.values() if array.ndim == 1}
    clocks = [len(a) for name, a in kept.items() if a.ndim == 1 and is_time(name)]
    length = clocks[0] if clocks and len(vectors) == 1 else length
    if any(length not in array.shape for array in kept.values()):
        together = [name for name, array in kept.items() if length in array.shape]
        struct = _parent(together[0])
        is_whole = struct and all(name in together for name in kept if name.startswith(struct))
        example = struct.rstrip(".") if is_whole else ",".join(together[:4])
        raise InputError(
            f"the arrays differ in length: {_shapes(kept)}. Choose those of one record, as with "
            f"{spell('variable', example)}."
        )
    if left_out := {name: array for name, array in arrays.items() if name not in kept}:
        remarks.note(f"Left out as too short: {_shapes(left_out)}; see {spell('variable')}.")
    if turned := {name: array for name, array in kept.items() if len(array) != length}:
        remarks.note(f"Time runs along the second axis of {_shapes(turned)}.")
    return {
        name: (array.T if name in turned else array).reshape(length, -1)
        for name, array in kept.items()
    }


def _refuse_several_clocks(matrices: dict[str, Array], options: ReadOptions) -> None:
    clocks = [name for name in matrices if is_time(name) and _parent(name)]
    for name in clocks[1:] if options.time is None else ():
        first, other = matrices[clocks[0]], matrices[name]
        is_sibling = _parent(name) == _parent(clocks[0])
        if not is_sibling and not np.array_equal(first, other, equal_nan=True):
            raise InputError(
                f"{quote(clocks[0])} and {quote(name)} are different times; choose one record, as "
                f"with {spell('variable', _parent(name).rstrip('.'))}, or one {spell('time')}."
            )


def _columns(
    variables: Variables, name: str, short: str, matrix: Array, *, is_alone: bool
) -> list[Column]:
    """Name a matrix's columns, by the labels that loggers store beside it if there are any."""
    texts = {key.lower(): clean(text) for key, text in variables.texts.items()}
    parent, width = _parent(name).lower(), matrix.shape[1]
    unit = ""
    if parent and _leaf(name).lower() in _DATA_NAMES:
        short = texts.get(f"{parent}name") or texts.get(f"{parent}label") or short
        unit = texts.get(f"{parent}unit") or texts.get(f"{parent}units") or ""
        if name.endswith("X.Data") and f"{parent}raster" in texts:  # dSPACE ControlDesk
            short, unit = "Time", unit or "s"
    labels = [short] if width == 1 else ["" if is_alone else f"{short}_{k}" for k in range(width)]
    for key in ("names", "columns", "labels", "header"):
        listed = [texts.get(f"{parent}{key}[{index}]", "") for index in range(width + 1)]
        if width > 1 and all(listed[:-1]) and not listed[-1]:
            labels = listed[:-1]
    described = variables.descriptions.get(name, Description())
    own_labels, units = (
        given if len(given) == width else [""] * width
        for given in (described.labels, described.units)
    )
    origin = variables.dates.get(name)
    blank = Column("", "number" if origin is None else "date", None, example="dates", origin=origin)
    return [
        replace(blank, name=clean(own or label), data=data, unit=clean(given) or unit, alias=label)
        for label, own, given, data in zip(labels, own_labels, units, matrix.T, strict=True)
    ]
