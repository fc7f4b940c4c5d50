"""Estimate an impulse response, with error bars.

The model is y[t] = h[0] u[t] + h[1] u[t-1] + ... + offset. The inputs may be noisy too. Empty
cells and skipped time stamps are missing samples.
"""

from __future__ import annotations

import argparse
from itertools import product
from typing import Any

import sysid_stls as st
from sysid_stls._lazy import Array, np
from sysid_stls._tables import percent, text_table
from sysid_stls.cli import _experiments, _models
from sysid_stls.cli._command import CONVERGENCE, PROGRAM, Outcome, attributes, paragraphs
from sysid_stls.cli._experiments import Experiment
from sysid_stls.cli._outputs import write_csv, write_plot
from sysid_stls.cli._parser import Parser, noise_options

EXAMPLES = (
    f"{PROGRAM} fir log.csv --inputs u --outputs y --taps 30 --plot taps.png",
    f"{PROGRAM} fir log.csv --inputs u --outputs y --taps 8 --input-noise 0.3 --output-noise 0.1",
    f"{PROGRAM} fir log.csv --inputs u --outputs y --taps 100 --regularization auto",
    f"{PROGRAM} fir room.mat --inputs 0 --outputs 1,2 --taps 500 --no-offset --table taps.csv",
)

_MOST_TAPS_PRINTED = 40
_ESTIMATES = ("taps", "stderr", "offset", "offset_stderr")
_CHOICES = ("regularization", "initial_state")
_NOISE = ("noise_factor", "input_noise", "output_noise")


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    parser.add_input()
    parser.add_columns_option("--inputs", "the inputs")
    parser.add_columns_option("--outputs", "the outputs")
    add("--taps", type=int, required=True, metavar="N", help="the response's length, from lag 0")
    add("--no-offset", dest="offset", action="store_false", help="fit no constant offset")
    about = "auto: favour smooth taps that die out, for a slow input or a short, noisy record"
    add("--regularization", choices=("auto",), help=about)
    about = "zero: the inputs were 0 before the record, as in a step test (default: estimate)"
    add("--initial-state", choices=("estimate", "zero"), default="estimate", help=about)
    parser.add_max_iter(200)
    about = "take the stated noise as it is for the standard errors"
    add("--no-scale-covariance", dest="scale_covariance", action="store_false", help=about)
    parser.add_output("--table", "CSV", "write the taps and their standard errors")
    parser.add_plot_option("the taps")
    parser.add_noise_options()
    parser.add_experiment_options()


def run(args: argparse.Namespace) -> Outcome:
    """Estimate the taps."""
    given = _experiments.read_experiment(args.file, args)
    options = attributes(args, "taps", "offset", "max_iter", "scale_covariance", *_CHOICES)
    options |= noise_options(args)
    result = st.fir(given.inputs.values, given.outputs.values, dt=given.reading["dt"], **options)
    pairs = [f"{u} → {y}" for y, u in product(given.outputs.names, given.inputs.names)]
    if "--table" in args.staged:
        values = np.stack([result.taps, result.stderr], axis=-1).reshape(len(result.taps), -1)
        header = ["lag", "time", *(n for pair in pairs for n in (pair, f"{pair} std. error"))]
        rows = ([k, k * (result.dt or np.nan), *row] for k, row in enumerate(values.tolist()))
        write_csv(args.staged["--table"], header, rows)
    write_plot(args, lambda ax: _draw(ax, result, pairs, given.reading["time_unit"]))
    fit = _simulation_fit(given, result.taps, result.offset, args.initial_state == "zero")
    data = {
        "reading": [given.describe("estimation")],
        "inputs": given.inputs.names,
        "outputs": given.outputs.names,
        **attributes(result, *_ESTIMATES, "dt", *_NOISE, *_CHOICES, *CONVERGENCE),
        "fits": [{"kind": "simulation", "data": "estimation", "fit": fit}],
    }
    return Outcome(_as_text(data, pairs), data)


def _simulation_fit(given: Experiment, taps: Array, offset: Array, from_rest: bool) -> Array:
    """Return the fit over the samples whose inputs are all known."""
    from sysid_stls.frontends.model._correction import percent_fit

    before = (len(taps) - 1) * from_rest
    u = np.pad(given.inputs.values, ((before, 0), (0, 0)))
    y = given.outputs.values[len(taps) - 1 - before :]
    simulated = np.tile(offset, (len(y), 1))
    for output, source in np.ndindex(taps.shape[1:]):
        simulated[:, output] += np.convolve(u[:, source], taps[:, output, source], "valid")
    return percent_fit([np.where(np.isnan(simulated), np.nan, y)], [simulated])


def _draw(ax: Any, result: st.FIRResult, pairs: list[str], time_unit: str | None) -> None:
    from sysid_stls.plotting._axes import plain

    result.plot(ax)
    ax.figure.set_figwidth(8)
    for text, pair in zip(ax.legend(ncols=result.taps.shape[2]).get_texts(), pairs, strict=True):
        text.set_text(plain(pair))
    if time_unit:
        ax.set_xlabel(f"lag ({time_unit})")


def _as_text(data: dict[str, Any], pairs: list[str]) -> str:
    from sysid_stls.core._result import with_error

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
    kind = "Regularised FIR" if data["regularization"] else "FIR"
    return paragraphs(
        _models.reading_text(data["reading"]),
        f"{kind} model with {len(taps)} taps\nCost {data['cost']:.6g} after {data['iterations']} "
        f"iterations ({data['message']}).",
        text_table(("output", "simulation fit (estimation data)", "offset", "noise"), outputs),
        text_table(("lag", *pairs), rows),
        f"{more:,} more taps; --table and --json give all." if more else "",
    )
