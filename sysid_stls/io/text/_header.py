"""Reading the rows above the data: names, units and settings."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from sysid_stls._errors import count, quote
from sysid_stls.io._names import clean
from sysid_stls.io._table import Remarks
from sysid_stls.io.text._cells import Cell, classify, is_unit, tidy
from sysid_stls.io.text._layout import Profile, Row, filled
from sysid_stls.io.time._period import period_from, seconds_in

_MOST_HEADER_ROWS = 8
# A lone apostrophe keeps a spreadsheet from taking a name such as +5V for a formula.
_QUOTED = re.compile(r"^'(?:(.*)'|([=+@-].*))$")
_BRACKETED = re.compile(r"[(\[](.*)[)\]]")
_SETTING = re.compile(r"([^:=,;\t|]{1,60})[:=][,;\t ]*((?:[^,;\t|]|(?<=\d),(?=\d)){1,40})")


@dataclass
class Header:
    """Names and units by column, the row of the names, and each setting's label and value."""

    names: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    row: int | None = None
    settings: list[tuple[str, str]] = field(default_factory=list)


def read_header(
    rows: Sequence[Row],
    profile: Profile,
    given: bool | None,
    locate: Callable[[int], str],
    remarks: Remarks,
) -> Header:
    """Interpret the `rows` above the data. `given` says whether the first holds the names."""
    texts = [["" if cell is None else clean(str(cell)) for cell in row] for row in rows]
    written = [index for index, row in enumerate(texts) if any(row)]
    candidates = _candidates(texts, written, profile)
    header = Header(settings=[pair for row in texts for pair in settings_in(row)])
    if not candidates and not given:
        remarks.note("There is no header, so columns go by their index.")
    else:
        header.row = written[0] if given else _names_row(texts, candidates, profile)
        header.names = [_QUOTED.sub(r"\1\2", name) for name in texts[header.row]]
        remarks.note(f"Names are from {locate(header.row)}.")
        written.remove(header.row)
        below = [index for index in written if index > header.row and not _is_rule(texts[index])]
        units = [index for index in below if _are_units(texts[index], profile)]
        if below := units or [index for index in below if index in candidates]:
            header.units = [_bare(cell) for cell in texts[below[0]]]
            shown = quote(", ".join(_core_cells(texts[below[0]], profile)))
            remarks.note(f"Units are from {locate(below[0])}: {shown}.")
            written.remove(below[0])
    if written:
        remarks.note(
            f"Left out {count(len(written), 'line')} of text above the data, from "
            f"{locate(written[0])}: {quote(' '.join(filled(texts[written[0]])))}."
        )
    return header


def _core_cells(row: list[str], profile: Profile) -> list[str]:
    return [row[index] for index in profile.core if index < len(row) and row[index]]


def _is_rule(row: list[str]) -> bool:
    return not re.search(r"[^-=_*~+:|`]", "".join(row))


def _candidates(rows: list[list[str]], written: list[int], profile: Profile) -> list[int]:
    """Return the rows just above the data that have a cell for most columns."""
    found = []
    for index in reversed(written[-_MOST_HEADER_ROWS:]):
        row, cells = rows[index], _core_cells(rows[index], profile)
        is_setting = (
            filled(row)[0].endswith((":", "=")) or "=" in row or _is_labelled_number(row, profile)
        )
        is_title = len(filled(row)) == 1 and (
            len(row) < profile.width or len(profile.core) > 2 or (row[0] and profile.width > 1)
        )
        is_title = is_title or (len(filled(row)) == 1 and bool(_SETTING.fullmatch(filled(row)[0])))
        is_wide = 2 * len(cells) >= len(profile.core) or len(filled(row)) > 2
        if _is_rule(row) or not cells:
            continue
        if _are_units(row, profile) or (is_wide and not is_setting and not is_title):
            found.append(index)
        elif found and not all(_are_units(rows[other], profile) for other in found):
            break
    return found


def _is_labelled_number(row: list[str], profile: Profile) -> bool:
    label, *rest = filled(row)
    if [classify(cell) for cell in rest] != [Cell.NUMBER] or classify(label) is not Cell.TEXT:
        return False
    return profile.width > 2 or period_from(label, rest[0]) is not None


def _names_row(rows: list[list[str]], candidates: list[int], profile: Profile) -> int:
    last_plain = next((i for i in candidates if not _are_units(rows[i], profile)), -1)

    def merit(index: int) -> tuple[bool, int, bool, int]:
        cells = _core_cells(rows[index], profile)
        words = {cell for cell in cells if classify(cell) in (Cell.TEXT, Cell.MISSING)}
        is_last_words = index == candidates[0] and len(words) > 0
        is_apart = index < last_plain and not any(rows[index + 1])
        is_plausible = not _are_units(rows[index], profile) and not is_apart
        is_all_text = Cell.NUMBER not in map(classify, rows[index])
        return is_plausible, len(set(cells) if is_last_words else words), is_all_text, index

    return max(candidates, key=merit)


def _are_units(row: list[str], profile: Profile) -> bool:
    cells = [tidy(cell) for cell in _core_cells(row, profile)]
    if cells and cells[0].lower() in ("t", "time"):
        return False
    known = [bool(_BRACKETED.fullmatch(cell)) or is_unit(cell) or cell in "-1" for cell in cells]
    starts_with_time = bool(cells) and cells[0] not in ("h", "d") and bool(seconds_in(cells[0]))
    return starts_with_time or 2 * sum(known) > len(cells)


def _bare(unit: str) -> str:
    match = _BRACKETED.fullmatch(unit)
    return match[1].strip() if match else unit


def settings_in(row: Row) -> list[tuple[str, str]]:
    """Return every pair of a label and a value that a row of free text might hold."""
    cells = [cell for cell in filled(row)[:40] if cell not in (":", "=")]
    pairs = [(label, value) for cell in cells for label, value in _SETTING.findall(cell)]
    pairs += [(words[-1], value) for label, value in pairs if len(words := label.split()) > 1]
    pairs += [(m[1], m[2]) for cell in cells if (m := re.fullmatch(r"(\D+) (\d.*)", cell))]
    for label, value, after in zip(cells, cells[1:], [*cells[2:], ""], strict=False):
        has_unit = bool(after) and (is_unit(tidy(_bare(after))) or after.endswith("/s"))
        pairs.append((label, f"{value} {after}" if has_unit else value))
    return [(label.strip(" #%:="), value.strip()) for label, value in pairs]
