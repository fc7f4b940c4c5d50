"""The table from which an order was chosen."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._frozen import FrozenResult
from sysid_stls._tables import percent, text_table
from sysid_stls.io._model_file import saved_as
from sysid_stls.plotting._axes import one_axes


@saved_as("order evidence")
@dataclass(frozen=True, eq=False, repr=False)
class OrderEvidence(FrozenResult):
    """Why `identify` chose an order. Each array has one entry for each order tried.

    Attributes
    ----------
    orders : ndarray of int
    estimation_fit, held_back_fit : ndarray
        Fit of the corrected outputs in percent, all outputs together. With exact inputs that is
        the simulation fit. The second is NaN if no samples could be held back.
    bic : ndarray
        The Bayesian information criterion, less its lowest value.
    is_white : ndarray of bool
        Whether the residuals pass as white noise.
    order : int
        The choice.
    rule : str
        Its reason, in words.
    """

    orders: Array
    estimation_fit: Array
    held_back_fit: Array
    bic: Array
    is_white: Array
    order: int
    rule: str

    def plot(self, ax: Any = None) -> Any:
        """Plot the misfit against the order, on `ax` or on a new figure, and return the axes."""
        ax = one_axes(ax)
        curves = {"estimation": self.estimation_fit, "held back": self.held_back_fit}
        for label, fit in curves.items():
            if not np.isnan(fit).all():
                ax.semilogy(self.orders, np.clip(100 - fit, 1e-12, 1e3), "o-", label=label)
        ax.axvline(self.order, color="k", lw=0.8, ls=":", label="chosen")
        ax.set(xlabel="order", ylabel="misfit (100 % − fit)", xticks=self.orders)
        ax.yaxis.set_major_formatter("{x:g}")
        if ax.get_ylim()[1] < 10 * ax.get_ylim()[0]:
            ax.set_yscale("linear")
        ax.legend()
        return ax

    def __str__(self) -> str:
        columns = self.orders, self.estimation_fit, self.held_back_fit, self.bic, self.is_white
        rows = [
            (f"{n}{' <' * int(n == self.order)}", percent(fit), percent(held), f"{bic:.0f}",
             "white" if white else "coloured")
            for n, fit, held, bic, white in zip(*columns, strict=True)
        ]  # fmt: skip
        header = "order", "corrected fit", "held-back fit", "BIC", "residuals"
        return f"{text_table(header, rows)}\nOrder {self.order} was chosen: {self.rule}."
