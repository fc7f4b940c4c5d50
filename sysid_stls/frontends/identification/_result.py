"""The results of `identify` and `n4sid`."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from sysid_stls._checks import Array
from sysid_stls._tables import text_table
from sysid_stls.core.trajectory._problem import Assumptions
from sysid_stls.frontends.identification._order_evidence import OrderEvidence
from sysid_stls.frontends.model._artefacts import Artefacts
from sysid_stls.frontends.model._estimate import StateSpaceEstimate
from sysid_stls.frontends.model._noise import NoiseModel
from sysid_stls.frontends.model._state_space import StateSpaceModel
from sysid_stls.io._model_file import saved_as
from sysid_stls.lti._experiments import Experiments
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.plotting._axes import draw_singular_values
from sysid_stls.report._tables import output_table, pole_table


@saved_as("identification")
@dataclass(frozen=True, eq=False, repr=False)
class IdentificationResult(StateSpaceModel):
    """An identified model, in the units of the data.

    With v[t] = u[t - delay] - input_offset, the model is x[t+1] = A x[t] + B v[t] and
    y[t] = C x[t] + D v[t] + output_offset. Standard errors are computed on first use.

    Attributes
    ----------
    A, B, C, D : ndarray
        Without the dead time; `system` includes it.
    delay : ndarray of int, shape (inputs,)
        Dead times in samples.
    input_offset : ndarray, shape (inputs,)
    output_offset : ndarray, shape (outputs,)
        The equilibrium about which `system` acts.
    initial_states : tuple of ndarray
        The state of `system` at the start of each experiment.
    fit : ndarray, shape (outputs,)
        The fit of ``simulate(u)`` to the estimation data, in percent, without any `outliers`
        and `clipped` samples.
    cost : float
        The sum of the squared corrections, each over its channel's noise variance.
    converged : bool
    message : str
    iterations : int
    warnings : tuple of str
        The warnings that were issued.
    order_evidence : OrderEvidence or None
        Why this order, if it was chosen for you.
    disturbance : str
        How the fit explains what the inputs do not cause: "white" noise alone, or with a "drift";
        or by a "box-jenkins" or "innovations" model, whose `cost` is the sum of the squared
        prediction errors.
    choices : tuple of str
        What was assumed, or settled from the data, in words.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    delay: Array
    input_offset: Array
    output_offset: Array
    initial_states: tuple[Array, ...]
    fit: Array
    cost: float
    converged: bool
    message: str
    iterations: int
    warnings: tuple[str, ...]
    order_evidence: OrderEvidence | None
    _data: Experiments
    _assumptions: Assumptions
    _u_hat: tuple[Array, ...]
    _y_hat: tuple[Array, ...]
    disturbance: str = "white"
    choices: tuple[str, ...] = ()
    _artefacts: Artefacts = field(default_factory=Artefacts)
    _noise: NoiseModel | None = None

    @property
    def K(self) -> Array | None:
        """The Kalman gain of an innovations model, states × outputs; otherwise None.

        The observer is x[t+1] = A x + B v + K (y - output_offset - C x - D v).
        """
        return getattr(self._noise and self._noise.form, "K", None)

    @property
    def u_hat(self) -> Any:
        """The corrected inputs in the form of u, with gaps filled; None if there is no input."""
        data = self._data
        return data.as_given(self._u_hat, flat=data.flat[0]) if data.inputs else None

    @property
    def y_hat(self) -> Any:
        """The model's response to `u_hat`, in the form of y."""
        return self._data.as_given(self._y_hat, flat=self._data.flat[1])

    def __str__(self) -> str:
        period = "unknown period" if self.dt is None else f"period {self.dt:g}"
        lines = [
            f"State-space model of order {self.order}, {period}, "
            f"{'stable' if self.stable else 'unstable'}",
            f"cost {self.cost:.6g} after {self.iterations} iterations ({self.message})",
        ]
        lines += self.choices
        if self.delay.any():
            pairs = zip(self.input_names, self.delay, strict=True)
            lines.append("dead time in samples: " + ", ".join(f"{n} {d}" for n, d in pairs))
        lines += ["", text_table(*output_table(self, self.fit)), "", text_table(*pole_table(self))]
        return "\n".join(lines + [f"Warning: {message}" for message in self.warnings])

    @cached_property
    def _estimate(self) -> StateSpaceEstimate:
        offsets = {"input_offset": self.input_offset, "output_offset": self.output_offset}
        model = StateSpace(self.A, self.B, self.C, self.D, **offsets)  # type: ignore[arg-type]
        return StateSpaceEstimate(
            model,
            self.delay,
            self._data,
            self._assumptions,
            self._u_hat,
            self.initial_states,
            self._artefacts,
            self._noise,
        )


@saved_as("subspace")
@dataclass(frozen=True, eq=False, repr=False)
class SubspaceResult(StateSpaceModel):
    """An N4SID estimate. Its error bars include its distance from the likeliest model.

    Attributes
    ----------
    singular_values : ndarray
        Of the oblique projection of the scaled data. A gap after the n-th suggests order n.
    horizon : int
        The number of past samples, and of future ones, in the Hankel matrix.
    """

    singular_values: Array
    horizon: int
    _identified: IdentificationResult

    @property
    def fit(self) -> Array:
        """The simulation fit of each output on the estimation data, in percent."""
        return self._identified.fit

    def plot(self, ax: Any = None) -> Any:
        """Plot the singular values, on `ax` or on a new figure, and return the axes."""
        return draw_singular_values(ax, self.singular_values, 1, self.order, "singular value")

    @property
    def _data(self) -> Experiments:
        return self._identified._data

    @property
    def _estimate(self) -> StateSpaceEstimate:
        return self._identified._estimate

    def __str__(self) -> str:
        leading = ", ".join(f"{value:.3g}" for value in self.singular_values[: self.order + 3])
        fits = ", ".join(f"{value:.1f} %" for value in self.fit)
        return (
            f"N4SID model of order {self.order}, horizon {self.horizon}\n"
            f"simulation fit: {fits}\nleading singular values: {leading}"
        )
