"""Finding the separator of a text table, and splitting single lines by it."""

import csv
import re
from collections import Counter
from collections.abc import Sequence

from sysid_stls._errors import InputError, quote, spell
from sysid_stls.io._table import ReadOptions
from sysid_stls.io.text._cells import VALUES, Cell, classify
from sysid_stls.io.text._layout import COMMENT, filled

SPACE = " "
NAMES = {"\t": "tabs", ";": "semicolons", ",": "commas", SPACE: "spaces"}
_SAMPLE = 60
_SPACED_COMMA_NUMBERS = re.compile(r"[\d,+-]+(?: [\d+-][\d,+-]*)+")
_COMMA_NUMBER = re.compile(r"\s*[+-]?\d+(,\d+)?([eE][+-]?\d+)?\s*")


def split(line: str, separator: str) -> list[str]:
    """Return the cells of one line."""
    if '"' not in line:
        return line.split() if separator == SPACE else line.split(separator)
    if separator == SPACE:
        line = line.replace("\t", " ").strip()
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def find_separator(lines: Sequence[str], first_line: int, options: ReadOptions) -> str:
    """Return the separator that leaves the most of the lines' text in numbers and dates."""
    written = [line for line in lines if re.search(r"\w", line) and not COMMENT.match(line)]
    numeric = [line.strip() for line in written if re.search(r"\d", line)] or list(lines)
    sample = [line[:2000] for line in numeric[-_SAMPLE:]]
    # In order of preference: "1,5;2" is not "1" and "5;2", and "1, 2" is not "1," and "2".
    candidates = [sign for sign in "\t;|," if any(sign in line for line in sample)] + [SPACE]
    votes = dict.fromkeys(candidates, 0.0)
    for line in sample:
        shares = {sign: _share(line, sign) for sign in candidates}
        votes[max(shares, key=shares.__getitem__)] += max(shares.values())
    best = max(votes, key=votes.__getitem__) if any(votes.values()) else SPACE
    if best == SPACE and "\t" in candidates and all(map(_is_tabbed, sample[-5:])):
        best = "\t"  # what spaces split off is only a number within a name or a remark
    if best == "\t" and _is_aligned_by_tabs(written[-_SAMPLE:]):
        return SPACE
    if best == "," and _is_one_column(written, lines, first_line, options):
        return ";"
    return best


def _share(line: str, separator: str) -> float:
    """Return the squared share of a line's letters and digits that are in values."""
    cells = split(line, separator)
    if len(cells) == 1:
        return 0.0
    if separator == "," and ", " not in line and _SPACED_COMMA_NUMBERS.fullmatch(line):
        return 0.0  # in "0,10 100,00", the middle is not ten thousand one hundred
    sizes = [sum(map(str.isalnum, cell)) for cell in cells]
    inside = sum(size for size, cell in zip(sizes, cells, strict=True) if classify(cell) in VALUES)
    return (inside / max(sum(sizes), 1)) ** 2


def _is_tabbed(line: str) -> bool:
    """Tell whether a line has tabs, and no cell between them is several numbers."""
    words = [cell.split() for cell in line.split("\t") if classify(cell) is Cell.TEXT]
    return "\t" in line and not any(all(classify(w) in VALUES for w in cell) for cell in words)


def _is_aligned_by_tabs(lines: Sequence[str]) -> bool:
    """Tell runs of tabs that line columns up from those that enclose empty cells."""
    rows = [line.split("\t") for line in lines]
    rows = [row for row in rows if any(classify(cell) in VALUES for cell in row)]
    if not any("\t\t" in line.strip() for line in lines):
        return False
    is_plain = all(len(cell.split()) == 1 for row in rows for cell in filled(row))
    counts = {len(filled(row)) for row in rows}
    names = next((line for line in reversed(lines) if line.split("\t") not in rows), None)
    fits_names = names is None or len(filled(names.split("\t"))) in counts
    return is_plain and len(counts) == 1 and fits_names


def _is_one_column(
    written: Sequence[str], lines: Sequence[str], first_line: int, options: ReadOptions
) -> bool:
    """Tell one column with decimal commas from two columns of whole numbers."""
    kinds = [classify(line, options.missing) for line in written]
    data = [line for line, kind in zip(written, kinds, strict=True) if kind is Cell.NUMBER]
    start = written.index(data[0]) if data else 0
    if not data or Cell.TEXT in kinds[start:] or not all(map(_COMMA_NUMBER.fullmatch, data)):
        return False
    if start and any(classify(cell) in VALUES for cell in written[start - 1].split(",")):
        return False
    if options.decimal:
        return options.decimal == ","
    if start and len(split(written[start - 1], ",")) > 1:
        return False
    commas = Counter("," in line for line in data[:-1])
    if commas[False] or any(re.search(r",0\d|^\s*-0,|[eE]", line) for line in data):
        return True
    if not start:
        return False
    raise InputError(
        f"line {first_line + lines.index(data[0])}: {quote(data[0])} could be one number or two; "
        f"pass {spell('decimal', ',')} for one, or {spell('separator', ',')} for two."
    )


def split_names(line: str, width: int) -> list[str]:
    """Split a line above space-separated data into `width` names, or else leave it whole."""
    line = line.strip()
    words = split(line, SPACE)
    attempts = (
        words if '"' in line else [],
        [cell for cell in line.split("\t") if cell.strip()],
        re.split(r"\s{2,}|\t", line),
        re.split(r"\s*[,;]\s*", line.replace('"', "")),
        re.split(r"(?<!\s/)(?<!\s)\s+(?![\s(\[/])", line),  # a unit stays with its name
        words,
        words[1:] if words and words[0].endswith(":") else [],
    )
    is_setting = bool(re.search(r"=|:\s*\d", line))
    return next((cells for cells in attempts if len(cells) == width and not is_setting), [line])
