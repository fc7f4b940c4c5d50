"""The result of `grey_box`."""

from dataclasses import dataclass

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import count
from sysid_stls._tables import Table, text_table
from sysid_stls.frontends.physical._model import ContinuousModel, spread_text
from sysid_stls.io._model_file import saved_as


@saved_as("grey box")
@dataclass(frozen=True, eq=False, repr=False)
class GreyBoxResult(ContinuousModel):
    """The parameters of a grey box, and its model. It holds numbers alone, and not the function.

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
    covariance : ndarray, shape (parameters, parameters)
        In the order of `parameters`. It is 0 for a fixed parameter. One that the data do not
        determine has an infinite variance, and NaN covariances.
    at_bounds : tuple of str
        The parameters that ended on a bound.
    """

    covariance: Array
    at_bounds: tuple[str, ...]
    _names: tuple[str, ...]
    _values: Array

    _title = "Grey box"

    @property
    def parameters(self) -> dict[str, float]:
        """Every parameter by name, so that ``build(**parameters)`` gives the model."""
        return dict(zip(self._names, self._values.tolist(), strict=True))

    @property
    def parameters_stderr(self) -> dict[str, float]:
        """Their standard errors: 0 if fixed, and infinite if the data do not determine one."""
        return dict(zip(self._names, np.sqrt(self.covariance.diagonal()).tolist(), strict=True))

    def _headline(self) -> str:
        names = " → ".join(", ".join(side) for side in (self.input_names, self.output_names))
        hold = "linear" if self._fitted.is_linear else "zero-order"
        return f"Grey box {names}: {count(self.order, 'state')}, {hold} hold"

    def _table(self) -> tuple[list[str], list[list[str]]]:
        rows = [
            [name, f"{self.parameters[name]:.5g}", spread_text(error)]
            for name, error in self.parameters_stderr.items()
        ]
        for row in rows:
            row[2] += ", on a bound" * (row[0] in self.at_bounds)
        return ["parameter", "value", "std. error"], rows

    def _parameter_tables(self) -> list[Table]:
        return [self._table()]

    def __str__(self) -> str:
        return "\n".join([self._headline(), "", text_table(*self._table()), "", *self._closing()])
