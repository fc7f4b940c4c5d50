"""Files as experiments: their signals, the window that is used, and their common period."""

from __future__ import annotations

import argparse
import math
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import sysid_stls as st
from sysid_stls._errors import DataWarning, InputError, warn
from sysid_stls._lazy import Array, np, pd
from sysid_stls.cli._outputs import identity
from sysid_stls.cli._reading import (
    Signals,
    as_regular,
    check_distinct,
    choose_columns,
    describe_reading,
    pick_columns,
    read_file,
)

Names = Sequence[str] | None

_PERIOD_TOLERANCE = 0.01
_FEWEST_HELD_BACK = 10


@dataclass(frozen=True)
class Experiment:
    """Some rows of one file, as a rule on a regular grid. `reading` tells how the file was read."""

    reading: dict[str, Any]
    time: Array
    inputs: Signals
    outputs: Signals

    @property
    def file(self) -> str:
        return str(self.reading["file"])

    @property
    def names(self) -> list[str]:
        return self.inputs.names + self.outputs.names

    @property
    def has_time(self) -> bool:
        """Whether `time` does more than count the samples."""
        return bool(self.reading["dt"]) or bool((np.diff(self.time) != 1).any())

    def rows(self, span: slice) -> Experiment:
        """Return the experiment with only these rows."""
        u, y = (replace(side, values=side.values[span]) for side in (self.inputs, self.outputs))
        return Experiment(self.reading, self.time[span], u, y)

    def _missing(self) -> Array:
        return np.isnan(np.hstack([self.inputs.values, self.outputs.values]))

    def check_values(self, where: str) -> None:
        """Refuse a column that is empty in these rows; `where` says which they are."""
        for name, is_missing in zip(self.names, self._missing().T, strict=True):
            if is_missing.all():
                raise InputError(f"column {name!r} of {self.file} has no values {where}.")

    def describe(self, use: str) -> dict[str, Any]:
        """Return how the file was read and what of it serves for `use`, for ``--json``."""
        return self.reading | {
            "use": use,
            "inputs": self.inputs.names,
            "outputs": self.outputs.names,
            "samples": len(self.time),
            "incomplete_samples": int(self._missing().any(axis=1).sum()),
            "window": self.time[[0, -1]].tolist(),
        }


def read_experiment(
    path: str,
    args: argparse.Namespace,
    inputs: Names = None,
    outputs: Names = None,
    *,
    stamped: bool = False,
) -> Experiment:
    """Read a file. `inputs` and `outputs` are a model's names, which the options override.

    If `stamped`, uneven rows stay as they were logged, with each input held until its next value.
    """
    record = read_file(path, args)
    try:
        u = _signals(record, args.inputs, inputs, "inputs")
        y = _signals(record, getattr(args, "outputs", None), outputs, "outputs")
    except InputError as error:
        if len(files := getattr(args, "files", ())) < 2 or "there is no column" not in str(error):
            raise
        joined = shlex.quote("+".join(files))
        raise InputError(f"{error} If the files are one experiment, write {joined}.") from None
    if (
        stamped
        and record._axis.grid.problem
        and record._axis.grid.can_resample
        and not args.resample
    ):
        record = _with_held_inputs(record, u.names)
    else:
        record = as_regular(record, args, u.names)
    u, y = (replace(side, values=record.select(side.names).real) for side in (u, y))
    check_distinct(u, y)
    if inputs is not None:
        _check_sequence(record.source, u.names + y.names, [*inputs, *(outputs or ())], "the model")
    return in_window(record, u, y, args)


def _with_held_inputs(record: st.Record, inputs: Sequence[str]) -> st.Record:
    from sysid_stls.io.time._resample import fill_forward

    values = record.values.copy()
    for position in record._positions(inputs):
        values[:, position] = fill_forward(values[:, position])
    return replace(record, values=values, notes=(*record.notes, "The stamps are used as logged."))


def _signals(record: st.Record, words: Names, wanted: Names, side: str) -> Signals:
    flag = f"--{side}"
    if words:
        found = choose_columns(record, words, flag)
    else:
        try:
            found = pick_columns(record, wanted or (), f"the model's {side}")
        except InputError as error:
            raise InputError(f"{error} Name the columns with {flag}.") from None
    for name, column in zip(found.names, found.values.T, strict=True):
        if (abs(column.imag) > 0).any():
            raise InputError(f"{flag}: column {name!r} is complex; choose real signals.")
    if wanted is not None and len(found.names) != len(wanted):
        raise InputError(
            f"{flag} lists {len(found.names)} columns, but the model's {side} are "
            f"{', '.join(wanted) or 'none'}; list one column for each."
        )
    return found


def _check_sequence(file: str, names: Sequence[str], wanted: Sequence[str], owner: str) -> None:
    if any(name != own and name in wanted for name, own in zip(names, wanted, strict=False)):
        raise InputError(
            f"{file} gives the columns {', '.join(names)}, but {owner} has {', '.join(wanted)}; "
            "choose them by name, in that order."
        )


def in_window(record: st.Record, u: Signals, y: Signals, args: argparse.Namespace) -> Experiment:
    """Return signals of a regular record from ``--start`` to ``--stop``."""
    step, start, stop = record.dt or 1.0, args.start, args.stop
    time = step * np.arange(len(record.values)) if record.time is None else record.time
    whole, slack = Experiment(describe_reading(record), time, u, y), 1e-3 * step
    first = 0 if start is None else int((time < start - slack).sum())
    end = len(time) if stop is None else int((time <= stop + slack).sum())
    if first >= end or any(math.isnan(edge or 0) for edge in (start, stop)):
        raise InputError(
            f"{whole.file} has no samples between --start and --stop; its time runs from "
            f"{time[0]:.12g} to {time[-1]:.12g}."
        )
    part = whole.rows(slice(first, end))
    part.check_values("between --start and --stop; widen the window")
    return part


def check_files(paths: Sequence[str]) -> None:
    """Refuse a file that is given twice, which would count as new evidence."""
    seen = [identity(path) for path in paths]
    for index, path in enumerate(paths):
        if seen[index] in seen[:index]:
            raise InputError(f"{path} is given twice; give each file once.")


def check_alike(experiments: Sequence[Experiment]) -> None:
    """Check that each file's columns can stand for those of the first."""
    first = experiments[0]
    for other in experiments[1:]:
        _check_sequence(other.file, other.names, first.names, first.file)
        for own, side in ((first.inputs, other.inputs), (first.outputs, other.outputs)):
            if len(own.names) != len(side.names):
                raise InputError(
                    f"{other.file} gives {len(side.names)} columns where {first.file} gives "
                    f"{len(own.names)}; choose them by name."
                )
            for a, b in zip(own.labels, side.labels, strict=True):
                if a.casefold() != b.casefold():
                    message = f"{b!r} of {other.file} is taken as {a!r} of {first.file}."
                    warn(f"{message} Check that they are one signal in one unit.", DataWarning)


def common_period(experiments: Sequence[Experiment], period: float | None = None) -> float | None:
    """Return the period of all the files, which must be `period` if a model has one."""
    owner = "the model"
    for experiment in experiments:
        if (own := experiment.reading["dt"]) is None:
            continue
        if period is None:
            period, owner = own, experiment.file
        elif not math.isclose(own, period, rel_tol=_PERIOD_TOLERANCE):
            raise InputError(
                f"{experiment.file} has the period {own:g}, but {owner} has {period:g}. Pass "
                f"--resample {period:g}, or --dt {period:g} if only the unit of time differs."
            )
    for experiment in experiments:
        if period is not None and experiment.reading["dt"] is None:
            experiment.reading["notes"] += (f"The period is taken as {period:g}, as in {owner}.",)
    return period


def stamps_option(experiments: Sequence[Experiment]) -> dict[str, Any]:
    """Return the keyword `time` for a continuous-time model, if the files tell the time."""
    if not all(each.has_time for each in experiments):
        return {}
    return {"time": [each.time for each in experiments] if experiments[1:] else experiments[0].time}


def share(word: str) -> float:
    """Parse a share such as ``0.3`` or ``30%``."""
    try:
        value = float(word.removesuffix("%")) / (100 if word.endswith("%") else 1)
    except ValueError:
        value = math.nan
    if not 0 <= value < 1:
        raise argparse.ArgumentTypeError(f"{word!r} is no share below 1, such as 0.3 or 30%")
    return value


def hold_back(experiment: Experiment, part: float) -> tuple[Experiment, Experiment]:
    """Split an experiment into its start, and the share `part` at its end."""
    samples = len(experiment.time)
    kept = int(round((1 - part) * samples, 6))
    if min(kept, samples - kept) < _FEWEST_HELD_BACK:
        raise InputError(
            f"--hold-back {part:g} splits {experiment.file} into {kept} and {samples - kept} "
            f"samples, and each part needs {_FEWEST_HELD_BACK}; change it, or leave it out."
        )
    start, end = experiment.rows(slice(kept)), experiment.rows(slice(kept, None))
    start.check_values("before the part that is held back; pass --start")
    end.check_values("in the part that is held back; pass --stop")
    return start, end


def as_frames(experiments: Sequence[Experiment], inputs: Names, outputs: Names) -> tuple[Any, Any]:
    """Return ``u`` and ``y`` for a front-end, under these names. One file gives no lists."""
    u = [pd.DataFrame(each.inputs.values, columns=inputs) for each in experiments]
    y = [pd.DataFrame(each.outputs.values, columns=outputs) for each in experiments]
    several = len(experiments) > 1
    return (None if not inputs else u if several else u[0]), (y if several else y[0])
