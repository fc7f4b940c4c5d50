"""Pictures of the evidence for an order, and of the tests on residuals."""

from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.frontends.identification._evidence._result import OrderEvidence, Validation
from sysid_stls.plotting._axes import axes_grid, draw_singular_values, one_axes, plain


def plot_order(evidence: OrderEvidence, ax: Any) -> Any:
    """Draw the misfit on the estimation samples and on the held-back ones."""
    ax = one_axes(ax)
    curves = {"estimation": evidence.estimation_fit, "held back": evidence.held_back_fit}
    for label, fit in curves.items():
        if not np.isnan(fit).all():
            ax.semilogy(evidence.orders, np.clip(100 - fit, 1e-12, 1e3), "o-", label=label)
    ax.axvline(evidence.order, color="k", lw=0.8, ls=":", label="chosen")
    ax.set(xlabel="order", ylabel="misfit (100 % − fit)", xticks=evidence.orders)
    ax.yaxis.set_major_formatter("{x:g}")
    if ax.get_ylim()[1] < 10 * ax.get_ylim()[0]:
        ax.set_yscale("linear")
    ax.legend()
    return ax


def plot_singular_values(values: Array, order: int, ax: Any) -> Any:
    """Draw N4SID's singular values."""
    return draw_singular_values(ax, values, 1, order, "singular value")


def plot_correlations(validation: Validation, ax: Any) -> Array:
    """Draw each residual's correlation with itself and with each input."""
    data, lags = validation._data, validation.lags
    panels = axes_grid(ax, data.outputs, 1 + data.inputs)
    values = np.dstack([validation.autocorrelation, validation.cross_correlation])
    bands = np.dstack([validation.autocorrelation_band, validation.cross_correlation_band])
    for (output, column), panel in np.ndenumerate(panels):
        shown = lags > 0 if column == 0 else slice(None)
        value, band = values[shown, output, column], bands[shown, output, column]
        panel.fill_between(lags[shown], -band, band, alpha=0.2, lw=0, label="99 % band")
        panel.vlines(lags[shown], 0, value, lw=0.8)
        panel.plot(lags[shown], value, ".", ms=4)
        other = ("itself", *data.input_names)[column]
        panel.set_title(plain(f"{data.output_names[output]} with {other}"), fontsize="medium")
    for panel in panels[-1]:
        panel.set_xlabel("lag (samples)")
    for panel in panels[:, 0]:
        panel.set_ylabel("residual correlation")
    panels[0, 0].legend(fontsize="small")
    return panels
