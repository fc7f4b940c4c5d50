"""Fit damped cosines and exponentials to a ring-down or a decay.

Give a window that holds the free decay alone: start it after the impact. Amplitudes and phases
hold at the window's first sample. Several columns share their frequencies and decay rates.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import sysid_stls as st
from sysid_stls._errors import DataWarning, InputError, warn
from sysid_stls._lazy import Array, np
from sysid_stls.cli import _experiments, _models
from sysid_stls.cli._command import CONVERGENCE, PROGRAM, Outcome, attributes, paragraphs
from sysid_stls.cli._outputs import write_csv, write_figure
from sysid_stls.cli._parser import Parser, noise_options
from sysid_stls.cli._reading import Signals, choose_columns, read_regular

EXAMPLES = (
    f"{PROGRAM} modes decay.csv",
    f"{PROGRAM} modes beam.mat --columns 0,1 --start 0.1 --stop 4 --offset --plot fit.png",
    f"{PROGRAM} modes fid.npy --dt 0.000256 --order 20 --table modes.csv",
)

_METHODS = ("lm", "iqml1", "iqml2", "iqml-corrected", "risvd", "btls")
_PASSED_ON = ("offset", "max_order", "method", "max_iter")
_SHARED = {
    "frequencies": "frequency",
    "decay_rates": "decay rate",
    "damping_ratios": "damping ratio",
}
_PER_CHANNEL = {"amplitudes": "amplitude", "phases": "phase"}
# A signal that stays this far below its peak at first has not been struck yet.
_QUIET = 0.05


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    parser.add_input()
    parser.add_columns_option("--columns", "the signals (default: all but time)", required=False)
    add("--order", type=int, metavar="POLES", help="two to a cosine (default: from the data)")
    add("--max-order", type=int, default=40, metavar="POLES", help="the most to try (default: 40)")
    add("--offset", action="store_true", help="also fit a constant in each column")
    add("--method", choices=_METHODS, default="lm", help="the iteration (default: lm)")
    parser.add_max_iter(500)
    parser.add_output("--table", "CSV", "write the table of modes")
    parser.add_output("--corrected", "CSV", "write the window's samples and their fitted values")
    parser.add_plot_option("signal, residual and spectrum")
    parser.add_noise_options(inputs=False)
    parser.add_experiment_options()


def run(args: argparse.Namespace) -> Outcome:
    """Fit the modes."""
    from sysid_stls.frontends.damped_modes._result import summary
    from sysid_stls.plotting._axes import time_label

    record = read_regular(args.file, args)
    signals = choose_columns(record, args.columns or _all_signals(record), "--columns")
    given = _experiments.in_window(record, Signals([], [], record.values[:, :0]), signals, args)
    names, time, y = signals.names, given.time, given.outputs.values
    dt, unit = record.dt, given.reading["time_unit"]
    _warn_if_before_impact(time, y)
    options = attributes(args, *_PASSED_ON) | noise_options(args)
    result = st.damped_modes(y, args.order, dt=dt or 1.0, **options)
    if "--table" in args.staged:
        _write_table(args.staged["--table"], result, names)
    if "--corrected" in args.staged:
        header = [time_label(dt, unit), *names, *(f"{name} corrected" for name in names)]
        rows = zip(time.tolist(), np.hstack([y, result.y_hat]), strict=True)
        write_csv(args.staged["--corrected"], header, ([t, *row.tolist()] for t, row in rows))
    if "--plot" in args.staged:
        from sysid_stls.frontends.damped_modes._figure import modes_figure

        write_figure(args, lambda _: modes_figure(result, signals.labels, time[0], dt, unit))
    readings = [given.describe("estimation")]
    text = paragraphs(_models.reading_text(readings), summary(result, names, unit))
    data = {"reading": readings, "columns": names, "dt": dt, "time_unit": unit}
    return Outcome(text, data | _as_data(result))


def _all_signals(record: st.Record) -> list[str]:
    """Return the indices of the numeric columns, but for those that only count time or rows."""
    chosen = []
    for index, column in enumerate(record._columns):
        if column.kind != "number" or index == record._axis.column:
            continue
        values = record.values[:, record.names.index(column.name)]
        rows = np.flatnonzero(np.isfinite(values))
        steps = np.diff(values[rows]) / np.diff(rows)
        if len(steps) > 1 and not np.allclose(steps, steps[0], rtol=1e-6, atol=0):
            chosen.append(str(index))
    if not chosen:
        raise InputError(
            f"{record.source} has only columns that are too short, constant or evenly rising; "
            "name the signal with --columns."
        )
    return chosen


def _warn_if_before_impact(time: Array, values: Array) -> None:
    """Warn of a quiet stretch that ends in a jump, which no sum of modes describes."""
    rows = ~np.isnan(values).any(axis=1)
    if not rows.any():
        return
    swing = np.abs(values[rows] - values[rows][0])
    size = (swing / np.maximum(swing.max(axis=0), np.finfo(float).tiny)).max(axis=1)
    onset, peak = (size > _QUIET).argmax(), (size > 0.5).argmax()
    if onset >= 10 and 5 * (peak - onset) < onset and size[: onset // 2].max() < _QUIET / 2:
        warn(
            f"The signal is quiet until {time[rows][onset]:.13g}, and then jumps. Modes describe "
            f"only the free decay: pass --start {time[rows][size.argmax()]:.13g} or later.",
            DataWarning,
        )


def _as_data(result: st.ModesResult) -> dict[str, Any]:
    estimates = [*_SHARED, *_PER_CHANNEL, "offset"]
    names = ["order", "poles", *(name + end for name in estimates for end in ("", "_stderr"))]
    names += ["output_noise", "relative_residual", "is_residual_white"]
    data = attributes(result, *names, *CONVERGENCE) | {"order_evidence": None}
    if (evidence := result.order_evidence) is not None:
        columns = {name: evidence[name] for name in ("relative_residual", "criterion")}
        data["order_evidence"] = {"orders": evidence["order"], **columns}
    return data


def _write_table(path: Path, result: st.ModesResult, names: list[str]) -> None:
    ends = {"": "", "_stderr": " std. error"}
    columns = {
        title + label: getattr(result, name + end)
        for name, title in _SHARED.items()
        for end, label in ends.items()
    }
    for channel, signal in enumerate(names):
        for name, title in _PER_CHANNEL.items():
            for end, label in ends.items():
                columns[f"{signal} {title}{label}"] = getattr(result, name + end)[:, channel]
    write_csv(path, list(columns), np.column_stack(list(columns.values())))
