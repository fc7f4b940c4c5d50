"""The result of noisy realisation."""

from dataclasses import dataclass

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.frontends.model._plain import ModelResult
from sysid_stls.frontends.realization._plots import plot_markov
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.plotting._axes import Axes, draw_singular_values


@dataclass(frozen=True, eq=False, repr=False)
class RealizationResult(ModelResult):
    """A model fitted by `realize`.

    Attributes
    ----------
    system : control.StateSpace
        The discrete model.
    order : int
        Its number of states.
    markov, markov_hat : ndarray
        The response as given, and the model's in the same shape, with no entry missing.
    singular_values : ndarray
        The leading ones of the weighted data's block-Hankel matrix, with gaps interpolated.
    stable : bool
        Whether every pole is inside the unit circle.
    cost : float
        The weighted sum of squares of ``markov - markov_hat``.
    noise_factor : float
        The noise that `cost` implies: a channel's standard deviation is this over its weights.
    converged, message, iterations
        How the optimiser ended, from the best start.
    """

    markov: Array
    markov_hat: Array
    singular_values: Array
    stable: bool
    cost: float
    noise_factor: float
    converged: bool
    message: str
    iterations: int
    _model: StateSpace

    _title = "Realised model"
    _reported_plots = (
        ("plot", "The impulse response and its fit."),
        ("plot_singular_values", "The Hankel singular values."),
    )

    def plot(
        self, ax: "Axes | None" = None, *, input: int | None = None, output: int | None = None
    ) -> "Axes":
        """Draw the measured and the fitted response; return the axes.

        `input` and `output` count from 0, and narrow the choice of channels. Of more than ten, the
        strongest ten are drawn.
        """
        return plot_markov(ax, self._model, np.array([self.markov, self.markov_hat]), input, output)

    def plot_singular_values(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the singular values of the data, and where they were cut; return the axes."""
        values = self.singular_values[: 2 * self.order + 10]
        return draw_singular_values(ax, values, 1, self.order, "singular value of the data")

    def __str__(self) -> str:
        missing = int(np.isnan(self.markov).sum())
        lines = [
            f"Realisation of order {self.order}, {self._model.layout}, "
            f"{'stable' if self.stable else 'not stable'}",
            f"{len(self.markov)} samples, {missing} entries missing; cost {self.cost:.6g}, "
            f"noise factor {self.noise_factor:.4g}",
        ]
        return "\n".join(lines + [self.message] * (not self.converged))
