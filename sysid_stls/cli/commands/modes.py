"""Fit damped cosines and exponentials to a ring-down or a decay.

Modes describe a free decay. Give a window that holds one, or pass --hits to find each decay.
Amplitudes and phases hold at its first sample. Columns share their frequencies and decay rates.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import sysid_stls as st
from sysid_stls._errors import InputError
from sysid_stls._lazy import Array, np
from sysid_stls.cli import _experiments, _models
from sysid_stls.cli._command import CONVERGENCE, PROGRAM, Outcome, attributes, paragraphs
from sysid_stls.cli._outputs import write_csv, write_figure
from sysid_stls.cli._parser import Parser, noise_options
from sysid_stls.cli._reading import Signals, choose_columns, read_regular

EXAMPLES = (
    f"{PROGRAM} modes decay.csv",
    f"{PROGRAM} modes beam.mat --columns 0,1 --start 0.1 --stop 4 --offset --plot fit.png",
    f"{PROGRAM} modes taps.lvm --hits all --band 5 100 --stabilization orders.png",
    f"{PROGRAM} modes fid.npy --dt 0.000256 --order 20 --table modes.csv",
)

_METHODS = ("lm", "iqml1", "iqml2", "iqml-corrected", "risvd", "btls")
_PASSED_ON = ("offset", "band", "max_order", "method", "max_iter")
_SHARED = {
    "frequencies": "frequency",
    "decay_rates": "decay rate",
    "damping_ratios": "damping ratio",
}
_PER_CHANNEL = {"amplitudes": "amplitude", "phases": "phase"}


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    parser.add_input()
    parser.add_columns_option("--columns", "the signals (default: all but time)", required=False)
    add("--order", type=int, metavar="POLES", help="two to a cosine (default: from the data)")
    add("--max-order", type=int, default=40, metavar="POLES", help="the most to try (default: 40)")
    add("--offset", action="store_true", help="also fit a constant in each column")
    about = "first, all (with shared poles), or the times at which the decays start"
    add("--hits", nargs="+", metavar="WHICH", help=about)
    about = "fit only the modes between these frequencies"
    add("--band", type=float, nargs=2, metavar=("LOW", "HIGH"), help=about)
    add("--method", choices=_METHODS, default="lm", help="the iteration (default: lm)")
    parser.add_max_iter(500)
    parser.add_output("--table", "CSV", "write the table of physical modes")
    parser.add_output("--corrected", "CSV", "write the window's samples and their fitted values")
    parser.add_plot_option("signal, residual and spectrum")
    parser.add_output("--stabilization", "PICTURE", "draw the modes of each order that was tried")
    parser.add_noise_options(inputs=False)
    parser.add_experiment_options()


def run(args: argparse.Namespace) -> Outcome:
    """Fit the modes."""
    from sysid_stls.frontends.damped_modes._result import summary
    from sysid_stls.plotting._axes import frequency_label, time_label

    if args.stabilization and args.order is not None:
        raise InputError("--stabilization draws the orders that are tried; leave --order out.")
    record = read_regular(args.file, args)
    signals = choose_columns(record, args.columns or _all_signals(record), "--columns")
    given = _experiments.in_window(record, Signals([], [], record.values[:, :0]), signals, args)
    names, time, y = signals.names, given.time, given.outputs.values
    dt, unit = record.dt, given.reading["time_unit"]
    options = attributes(args, *_PASSED_ON) | noise_options(args)
    result = st.damped_modes(y, args.order, dt=dt or 1.0, hits=_hits(args.hits, time), **options)
    if "--table" in args.staged:
        _write_table(args.staged["--table"], result.physical, names)
    if "--corrected" in args.staged:
        header = [time_label(dt, unit), *names, *(f"{name} corrected" for name in names)]
        rows = zip(time.tolist(), np.hstack([y, result.y_hat]), strict=True)
        write_csv(args.staged["--corrected"], header, ([t, *row.tolist()] for t, row in rows))
    if "--plot" in args.staged:
        from sysid_stls.frontends.damped_modes._figure import modes_figure

        write_figure(args, lambda _: modes_figure(result, signals.labels, time[0], dt, unit))
    if "--stabilization" in args.staged:
        from sysid_stls.plotting import _figures

        with _figures.house_style():
            label = frequency_label(dt, unit)
            figure = _figures.single_figure(result.plot_stabilization, height=5, xlabel=label)
            _figures.save_picture(figure, args.staged["--stabilization"])
    readings, starts = [given.describe("estimation")], time[result.hits]
    text = paragraphs(_models.reading_text(readings), summary(result, names, unit))
    if args.hits:
        listed = ", ".join(f"{start:.13g}" for start in starts)
        text = paragraphs(text, f"On the file's time axis, the fitted decays start at {listed}.")
    data = {"reading": readings, "columns": names, "dt": dt, "time_unit": unit, "hit_times": starts}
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


def _hits(words: list[str] | None, time: Array) -> Any:
    """Return the option `hits`, with times on the file's axis as samples of the window."""
    if words is None or words in (["first"], ["all"]):
        return words and words[0]
    try:
        times = np.array(words, float)
    except ValueError:
        times = np.array([np.nan])
    if not ((time[0] <= times) & (times <= time[-1]) & (np.diff(times, prepend=-np.inf) > 0)).all():
        raise InputError(
            f"--hits is {' '.join(words)}; pass first, all, or rising times from {time[0]:.13g} "
            f"to {time[-1]:.13g}."
        )
    return np.abs(time[:, None] - times).argmin(axis=0)


def _as_data(result: st.ModesResult) -> dict[str, Any]:
    estimates = [*_SHARED, *_PER_CHANNEL, "offset"]
    modal = ["order", "poles", *(name + end for name in estimates for end in ("", "_stderr"))]
    modal += ["energy_shares", "hit_amplitudes", "relative_residual"]
    names = [*modal, "labels", "hits", "band", "output_noise", "is_residual_white", *CONVERGENCE]
    data = attributes(result, *names) | {"order_evidence": None}
    data["physical"] = attributes(result.physical, *modal)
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
    columns["energy share"] = result.energy_shares
    write_csv(path, list(columns), np.column_stack(list(columns.values())))
