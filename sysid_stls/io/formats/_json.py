"""Reading a table from JSON or JSON Lines: lists of rows or of objects, or named columns."""

import json
import re
from typing import Any

from sysid_stls._checks import suggest
from sysid_stls._errors import InputError, count, listing, quote, spell
from sysid_stls.io._limits import check_shape, check_values
from sysid_stls.io._names import clean, matching_columns, split_unit
from sysid_stls.io._source import damaged
from sysid_stls.io._table import ReadOptions, Remarks, Table
from sysid_stls.io.formats._frames import Cells, frame_table, plain_cells

_START = re.compile(rb'\s*(?:\{\s*"|\[)')
_DEEPEST = 32
# A table this many times shorter than the longest holds parameters, and no signals.
_MUCH_SHORTER = 10
# The columns of WPILib's SysId logs, by their number.
_WPILIB = {
    4: "time (s), voltage (V), position, velocity",
    9: "time (s), left voltage (V), right voltage (V), left position, right position, "
    "left velocity, right velocity, angle, angular rate",
}


def read_json(text: bytes, options: ReadOptions, remarks: Remarks) -> Table | None:
    """Read the table that the options name, or else the only one. None if `text` is not JSON."""
    if not _START.match(text):
        return None
    check_values(text.count(b","))
    with damaged("JSON file"):
        if (document := _parse(text.decode().strip(), remarks)) is None:
            return None
        remarks.note("A JSON file.")
        tables: dict[str, Cells] = {}
        settings: dict[str, str] = {}
        _find_tables(document, "", tables, settings)
        name = _choose_table(tables, options, remarks)
        columns = [(label, plain_cells(cells)) for label, cells in tables[name]]
    others = tables.keys() - {name}
    own = [
        (key.rpartition(".")[2], value)
        for key, value in settings.items()
        if others.isdisjoint(key[: dot.start()] for dot in re.finditer(r"(?<=.)\.", key))
    ]
    if (
        {"test", "units"} <= settings.keys()
        and re.fullmatch(r"(fast|slow)-\w+ward", name)
        and len(columns) in _WPILIB
    ):
        return _wpilib_table(columns, settings, options, remarks)
    return frame_table(columns, own, options, remarks)


def _parse(text: str, remarks: Remarks) -> Any:
    """Return one document, or a list of those on each line. None if a table of text follows."""
    try:
        first, end = json.JSONDecoder().raw_decode(text)
    except json.JSONDecodeError as error:
        if not re.search('[,"]', text[: error.pos]):  # as "[Header]" or "[1 2]", it never was JSON
            return None
        raise
    if end == len(text):
        return first
    lines = text.split("\n")
    if end > len(lines[0]) or 2 * sum(line[:1] == text[0] for line in lines) < len(lines):
        return None
    rows, unread = [], []
    for number, line in enumerate(lines, start=1):
        try:
            rows += [json.loads(line)] if line.strip() else []
        except json.JSONDecodeError:
            unread.append(number)
    if len(rows) <= len(unread):
        return None
    if unread:
        # A line that begins as the others do was a sample; any other is a message.
        is_lost = any(lines[number - 1].lstrip()[:1] == text[0] for number in unread)
        (remarks.doubt if is_lost else remarks.note)(
            f"Left out {count(len(unread), 'line')} of broken JSON or of text, first line "
            f"{unread[0]}: {quote(lines[unread[0] - 1])}."
        )
    return rows


def _find_tables(node: Any, path: str, tables: dict[str, Cells], settings: dict[str, str]) -> None:
    """Collect the tables and the single values in `node` by their paths, such as ``run.log``."""
    if path.count(".") + path.count("[") > _DEEPEST:
        raise InputError(f"it is nested over {_DEEPEST} deep; save a plain table.")
    if not isinstance(node, dict | list):
        settings[path] = str(node)
    elif (table := _as_table(node)) is not None:
        tables[path] = table
    elif isinstance(node, list):
        for index, item in enumerate(node):
            _find_tables(item, f"{path}[{index}]", tables, settings)
    else:
        vectors = {key: value for key, value in node.items() if _is_vector(value)}
        longest = max(map(len, vectors.values()), default=0)
        if kept := [(k, v) for k, v in vectors.items() if _MUCH_SHORTER * len(v) > longest]:
            tables[path] = kept
        for key, value in node.items():
            if key not in vectors:
                _find_tables(value, f"{path}.{key}".lstrip("."), tables, settings)


def _is_vector(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and not {dict, list} & set(map(type, node))


def _as_table(node: Any) -> Cells | None:
    """Return the columns of a list of rows, or of one of the forms that pandas writes."""
    if _is_vector(node):
        return [("", node)]
    if isinstance(node, list):
        if node and all(map(_is_vector, node)):
            return _from_rows(node)
        if not node or not all(isinstance(row, dict) for row in node):
            return None
        # A few objects that each hold long lists are tables of their own.
        lists = (value for value in node[0].values() if isinstance(value, list))
        return _from_objects(node) if max(map(len, lists), default=0) < len(node) else None
    names, rows = node.get("columns"), node.get("data", node.get("values"))
    if _is_vector(names) and isinstance(rows, list) and rows and all(map(_is_vector, rows)):
        return [*_index(node.get("index", [])), *_from_rows([list(map(str, names)), *rows])]
    return _from_keyed(node)


def _from_rows(rows: list[list[Any]]) -> Cells:
    check_shape(len(rows), len(rows[0]))
    for number, row in enumerate(rows, start=1):
        if len(row) != len(rows[0]):
            raise InputError(
                f"row {number} has {len(row)} values, and the first has {len(rows[0])}; give each "
                "row all its values, with null for a missing one."
            )
    is_text = [all(isinstance(cell, str) for cell in row) for row in rows[:2]]
    if is_text == [True, False]:
        return list(zip(rows[0], zip(*rows[1:], strict=True), strict=True))
    return [("", column) for column in zip(*rows, strict=True)]


def _from_objects(rows: list[dict[str, Any]]) -> Cells:
    def leaves(node: Any, path: str) -> Any:
        if isinstance(node, dict):
            for key, value in node.items():
                yield from leaves(value, f"{path}.{key}" if path else key)
        elif isinstance(node, list):
            for index, value in enumerate(node):
                yield from leaves(value, f"{path}_{index}")
        else:
            yield path, node

    flat = [dict(leaves(row, "")) for row in rows]
    names = dict.fromkeys(name for row in flat for name in row)
    check_shape(len(rows), len(names))
    return [(name, [row.get(name) for row in flat]) for name in names]


def _from_keyed(node: dict[str, Any]) -> Cells | None:
    """Read columns whose cells, or rows whose objects, have numbers or dates as their keys."""

    def are_stamps(keys: Any) -> bool:
        return len(keys) > 1 and all(re.match(r"-?\d", key) for key in keys)

    parts = list(node.values())
    if _is_vector(parts) and are_stamps(node):
        return [*_index(list(node)), ("", parts)]
    is_nested = bool(parts) and all(isinstance(part, dict) for part in parts)
    if not is_nested or not all(_is_vector(list(part.values())) for part in parts):
        return None
    is_by_column = are_stamps(parts[0]) and all(list(part) == list(parts[0]) for part in parts)
    if is_by_column and not (are_stamps(node) and len(node) > len(parts[0])):
        check_shape(len(parts[0]), len(parts))
        return [*_index(list(parts[0])), *((k, list(part.values())) for k, part in node.items())]
    return [*_index(list(node)), *_from_objects(parts)] if are_stamps(node) else None


def _index(keys: list[Any]) -> Cells:
    """Return a data frame's index as a nameless column, unless it only counts the rows."""
    return [] if list(map(str, keys)) == list(map(str, range(len(keys)))) else [("", keys)]


def _choose_table(tables: dict[str, Cells], options: ReadOptions, remarks: Remarks) -> str:
    lengths = {name: max((len(c) for _, c in table), default=0) for name, table in tables.items()}
    names = [name for name, length in lengths.items() if length > 1]
    if not names:
        raise InputError("this JSON holds no table: no list of rows, and no columns of numbers.")
    if options.variable:
        key = ",".join(options.variable)
        if len(found := matching_columns(names, key)) != 1:
            raise InputError(
                f"there is no one table {quote(key)}; there are {listing(names)}."
                f"{suggest(key, names)}"
            )
        name = names[found[0]]
    else:
        least = max(lengths.values()) / _MUCH_SHORTER
        name = next(name for name in names if lengths[name] > least)
        width = len(tables[name])  # a short run of the same signals counts too
        runs = [run for run in names if lengths[run] > least or len(tables[run]) == width > 1]
        if len(runs) > 1:
            raise InputError(
                f"it holds the tables {listing(runs)}; choose one, as with "
                f"{spell('variable', next(filter(None, runs)))}."
            )
    if len(sizes := {len(cells) for _, cells in tables[name]}) > 1:
        raise InputError(
            f"its columns have {min(sizes):,} to {max(sizes):,} values; give all one length, with "
            "null for a missing value."
        )
    check_shape(lengths[name], len(tables[name]))
    if name:
        remarks.note(f"Read the table {quote(name)}.")
    return name


def _wpilib_table(
    columns: Cells, settings: dict[str, str], options: ReadOptions, remarks: Remarks
) -> Table:
    remarks.note(
        "The columns are named as in a log of WPILib's SysId. Positions and velocities are as "
        f"logged, and not multiplied by unitsPerRotation to give {clean(settings['units'])}."
    )
    names, units = zip(*map(split_unit, _WPILIB[len(columns)].split(", ")), strict=True)
    named = [(name, cells) for name, (_, cells) in zip(names, columns, strict=True)]
    table = frame_table(named, [], options, remarks)
    for column, unit in zip(table.columns, units, strict=True):
        column.unit = unit
    return table
