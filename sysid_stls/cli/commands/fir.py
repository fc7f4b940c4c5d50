"""Estimate an impulse response, with error bars.

The model is y[t] = h[0] u[t] + h[1] u[t-1] + ... + offset. The inputs may be noisy too. Empty
cells and skipped time stamps are missing samples.
"""

from __future__ import annotations

import argparse
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sysid_stls.cli import _experiments, _models
from sysid_stls.cli._command import PROGRAM, Outcome
from sysid_stls.cli._experiments import Experiment
from sysid_stls.cli._outputs import (
    add_plot_option,
    staged_outputs,
    write_csv,
    written,
)
from sysid_stls.cli._reading import add_columns_option

if TYPE_CHECKING:
    from sysid_stls._checks import Array
    from sysid_stls.frontends.fir._result import FIRResult

EXAMPLES = (
    f"{PROGRAM} fir log.csv --inputs u --outputs y --taps 30 --plot taps.png",
    f"{PROGRAM} fir log.csv --inputs u --outputs y --taps 8 --input-noise 0.3 --output-noise 0.1",
    f"{PROGRAM} fir room.mat --inputs 0 --outputs 1,2 --taps 500 --no-offset --table taps.csv",
)

_MOST_TAPS_PRINTED = 40
_REPORTED = (
    *("taps", "stderr", "offset", "offset_stderr", "dt", "noise_factor"),
    *("input_noise", "output_noise", "cost", "converged", "message", "iterations"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("file", metavar="FILE", help="a data file, or - for standard input")
    add_columns_option(parser, "--inputs", "the inputs")
    add_columns_option(parser, "--outputs", "the outputs")
    add("--taps", type=int, required=True, metavar="N", help="the response's length, from lag 0")
    add("--no-offset", dest="offset", action="store_false", help="fit no constant offset")
    add("--max-iter", type=int, default=200, metavar="N", help="the most iterations (default: 200)")
    add(
        "--no-scale-covariance",
        dest="scale_covariance",
        action="store_false",
        help="take the stated noise as it is for the standard errors",
    )
    add("--table", metavar="CSV", help="write the taps and their standard errors")
    add_plot_option(parser, "the taps")
    _experiments.add_noise_options(parser)
    _experiments.add_experiment_options(parser)


def run(args: argparse.Namespace) -> Outcome:
    """Estimate the taps."""
    from sysid_stls.frontends.fir._fir import fir

    paths = {"--table": args.table, "--plot": args.plot}
    with staged_outputs(paths, inputs=[args.file]) as staged:
        given = _experiments.read_experiment(args.file, args)
        names = "taps", "offset", "max_iter", "scale_covariance"
        options = {name: getattr(args, name) for name in names}
        options |= _experiments.noise_options(args) | {"dt": given.reading["dt"]}
        result = fir(given.inputs.values, given.outputs.values, **options)
        pairs = [f"{u} → {y}" for y, u in product(given.outputs.names, given.inputs.names)]
        if "--table" in staged:
            _write_table(staged["--table"], result, pairs)
        if "--plot" in staged:
            _write_plot(staged["--plot"], result, pairs, given.reading["time_unit"])
    fit = _simulation_fit(given, result.taps, result.offset)
    data = {
        "reading": [given.describe("estimation")],
        "inputs": given.inputs.names,
        "outputs": given.outputs.names,
        **{name: getattr(result, name) for name in _REPORTED},
        "fits": [{"kind": "simulation", "data": "estimation", "fit": fit}],
    }
    return Outcome(_models.paragraphs(*_as_text(data, pairs), "\n".join(written(paths))), data)


def _simulation_fit(given: Experiment, taps: Array, offset: Array) -> Array:
    """Return the fit over the samples whose inputs are all known."""
    import numpy as np

    from sysid_stls.frontends.identification._correction import percent_fit

    u, y = given.inputs.values, given.outputs.values[len(taps) - 1 :]
    simulated = np.tile(offset, (len(y), 1))
    for output, source in np.ndindex(taps.shape[1:]):
        simulated[:, output] += np.convolve(u[:, source], taps[:, output, source], "valid")
    return percent_fit([np.where(np.isnan(simulated), np.nan, y)], [simulated])


def _write_table(path: Path, result: FIRResult, pairs: list[str]) -> None:
    import numpy as np

    lags = np.arange(len(result.taps))
    values = np.stack([result.taps, result.stderr], axis=-1).reshape(len(lags), -1).tolist()
    header = ["lag", "time", *(name for pair in pairs for name in (pair, f"{pair} std. error"))]
    times = (lags * (result.dt or np.nan)).tolist()
    write_csv(path, header, ([lag, times[lag], *values[lag]] for lag in lags.tolist()))


def _write_plot(path: Path, result: FIRResult, pairs: list[str], time_unit: str | None) -> None:
    from sysid_stls.plotting._axes import plain
    from sysid_stls.plotting._figures import house_style, save_picture, single_figure

    with house_style():
        figure = single_figure(result.plot)
        figure.set_size_inches(8, 4.5)
        (ax,) = figure.axes
        legend = ax.legend(ncols=result.taps.shape[2])
        for text, pair in zip(legend.get_texts(), pairs, strict=True):
            text.set_text(plain(pair))
        if time_unit:
            ax.set_xlabel(f"lag ({time_unit})")
        save_picture(figure, path)


def _as_text(data: dict[str, Any], pairs: list[str]) -> list[str]:
    from sysid_stls._tables import text_table
    from sysid_stls.core._result import with_error
    from sysid_stls.frontends.identification._evidence._result import percent

    taps, stderr = (data[name].reshape(-1, len(pairs)) for name in ("taps", "stderr"))
    offsets = map(with_error, data["offset"], data["offset_stderr"])
    columns = data["outputs"], data["fits"][0]["fit"], offsets, data["output_noise"]
    outputs = [
        (name, percent(fit), offset, f"{noise:.4g}")
        for name, fit, offset, noise in zip(*columns, strict=True)
    ]
    rows = [
        (lag, *map(with_error, taps[lag], stderr[lag]))
        for lag in range(min(len(taps), _MOST_TAPS_PRINTED))
    ]
    more = len(taps) - len(rows)
    return [
        _models.reading_text(data["reading"]),
        f"FIR model with {len(taps)} taps\nCost {data['cost']:.6g} after {data['iterations']} "
        f"iterations ({data['message']}).",
        text_table(("output", "simulation fit (estimation data)", "offset", "noise"), outputs),
        text_table(("lag", *pairs), rows),
        f"{more:,} more taps; --table and --json give all." if more else "",
    ]
