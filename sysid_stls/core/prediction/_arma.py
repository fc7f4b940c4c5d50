"""Quick ARMA fits to what a plant leaves of the outputs, which start and rank the joint fits.

A long autoregression estimates the innovations, and a regression on them starts each candidate
(Hannan and Rissanen, Biometrika 69, 1982). Gauss-Newton steps then minimise the conditional sum of
squares (Box, Jenkins and Reinsel, Time Series Analysis, chapter 7).
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.prediction._noise import Arma, ArmaOrders
from sysid_stls.core.trajectory._scaling import interpolate

_MOST_NC, _MOST_ND = 4, 8  # four resonances; the search ends far sooner on most records
_PATIENCE = 2  # numbers of parameters in a row that bring no better candidate
_SAMPLES_PER_PARAMETER = 15
_LONG_AUTOREGRESSION, _STEPS = 20, 4
_MOST_SAMPLES = 50_000
_INVERTIBLE = 0.99  # the largest zero of a start
# Multiples of BIC's penalty. Gaps and the plant's own error blur these fits, so the joint fit
# decides among the candidates that a lighter or a heavier penalty would choose.
_PENALTIES = (1, 0.4, 3, 12)


class ArmaChoice(NamedTuple):
    """The orders that the caller stated. None leaves one to the data."""

    nc: int | None = None
    nd: int | None = None
    walks: bool | None = None


class _ArmaFit(NamedTuple):
    deviance: float
    c: Array
    d: Array
    walks: bool


def likely_disturbances(residuals: Sequence[Array], choice: ArmaChoice) -> list[Arma]:
    """Return the models with the lowest BIC, the likeliest first. NaN marks a gap."""
    outputs = [_Series([part[:, j] for part in residuals]) for j in range(residuals[0].shape[1])]
    fields, models = [series.candidates(choice) for series in outputs], {}
    for factor in _PENALTIES:
        best = [
            min(field, key=lambda candidate, series=series: series.bic(candidate, factor))  # type: ignore[misc]
            for series, field in zip(outputs, fields, strict=True)
        ]
        model = _as_model(best)
        models[model.orders] = model
    return list(models.values())


def fitted_disturbance(residuals: Sequence[Array], orders: ArmaOrders) -> Arma:
    """Return the model with these orders for every output."""
    channels = range(residuals[0].shape[1])
    return _as_model([_Series([part[:, j] for part in residuals]).fit(orders) for j in channels])


def _as_model(candidates: Sequence[_ArmaFit]) -> Arma:
    _, c, d, walks = zip(*candidates, strict=True)
    return Arma(c, d, walks)


class _Series:
    """One output's residuals, with the records end to end."""

    def __init__(self, parts: Sequence[Array]) -> None:
        levels, changes, usable = [], [], []
        lead = min(_MOST_ND + 1, max(map(len, parts)) // 8 + 1)
        for part in parts:
            values = part[: _MOST_SAMPLES // len(parts) + 2 * lead].copy()
            missing = np.isnan(values)
            interpolate(values[:, None], missing[:, None])
            levels.append(values - values.mean())
            changes.append(np.diff(values, prepend=values[0]))
            usable.append(~missing & (np.arange(len(values)) >= lead))
        self._signals = np.concatenate(levels), np.concatenate(changes)
        self._usable, self._innovations = np.concatenate(usable), {}  # type: ignore[var-annotated]
        self._count = max(int(self._usable.sum()), 2)

    def bic(self, candidate: _ArmaFit, factor: float = 1) -> float:
        """A walk saves the mean. Half of that is granted, so that a cancelled walk loses."""
        parameters = len(candidate.c) + len(candidate.d) - candidate.walks / 2
        return candidate.deviance + factor * float(np.log(self._count)) * parameters

    def candidates(self, choice: ArmaChoice) -> list[_ArmaFit]:
        """Fit ever more parameters, until that stops paying."""
        ranges = (range(_MOST_NC + 1), range(_MOST_ND + 1), (False, True))
        options = [r if given is None else [given] for r, given in zip(ranges, choice, strict=True)]
        allowed = [ArmaOrders(*orders) for orders in product(*options)]  # type: ignore[arg-type]
        field, best, idle = [], np.inf, 0  # type: ignore[var-annotated]
        for size in sorted({orders.nc + orders.nd for orders in allowed}):
            if idle == _PATIENCE or (field and size * _SAMPLES_PER_PARAMETER > self._count):
                break
            field += [self.fit(orders) for orders in allowed if orders.nc + orders.nd == size]
            lowest = min(map(self.bic, field))
            best, idle = lowest, 0 if lowest < best else idle + 1
        return field

    def fit(self, orders: ArmaOrders) -> _ArmaFit:
        from scipy.signal import lfilter  # slow to import

        nc, nd, walks = orders
        signal = self._signals[walks]
        lagged = _lags(signal, nd)
        noise = self._long_residual(walks) if nc else signal
        theta = self._solve(np.hstack([_lags(noise, nc), -lagged]), signal)
        best = _ArmaFit(np.inf, np.zeros(nc), np.zeros(nd), walks)
        for _ in range(_STEPS if nc else 1):
            c, d = _invertible(theta[:nc]), theta[nc:]
            divisor = np.concatenate([[1], c])
            errors = lfilter([1], divisor, (signal + lagged @ d) * self._usable)
            squares = errors**2 @ self._usable
            deviance = self._count * np.log(squares / self._count + 1e-300)
            has_settled = not deviance < best.deviance - 1
            if deviance < best.deviance:
                best = _ArmaFit(deviance, c, d, walks)
            if has_settled or not nc:
                break
            slopes = np.hstack([_lags(errors, nc), -lagged * self._usable[:, None]])
            theta = np.concatenate([c, d]) + self._solve(lfilter([1], divisor, slopes, 0), errors)
        return best

    def _long_residual(self, walks: bool) -> Array:
        if walks not in self._innovations:
            signal = self._signals[walks]
            past = _lags(signal, min(_LONG_AUTOREGRESSION, self._count // 8))
            self._innovations[walks] = (signal - past @ self._solve(past, signal)) * self._usable
        return self._innovations[walks]

    def _solve(self, columns: Array, target: Array) -> Array:
        weighted = columns.T * self._usable
        gram = weighted @ columns
        gram += (1e-12 * gram.trace() + 1e-300) * np.eye(len(gram))
        return np.linalg.solve(gram, weighted @ target)


def _lags(signal: Array, count: int) -> Array:
    columns = np.zeros((len(signal), count), order="F")
    for lag in range(1, min(count + 1, len(signal))):
        columns[lag:, lag - 1] = signal[:-lag]
    return columns


def _invertible(c: Array) -> Array:
    """Reflect the zeros into the unit circle, and keep them off it."""
    if np.abs(c).sum() < _INVERTIBLE:
        return c
    zeros = np.roots(np.concatenate([[1], c]))
    sizes = np.maximum(np.abs(zeros), 1e-300)
    return np.poly(zeros * np.minimum(np.minimum(sizes, 1 / sizes), _INVERTIBLE) / sizes)[1:].real
