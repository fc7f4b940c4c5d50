"""Guessing a file's inputs and outputs, for the command that ``inspect`` suggests."""

from __future__ import annotations

import argparse
import re
import shlex
from dataclasses import dataclass, replace
from functools import cached_property

import sysid_stls as st
from sysid_stls._errors import InputError, collected_warnings, listing, spell
from sysid_stls._lazy import Array, np
from sysid_stls.cli._command import PROGRAM, attributes
from sysid_stls.cli._reading import as_regular
from sysid_stls.io._names import split_unit, words_in
from sysid_stls.io._table import ReadOptions

_MOST_CHANNELS = 4
_FEWEST_SAMPLES = 6  # a first-order model with its offset and initial state has five parameters
_MOST_TEST_LEVELS = 5
_LEAST_FILLED = 0.05
_INPUT_NAME = re.compile(
    r"^(u|q|in)[\d_ ]*$|input|heater|pwm|duty|command|cmd|set_?point|volt|force|torque|valve"
    r"|throttle|[._ ](op|mv|co)$|\(v?in\)|^v_?in$"
)
_OUTPUT_NAME = re.compile(r"^(y|out)[\d_ ]*$|output|(^|[._ ])pv$|\(v?out\)|^v_?out$")
_BOOKKEEPING = {"dt", "seq", "index", "idx", "id", "counter", "fs"}
_FREQUENCY_NAME = re.compile(r"^(f|w|omega)(\b|_)|freq|(\b|_)[kmg]?hz\b|rad.(per.)?s\b")


@dataclass(frozen=True)
class Suggestion:
    """The next command if there is one, the inputs that it names, and a remark on it."""

    command: str | None = None
    inputs: tuple[str, ...] = ()
    remark: str = ""


@dataclass(frozen=True, eq=False)
class _Signal:
    """A column that may be an input or an output: its index in the file, and its values."""

    index: int
    name: str
    values: Array

    @cached_property
    def entries(self) -> Array:
        return np.asarray(self.values[~np.isnan(self.values)])

    @property
    def filled(self) -> float:
        return len(self.entries) / len(self.values)

    @property
    def changes(self) -> int:
        return int(np.count_nonzero(np.diff(self.entries)))

    @property
    def could_be_step_response(self) -> bool:
        """Whether the signal is smooth, and passes through more levels than a test input has."""
        is_smooth = np.diff(self.entries).std() < self.entries.std() / 2
        has_levels = len(np.unique(self.entries)) > _MOST_TEST_LEVELS
        return bool(is_smooth and has_levels and not self.is_named(_INPUT_NAME))

    def is_named(self, pattern: re.Pattern[str]) -> bool:
        return bool(pattern.search(self.name.lower()))


def suggest(record: st.Record, args: argparse.Namespace) -> Suggestion:
    """Return an ``identify`` command for a record that was read with the options `args`."""
    if _is_frequency_response(record):
        return Suggestion(remark=f"This looks like a frequency response; see '{PROGRAM} bode -h'.")
    grid = record._axis.grid
    options = attributes(args, *ReadOptions.__annotations__, "resample", "hold")
    if grid.problem and args.resample is None:
        # Where the stamps are beyond repair, the rows are taken as they come.
        is_uneven = grid.can_resample and grid.period is None
        options |= {"resample": True} if is_uneven else {"time": False, "time_unit": None}
    signals, about_runs = _of_one_run(_signals(record))
    varying = [signal for signal in signals if signal.changes]
    steps = [s for s in signals if not s.changes and s.is_named(_INPUT_NAME) and s.entries[0]]
    remark, inputs = "", list[_Signal]()
    if steps and all(signal.could_be_step_response for signal in varying):
        outputs = [s for s in varying if s.filled > _LEAST_FILLED]
        remark = (
            f"{listing([steps[0].name])} is constant, so the rest is taken as a free response. If "
            "it was switched on at the first row, from rest, give it as --inputs and add "
            "--initial-state zero."
        )
    else:
        inputs, outputs = _guess_roles(varying)
    if len(varying) == 1 and not remark:
        return Suggestion(
            remark=(
                "There is one signal, apart from clocks, counters and constants. To add those of "
                "another file, write a.csv+b.csv."
            )
        )
    inputs, outputs = inputs[:_MOST_CHANNELS], outputs[:_MOST_CHANNELS]
    names = tuple(signal.name for signal in inputs)
    if not outputs or not _can_be_fitted(record, options, names, outputs):
        return Suggestion()
    file = f"./{args.file}" if args.file.startswith("-") and args.file != "-" else args.file
    words = [PROGRAM, "identify", shlex.quote(file)]
    words += ["--inputs", _listed(inputs)] if inputs else []
    words += ["--outputs", _listed(outputs)]
    for name, given in options.items():
        values = given if isinstance(given, list) else [given]
        words += [spell(name, value) for value in values if value is not None]
    if options["time"] is False and args.time is not False:
        remark += " With --no-time, all rows count as one experiment, evenly sampled."
    return Suggestion(" ".join(words), names, f"{remark} {about_runs}".strip())


def _is_frequency_response(record: st.Record) -> bool:
    first = record.values[:, 0].real
    steps = np.diff(first[~np.isnan(first)])
    is_named = _FREQUENCY_NAME.search(f"{record.names[0]} {record.units[0]}".lower())
    is_sweep = len(first) >= _FEWEST_SAMPLES and first.min() > 0 and _is_geometric(first)
    return bool(
        (is_named or is_sweep) and record.time is None and ((steps > 0).all() or (steps < 0).all())
    )


def _is_geometric(values: Array) -> bool:
    """Tell whether positive values rise by one factor, over two decades or more."""
    steps = np.diff(np.log10(values))
    return bool(steps.sum() >= 2 and np.ptp(steps) < steps.mean() / 2)


def _signals(record: st.Record) -> list[_Signal]:
    """Return the real, finite columns of numbers, but for clocks and counters."""
    from sysid_stls.io.time._clocks import is_clock

    signals, clocks = [], [] if record.time is None else [record.time]
    for index, column in enumerate(record._columns):
        if column.kind != "number" or index == record._axis.column:
            continue
        values = record.select(index)[:, 0]
        words = words_in(split_unit(column.name)[0].rpartition(".")[2])
        if is_clock(replace(column, data=values.real)):
            clocks.append(values.real)
        elif not (words and {*words} <= _BOOKKEEPING):
            is_usable = np.isfinite(values).any() and not np.isinf(values).any()
            if is_usable and not np.nan_to_num(values.imag).any():
                signals.append(_Signal(index, column.name, values.real))
    return [
        signal
        for signal in signals
        if signal.is_named(_INPUT_NAME)
        or signal.is_named(_OUTPUT_NAME)
        or not _counts_time(signal, clocks, is_first=signal.name == record.names[0])
    ]


def _of_one_run(signals: list[_Signal]) -> tuple[list[_Signal], str]:
    """Keep the first of several groups with the same signals, as in run1.u and run2.u."""
    groups: dict[str, list[str]] = {}
    for signal in signals:
        group, _, name = signal.name.rpartition(".")
        groups.setdefault(group, []).append(name)
    first = next(iter(groups), "")
    twins = [group for group, names in groups.items() if group and names == groups[first]]
    if not first or len(twins) < 2 or len(groups[first]) < 2:
        return signals, ""
    return [signal for signal in signals if signal.name.rpartition(".")[0] not in twins[1:]], (
        f"{listing(twins)} hold the same signals, so the command takes only the first. In a .mat "
        f"or HDF5 file, FILE:{first} names one; give several such names to fit them together."
    )


def _counts_time(signal: _Signal, clocks: list[Array], *, is_first: bool) -> bool:
    """Recognise a clock or a counter by its values, whatever its name."""
    steps = np.diff(signal.entries)
    if len(steps) < 4 or not steps.any():
        return False
    typical = np.median(steps)
    if typical and np.isclose(steps, typical, rtol=0.01, atol=0).mean() > 0.9:  # it may wrap
        return bool((steps * typical > 0).mean() > 0.99 or np.ptp(steps) > 10 * abs(typical))
    if not clocks:  # uneven stamps come first, and always rise
        return is_first and bool((steps >= 0).all() and typical > 0)
    stamps = (clock[~np.isnan(signal.values)] for clock in clocks)
    return any(np.ptp(time) > 0 and _is_line(time, signal.entries) for time in stamps)


def _is_line(time: Array, entries: Array) -> bool:
    """Tell whether entries follow time to within one step, as another clock's would."""
    share = (time - time[0]) / np.ptp(time) - (entries - entries[0]) / np.ptp(entries)
    return bool(np.abs(share).max() * len(time) < 1)


def _guess_roles(signals: list[_Signal]) -> tuple[list[_Signal], list[_Signal]]:
    """Guess the inputs from their names, or else as the signal that changes least often."""
    outputs = [s for s in signals if s.is_named(_OUTPUT_NAME) and s.filled > _LEAST_FILLED]
    others = [signal for signal in signals if signal not in outputs]
    inputs = [signal for signal in others if signal.is_named(_INPUT_NAME)]
    if not inputs and others:
        steadiest = min(others[:2], key=lambda signal: signal.changes)
        inputs = [steadiest if 2 * steadiest.changes < others[0].changes else others[0]]
    rest = [s for s in others if s not in inputs and s.filled > _LEAST_FILLED]
    outputs = outputs or rest or ([inputs.pop()] if len(inputs) > 1 else [])
    return inputs, outputs


def _can_be_fitted(
    record: st.Record, options: dict[str, object], inputs: tuple[str, ...], outputs: list[_Signal]
) -> bool:
    """Try the suggested time grid, and see whether enough samples are left on it."""
    if options["time"] is not False:
        try:
            with collected_warnings():
                record = as_regular(record, argparse.Namespace(**options), inputs)
        except InputError:
            return False
    known = np.isfinite(record.select([signal.index for signal in outputs]))
    return bool(known.sum(axis=0).min() >= min(_FEWEST_SAMPLES, len(record.values)) > 2)


def _listed(signals: list[_Signal]) -> str:
    is_plain = all(
        re.fullmatch(r"(?!column\d)[^\W\d][^,]*|[/.][^\d,][^,]*", s.name) for s in signals
    )
    return shlex.quote(",".join(s.name if is_plain else str(s.index) for s in signals))
