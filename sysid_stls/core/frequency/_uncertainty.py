"""Standard errors of a fit to a frequency response.

With J the Jacobian after C and D are projected out, the other parameters are off by (JᵀJ)⁻¹ Jᵀ e
(Frisch and Waugh, 1933). Their covariance is the sandwich with the variances of e that `_noise`
finds, so it holds whether or not the weights are right.

A root p of s² + a s + b, with partner q, moves by -(p da + db) / (p - q).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.frequency._cost import FrequencyFit
from sysid_stls.core.frequency._moves import cost_without
from sysid_stls.core.frequency._noise import in_variances, is_white, noise_variances
from sysid_stls.core.frequency._search import BRIEF, polished
from sysid_stls.stats._covariance import Covariance
from sysid_stls.stats._levels import COLOURED_LEVEL, chi_square

_POOR_WEIGHTS = 30  # between the weighted variances; a flat profile scatters far less
_REWEIGHTINGS = 4
_TINY = 1e-100  # keeps the logarithm of a discrete pole at 0 finite


class PoleTable(NamedTuple):
    """Every pole in the user's units, by rising frequency, with the upper one of a pair first."""

    poles: Array
    poles_stderr: Array
    natural_frequencies: Array
    natural_frequencies_stderr: Array
    damping_ratios: Array
    damping_ratios_stderr: Array
    scaled: Array  # in the core's plane


def _refined_variances(fit: FrequencyFit) -> Array:
    """Return the noise's variances, from a reweighted fit where the weights are far off.

    Poor weights spread the errors of noisy frequencies to quiet ones, where they pass for noise.
    """
    data, variances = fit.data, noise_variances(fit)
    seen = variances[data.observed]
    if fit.is_exact or seen.max() < _POOR_WEIGHTS * seen.min():
        return variances
    refined, point = variances, fit.point
    for _ in range(_REWEIGHTINGS):
        roots = data.roots / np.sqrt(np.where(data.observed, refined, 1))
        better = polished(FrequencyFit(replace(data, roots=roots), point), BRIEF)
        refined, point = refined * noise_variances(better), better.point
        if is_white(better):
            return refined
    return variances  # the pattern is the model's own error


class FrequencyUncertainty:
    """The covariance of a fit's coordinates, and the standard errors that follow from it."""

    def __init__(self, fit: FrequencyFit) -> None:
        self.fit, self.variances = fit, _refined_variances(fit)
        unit = Covariance.classical(fit.linearise())
        self._deviations = np.sqrt(np.repeat(self.variances, 2, axis=2)).reshape(fit.residual.shape)
        spread = np.zeros((unit.root.shape[1],) * 2)
        for output, deviations in enumerate(self._deviations):
            scores = unit.root.T @ fit.projected(fit.weighted_slopes(output), output) * deviations
            spread += scores @ scores.T
        self.covariance = unit.sandwich(np.inf, spread=spread)
        if fit.data.equations <= fit.data.parameters(fit.point.order):  # nothing shows the noise
            self.covariance = Covariance(unit.root, np.eye(len(unit.root)), unit.weak)

    def delay_stderr(self) -> float:
        """Return the standard error of the dead time, or 0 if it was given."""
        last = np.eye(len(self.covariance.root))[-1:] * self.fit.delay_unit
        return float(self.covariance.stderr(last)[0]) if self.fit.data.delay_is_free else 0.0

    def static_gain(self) -> tuple[Array, Array]:
        """Return the response at the frequency 0 and its standard error, for each entry."""
        fit, zero = self.fit, np.zeros(1, complex)
        regressors = fit.regressors_at(zero)
        errors = []
        for output, deviations in enumerate(self._deviations):
            group = fit.group(output)
            # How the gain follows each equation at fixed poles, and the poles at refitted C and D.
            influence = regressors[..., 0].real.T @ fit.inverses[group] @ fit.bases[group]
            slopes = -influence @ fit.weighted_slopes(output).T
            direct = fit.slopes(output, zero, regressors)[..., 0].real.T
            slopes[:, : direct.shape[1]] += direct
            by_noise = np.linalg.norm(influence * deviations, axis=1)
            errors.append(np.hypot(by_noise, self.covariance.stderr(slopes)))
        return fit.rows @ regressors[..., 0].real, np.array(errors)

    def pole_table(self) -> PoleTable:
        """Return the poles. One that fits only noise has infinite standard errors."""
        data = self.fit.data
        scaled, slopes = self._pole_slopes()
        poles = s = scaled * data.unit
        slopes = by_s = slopes * data.unit
        if data.dt:
            poles, slopes = (1 + s) / (1 - s), 2 * slopes / (1 - s[:, None]) ** 2
            z = np.where(poles == 0, _TINY, poles)
            s, by_s = np.log(z) / data.dt, slopes / (z * data.dt)[:, None]
        size = np.maximum(np.abs(s), _TINY)
        turned = by_s * (s.conj() / size)[:, None]  # along the radius, and across it
        by_damping = turned.imag * (s.imag / size**2)[:, None]
        is_spare = self._is_spare(scaled) | self.covariance.is_undetermined(slopes)
        errors = [
            np.where(is_spare, np.inf, self.covariance.stderr(each))
            for each in (slopes, turned.real / (2 * np.pi), by_damping)
        ]
        columns = poles, errors[0], size / (2 * np.pi), errors[1], -s.real / size, errors[2], scaled
        rising = np.lexsort((-s.imag, size))
        return PoleTable(*(column[rising] for column in columns))

    def _pole_slopes(self) -> tuple[Array, Array]:
        """Return all poles in the core's plane, and their slopes as poles × coordinates."""
        point, coordinates = self.fit.point, len(self.covariance.root)
        da, db, dc = point.split(np.eye(point.order, coordinates) * self.fit.units[:, None])
        p, q = point.roots()
        moves = [-(x[:, None] * da + db) / (x - y)[:, None] for x, y in ((p, q), (q, p))]
        return np.r_[p, q, -point.c], np.vstack([*moves, -dc])

    def _is_spare(self, poles: Array) -> Array:
        """Mark the poles whose loss would cost no more than noise explains."""
        data = self.fit.data
        split = FrequencyFit.of(data, self.fit.modes, merging=False)
        modes, sections = split.modes, len(split.point.a)
        # A pattern in the residual is the model's own error, and no reason to doubt a pole.
        variances = noise_variances(self.fit, long_run=False)
        variances = np.minimum(variances, variances[data.observed].mean())
        marks = []
        for index, states in enumerate(modes.sizes):
            columns = [index + sections, index][:states]
            rise = cost_without(split, columns)
            change = np.tensordot(split.rows[:, columns], split.regressors[columns], 1) * data.roots
            by_chance = chi_square(data.parameters(states) - data.parameters(0), COLOURED_LEVEL)
            marks.append(in_variances(rise, change, variances) < by_chance)
        upper = poles.real + 1j * np.abs(poles.imag)
        return np.array(marks)[np.abs(upper[:, None] - modes.poles).argmin(axis=1)]
