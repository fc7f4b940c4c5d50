"""Joining files that each hold some signals of one experiment, on their time stamps."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, listing, spell
from sysid_stls.io._table import Column, Remarks, Table
from sysid_stls.io.layouts._align import aligned, channel_of
from sysid_stls.io.time._axis import TimeAxis
from sysid_stls.io.time._clocks import is_clock
from sysid_stls.io.time._period import periods_agree


@dataclass(frozen=True)
class FilePart:
    """One of the files: its name, its table and its time."""

    source: str
    table: Table
    axis: TimeAxis

    @property
    def signals(self) -> list[Column]:
        """The columns of numbers that are no clocks, each with a name."""
        names = self.table.names
        return [
            replace(column, name=names[index])
            for index, column in enumerate(self.table.columns)
            if column.kind == "number" and index != self.axis.column and not is_clock(column)
        ]


def join(parts: Sequence[FilePart]) -> Table:
    """Return one table of the files' signals. If they have time, it is the first column."""
    remarks = Remarks()
    for part in parts:
        if not part.signals:
            raise InputError(f"{part.source} holds no signal; leave it out.")
        own = part.table.remarks
        for note in [*own.notes, *part.axis.notes[:1]]:
            (remarks.doubt if note in own.doubts else remarks.note)(f"{part.source}: {note}")
    groups = _named_apart(parts)
    if all(part.axis.stamps is None and part.axis.dt is None for part in parts):
        if len(lengths := {part.table.length for part in parts}) > 1:
            raise InputError(
                f"the files have no time to be joined on, and {min(lengths):,} to {max(lengths):,} "
                f"rows; pass {spell('time')}, or {spell('dt')} if they begin together."
            )
        remarks.note("The files have no time, and are joined row by row.")
        return Table([column for group in groups for column in group], remarks)
    clocks, in_seconds = _on_one_clock(parts)
    channels = [
        channel_of(column, stamps + column.lag * (part.axis.dt or 0), np.arange(len(stamps)))
        for part, group, stamps in zip(parts, groups, clocks, strict=True)
        for column in group
    ]
    if not any(len(channel.rows) for channel in channels):
        raise InputError("there are no numbers beside the time stamps.")
    remarks.note(f"Joined {len(parts)} files on time.")
    time = Column("time", "number", None, "s" if in_seconds else "")
    table = aligned(Table([], remarks), time, channels)
    return replace(table, locate="row {} of the joined table".format)


def _named_apart(parts: Sequence[FilePart]) -> list[list[Column]]:
    """Put its file's name before each name that several files have."""
    groups = [part.signals for part in parts]
    uses = Counter(column.name for group in groups for column in group)
    stems = [os.path.splitext(os.path.basename(part.source))[0] for part in parts]
    if len(set(stems)) < len(stems):
        stems = [f"file{index}" for index in range(len(parts))]
    return [
        [replace(c, name=f"{stem}.{c.name}") if uses[c.name] > 1 else c for c in group]
        for stem, group in zip(stems, groups, strict=True)
    ]


def _on_one_clock(parts: Sequence[FilePart]) -> tuple[list[Array], bool]:
    """Return each file's stamps from one origin, and whether they are in seconds."""
    in_seconds = any(part.axis.in_seconds for part in parts)
    known = next((part.axis.dt for part in parts if part.axis.in_seconds), None)
    origins = [part.axis.origin for part in parts]
    clocks = []
    for part in parts:
        axis, grid = part.axis, part.axis.grid
        if axis.stamps is None and axis.dt is None:
            raise InputError(f"{part.source} has no time to be joined on; pass {spell('time')}.")
        if axis.origin is None:
            raise InputError(f"{part.source} does not say when its dates begin; save it as CSV.")
        if grid.problem and not grid.can_resample:
            raise InputError(f"{part.source}: {grid.problem}")
        if in_seconds and not axis.in_seconds and not (known and periods_agree(axis.dt, known)):
            raise InputError(
                f"{part.source} does not state its unit of time, as the other files do; pass "
                f"{spell('time_unit')}."
            )
        clocks.append(_stamps(part) + (axis.origin - min(o for o in origins if o is not None)))
    if max(stamps.min() for stamps in clocks) > min(stamps.max() for stamps in clocks):
        spans = [f"{stamps.min():.12g} to {stamps.max():.12g}" for stamps in clocks]
        raise InputError(
            f"the files share no time: they run {listing(spans)}. Join only the signals of one "
            "experiment, stamped by one clock."
        )
    return clocks, in_seconds


def _stamps(part: FilePart) -> Array:
    """Return a file's stamps; where several rows share one, their places on its grid."""
    axis, rows = part.axis, np.arange(part.table.length)
    if axis.stamps is None:
        return np.asarray(rows * (axis.dt or 1.0))
    if axis.dt is None or axis.grid.problem or np.diff(axis.stamps).all():
        return axis.stamps
    slots = rows if axis.grid.slots is None else axis.grid.slots
    return np.asarray(np.median(axis.stamps - axis.dt * slots) + axis.dt * slots)
