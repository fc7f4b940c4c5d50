"""What is known about a fitted model, as the tables that the text and the page share.

The model is a `FittedModel`, and a validation a `Validation`. Both lie above this package.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import count
from sysid_stls._tables import Table, percent
from sysid_stls.io._names import split_unit, with_unit
from sysid_stls.report._paths import ONSET
from sysid_stls.report._tables import gain_cells, pole_table

_MOST_PAIRS, _MOST_MODES = 4, 4  # rows on the first screen
_DETERMINED = 0.25  # a gain's relative error, beyond which a share of that gain means little
_ROUNDED_DELAY = 12**-0.5  # samples: the standard deviation of rounding to whole ones


@dataclass(frozen=True, eq=False)
class Check:
    """A model's validation on some data. `start` is the time of their first sample."""

    use: str  # "estimation", "held-back" or "validation"
    title: str
    validation: Any
    start: float

    @property
    def residuals(self) -> Array:
        """The measured outputs less the simulated ones, with the experiments joined."""
        return np.vstack(self.validation._data.y) - np.vstack(self.validation._shown)

    @property
    def rms_errors(self) -> Array:
        """Of each output, in its unit, without the readings that were left out."""
        data = self.validation._artefacts.masked(self.validation._data)
        with np.errstate(all="ignore"):
            squares = (np.vstack(data.y) - np.vstack(self.validation._simulated)) ** 2
            return np.sqrt(np.nansum(squares, axis=0) / (~np.isnan(squares)).sum(axis=0))


@dataclass(frozen=True)
class Findings:
    """A model with its checks. `readings` describe the files, and `units` go by channel name."""

    model: Any
    readings: Sequence[Mapping[str, Any]]
    checks: Sequence[Check]
    units: Mapping[str, str]
    time_unit: str | None
    controllers: Sequence[Any] = ()  # the `PIDSettings` of a process model's loops

    def label(self, name: str) -> str:
        """Return a channel's name with its unit."""
        return with_unit(name, self.units.get(name, ""))

    def unit(self, name: str) -> str:
        """Return a channel's unit, which may stand in its name, or ""."""
        return self.units.get(name) or split_unit(name)[1]

    @property
    def time(self) -> str:
        """The unit of time in words."""
        return self.time_unit or ("units of dt" if self.model.dt else "samples")

    def headline(self) -> str:
        """Return the model's kind, order, period and stability."""
        model = self.model
        period = f"period {model.dt:g} {self.time_unit or ''}" if model.dt else "unknown period"
        stability = (
            "stable" if getattr(model, "stable", (abs(model.poles) < 1).all()) else "unstable"
        )
        if np.isfinite(getattr(model, "slope", np.nan)).any():
            stability = "integrating"
        return f"{model._title} of order {model.order}, {period.strip()}, {stability}"

    def fits(self) -> Table:
        """Return the simulation fits, with a row per output and a column per set of data."""
        columns = [("estimation data", self.model.fit)] if hasattr(self.model, "fit") else []
        others = [c for c in self.checks if c.use != "estimation" or not columns]
        columns += [(check.title, check.validation.fit) for check in others]
        rows = [
            [name, *(percent(fit[output]) for _, fit in columns)]
            for output, name in enumerate(self.model.output_names)
        ]
        return ["simulation fit", *(title for title, _ in columns)], rows

    def errors(self) -> Table:
        """Return the fit and the RMS error, with a row for each output in each set of data."""
        rows = []
        for check in self.checks:
            each = zip(self.model.output_names, check.validation.fit, check.rms_errors, strict=True)
            rows += [
                [f"{name}, {check.title}", percent(fit), f"{error:.3g} {self.unit(name)}".strip()]
                for name, fit, error in each
            ]
        return ["simulation of", "fit", "RMS error"], rows

    def gains(self) -> Table:
        """Return the static gains, with a row per output and a column per input."""
        sources = (f"from {self.label(name)}" for name in self.model.input_names)
        header = ["static gain ± std. error", *sources]
        rows = zip(map(self.label, self.model.output_names), gain_cells(self.model), strict=True)
        return header, [[name, *cells] for name, cells in rows]

    def key_figures(self) -> list[Table]:
        """Return the gains, time constants and dead times, or else the model's own parameters."""
        tables, model = list(self.model._parameter_tables()), self.model
        if tables:
            return tables
        rows, size = [], model.static_gain.size
        if size == 1:
            unit = " per ".join(self.unit(n) or n for n in model.output_names + model.input_names)
            rows.append(["static gain", gain_cells(model)[0][0], unit])
        elif size:
            tables.append(self.gains())
        rows += list(self._modes())[:_MOST_MODES]
        lags = getattr(model._estimate, "delay", ())
        for name, lag in zip(model.input_names, lags, strict=False):
            if lag:
                title = "dead time" + f" of {name}" * (len(lags) > 1) + ", in whole samples"
                rows.append([title, f"{lag * (model.dt or 1):.4g}", self.time])
        rows += self._onsets() if 0 < size <= _MOST_PAIRS else []
        return [*tables, (["", "value ± std. error", "unit"], rows)]

    def _onsets(self) -> Iterator[list[str]]:
        """Yield the dead time that each step response shows, whether states or a delay make it."""
        model = self.model
        time, values, stderr = model.step_response()
        for i, j in np.ndindex(model.static_gain.shape):
            gain = model.static_gain[i, j]
            if not model.static_gain_stderr[i, j] < abs(gain) * _DETERMINED:
                continue
            if (index := int(np.argmax(values[:, i, j] / gain >= ONSET))) > 1:
                rows = np.s_[index - 1 : index + 1]
                curve, step = values[rows, i, j] / gain, time[1]
                spread = stderr[rows, i, j].mean() / abs(gain) / np.diff(curve)[0]
                error = step * np.hypot(spread, _ROUNDED_DELAY)
                pair = f", {model.input_names[j]} → {model.output_names[i]}" * (values[0].size > 1)
                onset = _with_error(np.interp(ONSET, curve, time[rows]), error)
                yield [f"apparent dead time (5 % reached){pair}", onset, self.time]

    def _modes(self) -> Iterator[list[str]]:
        """Yield the slowest modes first. A pair's errors are upper bounds."""
        model, dt = self.model, self.model.dt or 1
        for pole, error in zip(model.poles, model.poles_stderr, strict=True):
            if pole.imag < 0 or not pole or (pole.real < 0 and not pole.imag):
                continue
            rate, spread = np.log(pole) / dt, error / abs(pole) / dt
            if pole.imag:
                unit = "Hz" if self.time == "s" else f"cycles per {self.time.removesuffix('s')}"
                frequency = abs(rate) / (2 * np.pi), spread / (2 * np.pi)
                yield ["natural frequency", _with_error(*frequency), unit]
                yield [
                    "its damping ratio",
                    _with_error(-rate.real / abs(rate), spread / abs(rate)),
                    "",
                ]
            elif rate.real:
                name = "time constant" if rate.real < 0 else "time to grow e-fold"
                yield [name, _with_error(1 / abs(rate), spread / abs(rate) ** 2), self.time]

    def poles(self) -> Table:
        """Return the poles as time constants, frequencies and dampings."""
        header, rows = pole_table(self.model)
        units = {"time constant": "s", "frequency": "Hz"} if self.time_unit == "s" else {}
        return [f"{name} ({units[name]})" if name in units else name for name in header], rows

    def dead_times(self) -> str:
        """Return the dead times in words, or "" if there are none."""
        pairs = zip(self.model.input_names, self.model.delay, strict=True)
        listed = ", ".join(f"{name} {samples}" for name, samples in pairs)
        return f"Dead time in samples: {listed}." if self.model.delay.any() else ""


def _with_error(value: float, error: float) -> str:
    return f"{value:.4g} ± {float(f'{error:.2g}'):g}"


def residual_tests(validation: Any) -> Table:
    """Return the outcome of the tests, with a row per output."""
    data = validation._data
    header = ["residual of", "white", *(f"independent of {name}" for name in data.input_names)]
    columns = data.output_names, validation.is_white, validation.is_independent
    return header, [
        [name, *("yes" if passed else "no" for passed in (white, *free))]
        for name, white, free in zip(*columns, strict=True)
    ]


def reading_lines(readings: Sequence[Mapping[str, Any]]) -> list[tuple[str, list[str]]]:
    """Return each file's name with the sentences that tell how it was read and used."""
    files: dict[str, list[str]] = {}
    for part in readings:
        first, last = part["window"]
        digits = 7 if abs(last) < 1e6 else 13
        gaps = part["incomplete_samples"]
        inputs = f"Inputs: {', '.join(part['inputs'])}. " if part["inputs"] else ""
        outputs = f"Outputs: {', '.join(part['outputs'])}." if part["outputs"] else ""
        columns = [f"{inputs}{outputs}".strip()] if inputs or outputs else []
        files.setdefault(part["file"], [*part["notes"], *columns]).append(
            f"{part['use'].capitalize()} data: {count(part['samples'], 'sample')}, "
            f"from {first:.{digits}g} to {last:.{digits}g}{' s' if part['time_unit'] else ''}"
            + (f"; {gaps:,} of them lack a value." if gaps else ".")
        )
    return list(files.items())
