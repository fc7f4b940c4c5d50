"""Finding where the data begin and end among rows of cells, from text or from a workbook."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from sysid_stls._errors import InputError, count, quote, spell
from sysid_stls.io._table import ReadOptions, Remarks
from sysid_stls.io.text._cells import VALUES, Cell, classify, tidy
from sysid_stls.io.time._period import period_from

Row = Sequence[Any]

# How far from either end of a file its header, the settings beside its data and its footer reach.
HEAD_ROWS = 1000
SETTINGS_ROWS = 50
FOOTER_ROWS = 100
COMMENT = re.compile(r"\s*(?:#(?!N/?[AV]\b|#*[,;\t]|#{2,}$|[\w/]+[!?])|%|//|!)")
_SUMMARY = re.compile(
    r"(?:grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|min(?:imum)?|max(?:imum)?"
    r"|median|std(?:ev)?|count",
    re.IGNORECASE,
)

_FAILURE = re.compile(
    r"err(?:or)?\W*\d*|fail(?:ed|ure)?|fault|over(?:flow|load|range)?|ovl|ovf|timeout|bad|invalid",
    re.IGNORECASE,
)


class NoDataError(InputError):
    """The rows hold no table of numbers."""


@dataclass(frozen=True)
class Profile:
    """What the rows of data look like.

    `core` maps each column that most rows fill with values to the kind of those values, and
    `width` is the usual number of cells up to the last that is not blank.
    """

    core: dict[int, Cell]
    width: int
    missing: tuple[str, ...]

    def tally(self, row: Row) -> tuple[int, int]:
        """Count the cells in core columns that are values, and those that are something else."""
        kinds = [(classify(row[i], self.missing), k) for i, k in self.core.items() if i < len(row)]
        values = sum(found is kind for found, kind in kinds)
        return values, sum(found not in (kind, Cell.BLANK, Cell.MISSING) for found, kind in kinds)

    def is_comment(self, row: Row) -> bool:
        """Tell whether a row is a comment, and not data that begin with a label such as #7."""
        return is_commented(row) and (0 in self.core or not self.tally(row)[0])

    def is_message(self, row: Row) -> bool:
        """Tell whether a row of the wrong length is a program's message, perhaps after a stamp."""
        if len(row) == 1 and re.fullmatch(r"\s*[-=*]{3,}\s*", row[0]):
            return True
        kinds = [classify(cell, self.missing) for cell in row]
        is_stamped = len(row) > 1 and kinds[0] is self.core.get(0)
        if int(is_stamped) not in self.core or kinds[is_stamped] is not Cell.TEXT:
            return False
        words = " ".join(filled(row[is_stamped:])).split()
        texts = sum(classify(word) is Cell.TEXT for word in words)
        is_labelled = words[0].endswith((":", "=")) and len(words) == 2
        # One word after a stamp, or before numbers, may stand for a value that failed.
        return len(row) == 1 or is_labelled or (texts > 1 and 2 * texts >= len(words))


def filled(row: Row) -> list[str]:
    """Return the cells that are not blank, as text."""
    return [text for cell in row if cell is not None and (text := str(cell).strip())]


def used_width(row: Row) -> int:
    """Return the number of cells up to the last that is not blank."""
    return next((i + 1 for i in range(len(row) - 1, -1, -1) if filled([row[i]])), 0)


def is_commented(row: Row) -> bool:
    """Tell whether a row begins with a comment sign."""
    return bool(row) and isinstance(row[0], str) and bool(COMMENT.match(row[0]))


def find_profile(rows: Sequence[Row], options: ReadOptions) -> Profile:
    """Describe the stretch of rows that holds the most values."""
    plain = [row for row in rows if not is_commented(row) and not {"=", ":"} & set(row[:4])]
    for candidates in (plain, rows):
        runs: list[list[list[Cell]]] = [[]]
        for row in candidates:
            kinds = [classify(cell, options.missing) for cell in row[: used_width(row)]]
            if any(kind in kinds for kind in VALUES):
                runs[-1].append(kinds)
            elif Cell.TEXT in kinds and runs[-1]:
                runs.append([])
        if best := max(reversed(runs), key=_weight):
            break
    else:
        raise NoDataError(
            f"there are no rows of numbers in the first {HEAD_ROWS:,} lines. If there should "
            f"be, pass {spell('separator')} or {spell('skip_rows')}."
        )
    counts = Counter((index, kind) for kinds in best for index, kind in enumerate(kinds))
    widths = Counter(map(len, best))
    commonest = {
        index: max(VALUES, key=lambda kind: counts[index, kind]) for index in range(max(widths))
    }
    share = {index: counts[index, kind] for index, kind in commonest.items()}
    core = {i: kind for i, kind in commonest.items() if 2 * share[i] > max(share.values())}
    return Profile(core, max(widths, key=lambda w: (widths[w], w)), options.missing)


def _weight(run: list[list[Cell]]) -> float:
    """Count a stretch's values. Those among text count less: they may be settings."""
    shares = {kind: 0.1 if kind is Cell.TEXT else 1 for kind in Cell}
    return sum(shares[kinds[0]] * sum(kind in VALUES for kind in kinds) for kinds in run)


def find_start(
    rows: Sequence[Row], profile: Profile, options: ReadOptions, locate: Callable[[int], str]
) -> int:
    """Return the index of the first row of data."""
    if options.header is not None:
        first = next(index for index, row in enumerate(rows) if filled(row))
        return first + 1 + _rows_of_units(rows[first + 1 :], profile) if options.header else first
    tallies = [(0, 0) if profile.is_comment(row) else profile.tally(row) for row in rows]
    size = len(profile.core)
    like_data = [i for i, (values, other) in enumerate(tallies) if 2 * values > size and not other]
    like_names = [i for i, (values, other) in enumerate(tallies) if 2 * other > size and not values]
    start = next(iter(like_data or [i for i, (values, _) in enumerate(tallies) if values]), 0)
    start = _past_settings(rows, start, like_data, like_names)
    for above in range(start - 1, -1, -1):
        row, (values, other) = rows[above], tallies[above]
        if not filled(row) or profile.is_comment(row):
            continue
        has_names_above = any(above - 4 <= index < above for index in like_names)
        if not other:
            is_data = _is_sparse_data(row, values, profile, has_names_above)
        elif values:
            is_data = _is_flawed_data(row, profile, has_names_above, locate(above))
        else:
            is_data = has_names_above and (_is_failed_sample(row) or "NaN" in filled(row))
        if not is_data:
            break
        start = above
    return start + (start == 0 and _is_frame_header(rows))


def _is_narrow(row: Row, profile: Profile) -> bool:
    """Tell a short row, or a label and its value padded out, from data that end in a blank."""
    return len(row) < profile.width or used_width(row) < min(profile.width, 3)


def _is_failed_sample(row: Row) -> bool:
    return all(map(_FAILURE.fullmatch, filled(row)))


def _rows_of_units(rows: Sequence[Row], profile: Profile) -> int:
    values, other = profile.tally(rows[0]) if rows else (0, 0)
    return int(not values and bool(other or (rows and set(filled(rows[0])) == {"-"})))


def _past_settings(
    rows: Sequence[Row], start: int, like_data: list[int], like_names: list[int]
) -> int:
    """Move past rows such as ``Samples,1000``, which resemble data that have a text column."""
    names = next((index for index in like_names if index > start), None)
    below = [index for index in like_data if names is not None and index > names]
    if not below:
        return start
    above = [rows[index] for index in like_data if index < below[0]]
    labels = [filled(row)[0] for row in above]
    is_narrow = len(above) < 4 and all(
        used_width(row) < used_width(rows[below[0]]) for row in above
    )
    is_labelled = all(classify(label) is Cell.TEXT for label in labels)
    is_under_names = start - 1 in like_names and used_width(rows[start - 1]) > 2 - is_narrow
    if (is_narrow or (is_labelled and len(set(labels)) == len(labels))) and not is_under_names:
        return _past_settings(rows, below[0], below, like_names)
    return start


def _is_sparse_data(row: Row, values: int, profile: Profile, has_names_above: bool) -> bool:
    """Judge a row above the data in which values are absent, but nothing is out of place."""
    if values:
        return has_names_above or len(row) >= profile.width
    kinds = [classify(row[index], profile.missing) for index in profile.core if index < len(row)]
    # Dashes here are a rule under the names, or the units of plain numbers.
    is_rule = all(re.fullmatch(r"[-–—]+|[*.]{2,}", cell) for cell in filled(row))
    return Cell.MISSING in kinds and len(kinds) == len(profile.core) and not is_rule


def _is_flawed_data(row: Row, profile: Profile, has_names_above: bool, place: str) -> bool:
    """Judge a row above the data that has both values and text where values belong."""
    cells = [str(row[index] or "") for index in profile.core if index < len(row)]
    numbers = [tidy(cell) for cell in cells if classify(cell) is Cell.NUMBER]
    first, *rest = filled(row)
    if first.endswith((":", "=")) or {":", "="} & set(rest) or period_from(first, " ".join(rest)):
        return False
    begins_with_text = classify(cells[0], profile.missing) is Cell.TEXT
    if _is_narrow(row, profile) and (begins_with_text or not has_names_above):
        return False
    values, other = profile.tally(row)
    if has_names_above:
        return not (begins_with_text and other >= values and set(numbers) <= {"1"})  # units
    if (other > values and classify(cells[0]) is not Cell.NUMBER) or len(row) > profile.width + 1:
        return False
    is_counting = all(map(str.isdecimal, numbers)) and numbers == sorted(set(numbers), key=int)
    if begins_with_text and is_counting:
        return False  # the names of numbered channels, or a title with a number in it
    raise InputError(
        f"{place} has both text and numbers ({quote(' '.join(filled(row)))}), so it could be names "
        f"or data; pass {spell('header', True)} or {spell('header', False)}, with "
        f"{spell('skip_rows')} for any lines above it."
    )


def _is_frame_header(rows: Sequence[Row]) -> bool:
    """Recognise ``,0,1,2``, which pandas writes above an index and nameless columns."""
    cells = ["" if cell is None else str(cell) for cell in rows[0]]
    is_numbered = cells == ["", *map(str, range(len(cells) - 1))]
    return is_numbered and len(rows) > 1 and bool(filled(rows[1][:1]))


def footer_length(last_rows: Sequence[Row], profile: Profile) -> int:
    """Return how many of the last rows are blank, closing text, or totals."""
    for length, row in enumerate(reversed(last_rows)):
        cells = filled(row)
        if not cells or profile.is_comment(row):
            continue
        if _is_failed_sample(row):
            return length
        values, other = profile.tally(row)
        if _SUMMARY.fullmatch(cells[0].rstrip(":")):
            labels = [filled(earlier)[:1] for earlier in last_rows]
            if other or labels.count(cells[:1]) == 1:
                continue
        is_text = classify(cells[0], profile.missing) is Cell.TEXT
        is_narrow = _is_narrow(row, profile)
        # A full row of one word, such as ERR, is a sample that failed.
        is_prose = not values and other and (is_narrow or len(set(cells)) > 1 or len(cells) == 1)
        is_setting = other and (is_narrow or cells[0].endswith(":") or other > values > 0)
        if not (is_text and (is_prose or is_setting or len(row) <= min(profile.core))):
            return length
    return 0


def remark_on_footer(footer: Sequence[Row], profile: Profile, remarks: Remarks) -> None:
    """Say what was left out below the data, and warn if it has the shape of a sample."""
    if not (written := [row for row in footer if filled(row)]):
        return
    cells = filled(written[0])
    is_explained = profile.is_comment(written[0]) or _SUMMARY.fullmatch(cells[0].rstrip(":"))
    text = f"Left out {count(len(written), 'line')} below the data, from {quote(' '.join(cells))}."
    if written[0] is footer[0] and len(cells) == profile.width and not is_explained:
        remarks.doubt(f"{text} If that is no sample, {spell('skip_footer')} says so.")
    else:
        remarks.note(text)
