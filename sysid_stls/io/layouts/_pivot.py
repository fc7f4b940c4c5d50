"""Pivoting a long table, whose rows each hold a time, a tag and a value, to a column per tag."""

import re
from dataclasses import dataclass, replace

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, count, listing, quote, spell
from sysid_stls._lazy import pd
from sysid_stls.io._limits import check_shape
from sysid_stls.io._names import clean, find_column, fold, is_value_name, split_unit, words_in
from sysid_stls.io._table import Column, ReadOptions, Table
from sysid_stls.io.layouts._align import Channel, aligned, channel_of
from sysid_stls.io.time._clocks import is_clock

_TAG_WORDS = {
    *("tag", "tagname", "name", "id", "sensor", "channel", "chan", "ch", "signal", "variable"),
    *("var", "varname", "topic", "entity", "key", "metric", "parameter", "field", "measurement"),
    *("point", "device", "node", "series", "item", "source", "kanal"),
}
_NUMBER_WORDS = {"no", "nr", "num", "number", "index"}
_UNIT_NAME = re.compile(r"_?(?:eng(?:ineering)?[ _]?)?(?:units?(?:_of_measurement)?|uom|einheit)")
# "Nearly all", which leaves room for lost and doubled rows.
_MOST = 0.9
_FEWEST_STEPS = 5
# OPC's codes of quality: bad below the first, and good from the second.
_OPC_UNCERTAIN, _OPC_GOOD = 64, 192


@dataclass(frozen=True)
class _Tags:
    """The columns that tag the rows, the distinct tags, and each row's tag (-1 for none)."""

    columns: list[Column]
    names: list[str]
    codes: Array

    def rows(self) -> list[Array]:
        """Return the rows of each tag."""
        order = np.argsort(self.codes, kind="stable")
        return np.split(order, np.searchsorted(self.codes[order], range(len(self.names))))[1:]


def pivot_table(table: Table, time: int | None, options: ReadOptions) -> Table:
    """Return a long table with a column for each tag, and any other table as it is.

    If `time` is a column's index, the new table has its stamps first.
    """
    if options.pivot is False or (options.pivot is None and options.time is False):
        return table
    has_prefix = time is None and options.time is None and _is_prefix(table.columns[0])
    clock = None if time is None else table.columns[time]
    if has_prefix and len(table.columns) > 2 and _could_be_stamps(table.columns[1]):
        clock = table.columns[1]
    others = [column for column in table.columns if column is not clock]
    if options.pivot is not None:
        column = table.columns[index := find_column(table.names, options.pivot)]
        if column is clock or (column.labels is None and column.data is None):
            raise InputError(f"column {quote(table.names[index])} holds no tags; choose another.")
        return _pivoted(table, clock, _tags_in([column]))
    if clock is None and not (has_prefix or any(is_value_name(c.name) for c in others)):
        return table
    stamps = np.arange(table.length) if clock is None else clock.data
    tags = None if stamps is None else _find_tags(others, stamps)
    return _pivoted(table, clock, tags) if tags else table


def _is_prefix(column: Column) -> bool:
    """Tell whether a first column could name each line's topic, as in ``IMU,120,0.5``."""
    return column.labels is not None and not column.name


def _could_be_stamps(column: Column) -> bool:
    if column.data is None or column.name or np.iscomplexobj(column.data):
        return False
    return bool((np.diff(column.data) >= 0).mean() >= _MOST and column.data[-1] > column.data[0])


def _tags_in(columns: list[Column]) -> _Tags:
    codes, names = np.zeros(1, int), [""]
    for column in columns:
        own, cells = pd.factorize(column.data if column.labels is None else column.labels)
        is_number = column.labels is None
        words = [f"{column.name}_{x:.15g}" if is_number else clean(str(x)) for x in cells]
        same, words = pd.factorize(np.array([word or None for word in words], dtype=object))
        own = np.append(same, -1)[own]  # tags that differ only in their padding are one
        pairs = np.where((own < 0) | (codes < 0), np.nan, codes * len(words) + own)
        codes, found = pd.factorize(pairs)
        parts = (divmod(int(pair), len(words)) for pair in found)
        names = [f"{names[old]}.{words[new]}".removeprefix(".") for old, new in parts]
    return _Tags(columns, names, codes)


def _is_named_tag(column: Column) -> bool:
    words = set(words_in(column.name))
    if column.kind == "text":
        return bool(words & _TAG_WORDS)
    # "Sensor 1" and "CH2" are signals.
    is_plain = not re.search(r"\d", column.name) and words - _NUMBER_WORDS <= _TAG_WORDS
    return is_plain and bool(words & _TAG_WORDS)


def _is_unit_column(column: Column) -> bool:
    return column.labels is not None and bool(_UNIT_NAME.fullmatch(fold(column.name)))


def _find_tags(columns: list[Column], stamps: Array) -> _Tags | None:
    """Return the tags of the first column, or set of columns, that behaves as tags do."""
    texts = [c for c in columns if c.labels is not None and not _is_unit_column(c)]
    named = [column for column in texts if _is_named_tag(column)]
    numbered = [
        column
        for column in columns
        if column.kind == "number" and _is_named_tag(column) and _is_whole(column.data)
    ]
    singles = [*named, *numbered, *(column for column in texts if column not in named)]
    varying = [column for column in named if len(_tags_in([column]).names) > 1]
    # With a device and a field, say, either alone would leave several signals under one tag.
    candidates = [[column] for column in singles]
    if len(varying) > 1:
        both = _tags_in(varying)
        if all(len(_tags_in([column]).names) < len(both.names) for column in varying):
            candidates.insert(0, varying)
    for candidate in candidates:
        if _could_be_tags(candidate[0]) and (values := _value_columns(columns, candidate)):
            tags = _tags_in(candidate)
            has_one_value = len(values) == 1 or any(is_value_name(c.name) for c in values)
            if _behave_as_tags(tags, stamps, has_one_value=has_one_value):
                return tags
    return None


def _is_whole(data: Array | None) -> bool:
    return data is not None and np.isrealobj(data) and bool((data == np.rint(data)).all())


def _could_be_tags(column: Column) -> bool:
    """Rule out, cheaply, a column of remarks or of serial numbers."""
    cells = column.data if column.labels is None else column.labels
    assert cells is not None
    return bool(pd.notna(cells).mean() > 0.5 and 2 <= len(pd.unique(cells)) <= len(cells) / 2)


def _behave_as_tags(tags: _Tags, stamps: Array, *, has_one_value: bool) -> bool:
    """Tell tags from a status, a phase of the test, or the number of an experiment."""
    rows = [each for each in tags.rows() if len(each) > 1]
    if len(tags.names) < 2 or not rows:
        return False
    own_steps = np.concatenate([np.diff(stamps[each]) for each in rows])
    if max((own_steps > 0).mean(), (own_steps < 0).mean()) < _MOST:
        return False
    steps = np.diff(stamps) * np.sign(np.nanmedian(own_steps))
    switches = np.diff(tags.codes) != 0
    # Each signal may be written in turn or in a block, but they all cover the same time.
    share_time = bool((steps[switches] <= 0).mean() > 1 / 3)
    minority = len(stamps) - max(map(len, rows))
    are_mingled = switches.sum() >= max(_MOST * minority, 3)
    take_turns = bool(switches.mean() >= _MOST) and len(stamps) >= 4 * len(tags.names)
    if tags.columns[0].kind == "number":  # such a column may as well be a signal
        is_cycle = np.mean(tags.codes[len(tags.names) :] == tags.codes[: -len(tags.names)]) > 0.5
        return (take_turns and (share_time or bool(is_cycle))) or (share_time and has_one_value)
    if _is_named_tag(tags.columns[0]):
        return bool(are_mingled or (share_time and has_one_value))
    if _is_prefix(tags.columns[0]) and are_mingled and all(_is_steady(stamps[r]) for r in rows):
        return True
    return share_time + take_turns + has_one_value >= 2


def _is_steady(stamps: Array) -> bool:
    """Tell whether rows come at a rate of their own, as a topic's do and a status's do not."""
    steps = np.diff(stamps)
    is_usual = np.abs(steps - np.median(steps)) <= np.abs(np.median(steps)) / 2
    return len(steps) >= _FEWEST_STEPS and bool(is_usual.mean() >= _MOST)


def _value_columns(columns: list[Column], tags: list[Column]) -> list[Column]:
    """Return the columns of numbers, but for row counters and further clocks."""
    numbers = [column for column in columns if column.kind == "number" and column not in tags]
    kept = [
        column
        for column in numbers
        if column.data is not None
        and not is_clock(column)
        and not (np.diff(column.data) == 1).all()
        and not np.isnan(column.data).all()
    ]
    return kept or numbers


def _pivoted(table: Table, clock: Column | None, tags: _Tags) -> Table:
    values = _value_columns([c for c in table.columns if c is not clock], tags.columns)
    values = _without_bad_values(table, values)
    tagged_by = listing([column.name or "nameless" for column in tags.columns])
    if not values or not tags.names:
        raise InputError(f"there are no values for the tags in column {tagged_by}.")
    if any(is_value_name(column.name) for column in values):
        fixed = [c for c in values if not is_value_name(c.name) and _is_set_by(tags, c)]
        values = [column for column in values if column not in fixed]
        if fixed:
            names = listing([column.name for column in fixed])
            table.remarks.note(f"Left out {names}, which never change for a tag.")
    check_shape(1, len(tags.names) * len(values))
    units = next(filter(_is_unit_column, table.columns), None)
    stamps = np.zeros(len(tags.codes)) if clock is None else clock.data
    assert stamps is not None
    channels = []
    for tag, rows in zip(tags.names, tags.rows(), strict=True):
        if clock is None:  # the k-th rows of all tags belong together
            stamps[rows] = np.arange(len(rows))
        for place, column in enumerate(values):
            is_plain = len(values) == 1 or is_value_name(column.name)
            name = tag if is_plain else f"{tag}.{column.name or place}"
            unit = _unit_of(table, units, tag, rows) if is_plain else ""
            unit = unit or column.unit or split_unit(column.name)[1]
            channel = channel_of(replace(column, name=name, unit=unit), stamps, rows)
            _check_order(table, channel)
            channels += [channel] * bool(len(channel.rows))
    if not channels:
        raise InputError(f"there are no values for the tags in column {tagged_by}.")
    table.remarks.note(
        f"A long table: each of the {count(len(tags.names), 'tag')} in column {tagged_by} is "
        f"made a signal. To keep the rows as they are, pass {spell('pivot', False)}."
    )
    if lost := int(np.count_nonzero((tags.codes < 0) | np.isnan(stamps))):
        table.remarks.note(f"Left out {count(lost, 'row')} without a tag or a time stamp.")
    time = clock or Column("", "number", None)
    wide = aligned(table, replace(time, name=time.name or "time"), channels)
    return wide if clock else replace(wide, columns=wide.columns[1:])


def _without_bad_values(table: Table, values: list[Column]) -> list[Column]:
    """Empty the values whose quality a historian calls bad, which are zeros or stale."""
    quality = next((c for c in table.columns if "quality" in words_in(c.name)[-1:]), None)
    if quality is None or not any(is_value_name(column.name) for column in values):
        return values
    if quality.labels is not None:
        is_bad = pd.Series(quality.labels, dtype=str).str.match(r"(?i)\s*bad", na=False).to_numpy()
    elif _is_whole(quality.data) and np.median(np.asarray(quality.data)) == _OPC_GOOD:
        is_bad = np.asarray(quality.data) < _OPC_UNCERTAIN
    else:
        return values
    if is_bad.any():
        table.remarks.note(
            f"The quality of {count(int(is_bad.sum()), 'value')} is bad, first at "
            f"{table.locate(int(np.argmax(is_bad)))}; such values are taken as missing."
        )
    kept = (column for column in values if column is not quality)
    return [replace(c, data=np.where(is_bad, np.nan, np.asarray(c.data))) for c in kept]


def _is_set_by(tags: _Tags, column: Column) -> bool:
    data = column.data
    return data is not None and all((data[rows] == data[rows[0]]).all() for rows in tags.rows())


def _unit_of(table: Table, units: Column | None, tag: str, rows: Array) -> str:
    if units is None or units.labels is None:
        return ""
    found = {clean(str(unit)) for unit in pd.unique(units.labels[rows]) if pd.notna(unit)} - {""}
    if len(found) > 1:
        raise InputError(
            f"the tag {quote(tag)}, first at {table.locate(int(rows[0]))}, comes in the units "
            f"{listing(sorted(found))}; convert its values to one."
        )
    return next(iter(found), "")


def _check_order(table: Table, channel: Channel) -> None:
    if (back := np.diff(channel.stamps) < 0).any():
        place = table.locate(int(channel.rows[np.argmax(back) + 1]))
        raise InputError(
            f"the time of {quote(channel.column.name)} goes back at {place}; sort the rows by "
            f"time, or put each experiment in a file of its own. If this is no table of tags and "
            f"values, pass {spell('pivot', False)}."
        )
