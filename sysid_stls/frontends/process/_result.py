"""The result of `process_model`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import InputError, option
from sysid_stls._tables import Table, text_table
from sysid_stls.frontends.physical._model import PADE, ContinuousModel, spread_text
from sysid_stls.frontends.process._arguments import channel
from sysid_stls.frontends.process._evidence import FormEvidence
from sysid_stls.frontends.process._forms import LAGS, NAMES, ZERO, Form, Values
from sysid_stls.frontends.process._pid import PIDSettings, tuned
from sysid_stls.io._model_file import saved_as

_TITLES = {"tau1": "time constant", "tau2": "second lag", "tau3": "third lag", ZERO: "zero"}


@saved_as("process model")
@dataclass(frozen=True, eq=False, repr=False)
class ProcessModelResult(ContinuousModel):
    """A process model, K (Tz s + 1) exp(-θ s) / (s (τ₁ s + 1) (τ₂ s + 1) (τ₃ s + 1)).

    With one input and one output, each parameter is a number. Otherwise it is outputs × inputs,
    with NaN where a pair lacks the term. Each has a ``_stderr``, which is 0 if it was fixed.

    Attributes
    ----------
    fit : ndarray, shape (outputs,)
        The simulation fit on the estimation data, in percent.
    cost : float
    converged : bool
    message : str
    iterations : int
    warnings : tuple of str
        The warnings that were issued.
    disturbance : str
        How the fit explains what the inputs do not cause.
    choices : tuple of str
        What was assumed, or settled from the data, in words.
    form_evidence : FormEvidence or None
        Why this form, if it was chosen for you.
    """

    form_evidence: FormEvidence | None
    _forms: Array  # outputs × inputs × the fields of a `Form`
    _values: Array  # outputs × inputs × `NAMES`
    _stderr: Array

    _title = "Process model"
    _PADE_NOTE = f"In `system`, a dead time is a Padé approximation of order {PADE}."

    def _pick(self, table: Array, name: str) -> Any:
        values = table[..., NAMES.index(name)]
        return values.item() if values.size == 1 else values

    def _lags(self, table: Array) -> Array:
        lags = table[..., 1 : 1 + len(LAGS)].copy()
        is_pair = self._forms[..., 1] > 0
        lags[is_pair, 1] = lags[is_pair, 0]
        lags = lags[..., : self._forms[..., 0].max()]
        return lags[0, 0] if is_pair.size == 1 else lags

    @property
    def gain(self) -> Any:
        """K, in the output's unit per the input's. With an integrator it is also per unit time."""
        return self._pick(self._values, "gain")

    @property
    def gain_stderr(self) -> Any:
        """The standard error of `gain`."""
        return self._pick(self._stderr, "gain")

    @property
    def time_constants(self) -> Array:
        """The lags along the last axis, longest first, after 1/ωₙ twice for a damped pair."""
        return self._lags(self._values)

    @property
    def time_constants_stderr(self) -> Array:
        """The standard errors of `time_constants`."""
        return self._lags(self._stderr)

    @property
    def dead_time(self) -> Any:
        """θ, in the unit of time. It need not be a whole number of samples."""
        return self._pick(self._values, "dead_time")

    @property
    def dead_time_stderr(self) -> Any:
        """The standard error of `dead_time`."""
        return self._pick(self._stderr, "dead_time")

    @property
    def damping(self) -> Any:
        """ζ of an underdamped pair τ² s² + 2 ζ τ s + 1, or NaN."""
        return self._pick(self._values, "damping")

    @property
    def damping_stderr(self) -> Any:
        """The standard error of `damping`."""
        return self._pick(self._stderr, "damping")

    @property
    def zero_time_constant(self) -> Any:
        """Tz, which is negative for an inverse response; NaN without a zero."""
        return self._pick(self._values, ZERO)

    @property
    def zero_time_constant_stderr(self) -> Any:
        """The standard error of `zero_time_constant`."""
        return self._pick(self._stderr, ZERO)

    @property
    def integrator(self) -> Any:
        """Whether the plant integrates."""
        flags = self._forms[..., 3] > 0
        return flags.item() if flags.size == 1 else flags

    @property
    def form(self) -> Any:
        """The terms in words, such as "two lags, zero"; for several pairs, nested tuples."""
        rows = range(self._data.outputs)
        forms = tuple(tuple(str(self._form(i, j)) for j in range(self._data.inputs)) for i in rows)
        return forms if self._forms[..., 0].size > 1 else forms[0][0]

    @property
    def static_gain_stderr(self) -> Array:
        """The standard error of `static_gain`."""
        return np.where(self._forms[..., 3], np.inf, self._stderr[..., 0])

    @entry_point
    def pid(
        self,
        closed_loop_time: float | None = None,
        *,
        kind: str = "PI",
        form: str = "ideal",
        dt: float | None = None,
        input: int | str | None = None,
        output: int | str | None = None,
    ) -> PIDSettings:
        """Return controller settings by Skogestad's SIMC rules, with the loop's margins.

        Parameters
        ----------
        closed_loop_time : float, optional
            The time constant τc that the loop should have; longer is slower and more robust. By
            default it is the effective dead time, or longer if that leaves too little margin.
        kind : {"PI", "PID"}, default "PI"
            The derivative cancels a second lag or an underdamped pair, and is 0 without either.
        form : {"ideal", "series"}, default "ideal"
            The form of your controller: Kc (1 + 1/(Ti s) + Td s), or Kc (1 + 1/(Ti s)) (1 + Td s).
        dt : float, optional
            The controller's sampling period, half of which adds to the dead time.
        input, output : int or str, optional
            The pair to tune, if there are several. The other loops are taken to be open.

        Returns
        -------
        PIDSettings

        Examples
        --------
        >>> import numpy as np, sysid_stls as st
        >>> t = np.arange(300.0)
        >>> model = st.process_model(t >= 10, 2 - 2 * np.exp(-(t - 15).clip(0) / 30), 1, dt=1)
        >>> settings = model.pid(10)
        >>> print(f"{settings.gain:.2f} {settings.integral_time:.1f}")
        1.00 30.0
        """
        pair = []
        for side, key, names in (
            ("output", output, self.output_names),
            ("input", input, self.input_names),
        ):
            if key is None and len(names) > 1:
                raise InputError(
                    f"The model has the {side}s {list(names)}; name one in {option(side)}."
                )
            pair.append(channel(side, key or 0, side, names))
        i, j = pair
        names = self.input_names[j], self.output_names[i]
        if (i, j) not in self._loops:
            raise InputError(
                f"The data do not determine how {names[0]} moves {names[1]}, so that loop cannot "
                "be tuned. See the model's warnings."
            )
        units = self._units[0], self._units[1 + j], self._units[1 + self._data.inputs + i]
        plant = self._form(i, j), self._named(i, j), self._fitted.step
        return tuned(*plant, closed_loop_time, kind, form, dt, names, units)

    def _form(self, output: int, source: int) -> Form:
        lags, *flags = self._forms[output, source].tolist()
        return Form(lags, *map(bool, flags))

    def _named(self, output: int, source: int) -> Values:
        values = dict(zip(NAMES, self._values[output, source].tolist(), strict=True))
        return {name: values[name] for name in self._form(output, source).names}

    def _formula(self, output: int, source: int) -> str:
        """Return a pair's transfer function on one line."""
        form, values = self._form(output, source), self._named(output, source)
        if form.is_absent:
            return "0"
        top = [f"{values['gain']:.4g}"]
        top += [f"({values[ZERO]:.4g} s + 1)"] if form.zero else []
        top += [f"exp(-{values['dead_time']:.4g} s)"] if values["dead_time"] else []
        bottom = ["s"] * form.integrator
        if form.underdamped:
            tau = values["tau1"]
            bottom.append(f"({tau**2:.4g} s² + {2 * values['damping'] * tau:.4g} s + 1)")
        bottom += [f"({values[name]:.4g} s + 1)" for name in form.lag_names]
        below = " ".join(bottom)
        return f"{' '.join(top)} / {below if len(bottom) == 1 else f'({below})'}"

    def _table(self, output: int, source: int) -> tuple[list[str], list[list[str]]]:
        """Return a pair's parameters with their errors and units."""
        form, data, time = self._form(output, source), self._data, self._units[0]
        top = self._units[1 + data.inputs + output] or data.output_names[output]
        gain = f"{top} per {self._units[1 + source] or data.input_names[source]}"
        units = {"gain": gain + f" per {time or 'unit time'}" * form.integrator, "damping": ""}
        rows = []
        for name, value in self._named(output, source).items():
            error = self._stderr[output, source, NAMES.index(name)]
            title = _TITLES.get(name, name.replace("_", " "))
            spread = spread_text(error)
            rows.append([title, f"{value:.5g}", spread, units.get(name, time or "unit of time")])
        return ["parameter", "value", "std. error", "unit"], rows

    def _parameter_tables(self) -> list[Table]:
        tables = []
        for pair in np.ndindex(self._forms.shape[:2]):
            if not self._form(*pair).is_absent:
                header, rows = self._table(*pair)
                tables.append(([self._pair_title(*pair), *header[1:]], rows))
        return tables

    @property
    def _loops(self) -> list[tuple[int, int]]:
        """The output and the input of each pair that can be tuned."""
        is_known = (self._values[..., 0] != 0) & np.isfinite(self._stderr[..., 0])
        return [(int(output), int(source)) for output, source in np.argwhere(is_known)]

    def _controllers(self) -> list[PIDSettings]:
        return [self.pid(input=source, output=output) for output, source in self._loops]

    def _pair_title(self, output: int, source: int) -> str:
        names = f"{self.input_names[source]} → {self.output_names[output]}"
        return f"{names}: {self._form(output, source)}"

    def __str__(self) -> str:
        lines = []
        for pair in np.ndindex(self._forms.shape[:2]):
            lines.append(f"Process model {self._pair_title(*pair)}")
            if not self._form(*pair).is_absent:
                table = text_table(*self._table(*pair), left=(0, 3))
                lines += [f"G(s) = {self._formula(*pair)}", "", table]
            lines.append("")
        notes = [self._PADE_NOTE] * bool(self._fitted.longest_dead_time)
        return "\n".join(lines + self._closing(*notes))
