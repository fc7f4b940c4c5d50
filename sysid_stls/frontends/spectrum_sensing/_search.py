"""Finding the sources: WSS-TLS on the grid, then adding them one by one with their bands.

In band powers, (37) in section VI-A of Zhu, Leus and Giannakis (2011) reads Y = (gains + E) X,
where each gain's error is shared by all bands. That is the core's unstructured matrix with a weight
for each entry, so its correction step applies.

The rest is stepwise regression: a source enters where it most lowers the residual, if an F-test
finds it significant, and a band leaves if its power is within a few standard errors of 0.
"""

from dataclasses import dataclass

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.kernel._structured_matrix import LaggedSignal, StructuredMatrix
from sysid_stls.frontends.spectrum_sensing._bands import BandPowers
from sysid_stls.frontends.spectrum_sensing._exact import ExactLaw, LawEvaluation
from sysid_stls.frontends.spectrum_sensing._scene import Scene
from sysid_stls.optimize._multistart import multistart
from sysid_stls.sparse._descent import SparseSolution, descend
from sysid_stls.sparse._noise import StructuredNoise
from sysid_stls.sparse._penalty import Penalty
from sysid_stls.sparse._tuning import noise_lam
from sysid_stls.stats._source_count import SourceTest

_NEIGHBOURS = 1.5  # pitches
_SIGNIFICANT = 3.5
_PATIENCE = 2
_ROUNDS = ((100, 5), (2, 30))
_LEAST_NOISE = 1e-12  # of the data's power: less is rounding


@dataclass(frozen=True)
class GridPowers:
    """The powers, grid points × bands, and the sources that they show, strongest first."""

    powers: Array
    positions: Array
    descent: SparseSolution


def estimate_on_grid(
    scene: Scene, values: Array, variances: Array, tol: float, max_iter: int
) -> GridPowers:
    """Solve for powers of at least 0, at the λ of the noise level."""
    gains = scene.gains(scene.grid)
    unit = gains.max()
    signals = (
        LaggedSignal(gains / unit, scene.gain_variances() / unit**2),
        LaggedSignal(values, variances),
    )
    noise = StructuredNoise([StructuredMatrix(signals)], values.shape[1])
    # A grid point near a receiver has a long column, and would otherwise be cheap to use.
    model = noise.correct(noise.zero()).quadratic(frozen=True)
    penalty = Penalty(np.arange(len(model.norms)), model.norms, nonnegative=True)
    lam = min(noise_lam(model, penalty, 1.0), penalty.largest_lam(model.pull) / 2)
    descent = descend(noise, penalty.at(lam), tol=tol, max_iter=max_iter)
    powers = descent.point.reshape(len(scene.grid), -1)
    strengths = np.linalg.norm((descent.point[:, 0] * model.norms).reshape(powers.shape), axis=1)
    corrected = noise.correct(descent.point).A_hat
    positions = []
    while strengths.any():
        peak = scene.grid[strengths.argmax()]
        members = np.linalg.norm(scene.grid - peak, axis=1) <= _NEIGHBOURS * scene.pitch
        members &= strengths > 0
        bands = powers[members].sum(axis=0)
        received = corrected[:, members] @ powers[members].sum(axis=1)
        weights = 1 / np.sqrt(variances[:, bands.argmax()])
        positions.append(_best_match(scene, scene.around(peak), received, weights))
        strengths[members] = 0
    return GridPowers(powers / unit, np.reshape(positions, (-1, scene.grid.shape[1])), descent)


def _best_match(scene: Scene, candidates: Array, received: Array, weights: Array) -> Array:
    """Return the candidate whose gains correlate best with the corrected ones (test case 3)."""
    gains = weights[:, None] * scene.gains(candidates)
    gains /= gains.max() or 1
    lengths = np.linalg.norm(gains, axis=0)
    return candidates[np.argmax((weights * received) @ gains / np.where(lengths > 0, lengths, 1))]


class TransmitterSearch:
    """Fits with more and more sources, at one level of fading."""

    def __init__(self, scene: Scene, bands: BandPowers, fading: float, hints: Array) -> None:
        self.scene, self.hints = scene, hints
        self.whitening = np.linalg.inv(np.linalg.cholesky(bands.with_fading(fading)))
        self.target = np.einsum("rab,rb->ra", self.whitening, bands.values).ravel()
        least = _LEAST_NOISE * float(np.mean(self.target**2))
        # A few receivers leave too little residual for an F-test without the stated noise.
        self.test = SourceTest(len(scene.grid) ** 0.5, [(0, 0), (1, 20)], least, are_guesses=True)
        self.fits: list[LawEvaluation] = []

    def count(self) -> int:
        """Return the number of sources that the fits support; an occupied band proves one."""
        return 1 + self.test.count(self.fits)

    def grow(self, sources: int | None) -> LawEvaluation:
        """Return the fit with this many sources, or with as many as are significant."""
        most = len(self.target) // (self.scene.grid.shape[1] + 1)
        while len(self.fits) < most and self._wants_more(sources):
            fit = self._pruned(self._open_fit(self._starts()))
            is_spare = len(self.fits) >= (sources or 1)
            self.fits.append(fit)
            self._improve_smaller()
            if is_spare and not _is_determined(fit):
                self.fits.pop()
                break
        return self.fits[(sources or self.count()) - 1]

    def _wants_more(self, sources: int | None) -> bool:
        if len(self.fits) < (sources or 1):
            return True
        if sources:  # a spare source can lead a poor fit out of a local minimum
            return len(self.fits) == sources and self.fits[-1].variance > 2
        is_exact = self.fits[-1].cost <= self.test.least_variance
        return not is_exact and len(self.fits) - self.count() < _PATIENCE

    def objective(self, allowed: Array) -> ExactLaw:
        return ExactLaw(self.scene, self.whitening, self.target, allowed)

    def all_bands(self, sources: int) -> Array:
        return np.ones((sources, self.whitening.shape[1]), bool)

    def converge(self, allowed: Array, starts: list[Array], rounds: tuple) -> LawEvaluation:
        """Return the best fit from these starts with these bands allowed, to a coarse tolerance."""
        objective = self.objective(allowed)
        return objective.evaluate(multistart(objective, starts, rounds, tol=1e-3)[0].point)

    def _open_fit(self, starts: list[Array]) -> LawEvaluation:
        return self.converge(self.all_bands(len(starts[0])), starts, _ROUNDS)

    def _starts(self) -> list[Array]:
        """Return the grid's own sources, and the last fit with one source added or split."""
        scene, size = self.scene, len(self.fits) + 1
        held, residual = np.zeros((0, scene.grid.shape[1])), self.target
        if self.fits:
            held, residual = self.fits[-1].point, -self.fits[-1].residual
        starts = [self.hints[:size]] if len(self.hints) >= size else []
        added = [*self._best_places(residual, held, 4), *self.hints[: size + 1]]
        starts += [np.vstack([held, place]) for place in added]
        for index, place in enumerate(held):
            for step in scene.pitch * np.eye(len(place)):
                starts.append(np.vstack([np.delete(held, index, 0), place - step, place + step]))
        return [start.clip(*scene.limits) for start in starts]

    def _best_places(self, residual: Array, held: Array, count: int) -> list[Array]:
        """Return grid points, well apart, where a source would explain most of the residual."""
        scene = self.scene
        gains = scene.gains(np.vstack([held, scene.grid]))
        weights = np.linalg.norm(self.whitening, axis=1)
        pulls = np.einsum("rab,ra->br", self.whitening, residual.reshape(weights.shape))
        scores = np.zeros(len(scene.grid))
        for weight, pull in zip(weights.T, pulls, strict=True):
            columns = weight[:, None] * gains
            columns /= np.maximum(columns.max(axis=0), np.finfo(float).tiny)
            basis, columns = np.linalg.qr(columns[:, : len(held)])[0], columns[:, len(held) :]
            lengths = ((columns - basis @ (basis.T @ columns)) ** 2).sum(axis=0)
            scores += np.maximum(pull / weight @ columns, 0) ** 2 / (lengths + 1e-9)
        places: list[Array] = []
        while len(places) < count and scores.max() >= 0:
            places.append(scene.grid[scores.argmax()])
            scores[np.linalg.norm(scene.grid - places[-1], axis=1) < 2.1 * scene.pitch] = -1
        return places

    def _improve_smaller(self) -> None:
        """Try the last fit less each source: a wrong early source shows only beside the rest."""
        for size in range(len(self.fits) - 1, 0, -1):
            point, held = self.fits[size].point, self.fits[size - 1]
            fit = self._open_fit([np.delete(point, index, 0) for index in range(len(point))])
            if fit.cost > held.cost - _SIGNIFICANT**2 * fit.variance:
                break
            self.fits[size - 1] = min(held, self._pruned(fit), key=lambda entry: entry.cost)

    def _pruned(self, fit: LawEvaluation) -> LawEvaluation:
        """Take from each source the bands that it does not need, the weakest first."""
        while True:
            # Data that are better than stated should keep their weak bands.
            variance = fit.cost / fit.freedom if fit.freedom >= 4 else fit.variance
            threshold = _SIGNIFICANT * np.sqrt(max(variance, self.test.least_variance))
            alone = _scores(fit, positions_known=True)
            weak = (alone < threshold) & (alone == alone.min(axis=0))
            if not weak.any():
                # A band may also be needed only because the positions depend on it.
                alone[_scores(fit, positions_known=False) >= threshold] = np.inf
                weak = np.isfinite(alone) & (alone == alone.min())
            if not weak.any():
                return fit
            trial = self.converge(fit.bands & ~weak, [fit.point], ((1, 30),))
            if trial.cost > fit.cost + weak.sum() * threshold**2:
                return fit
            if (trial.powers > 0).sum() >= (fit.powers > 0).sum():
                return fit
            fit = trial


def _scores(fit: LawEvaluation, *, positions_known: bool) -> Array:
    """Return each power over its standard error; infinite if it is 0 or its source's largest."""
    powers = fit.powers
    errors = fit.deviations(positions_known=positions_known)[1]
    scores = np.divide(powers, errors, out=np.full(powers.shape, np.inf), where=errors > 0)
    scores[np.arange(len(powers)), powers.argmax(axis=1)] = np.inf
    return scores


def _is_determined(fit: LawEvaluation) -> bool:
    return fit.freedom > 0 and bool(np.isfinite(fit.deviations()[0]).all())


def estimate_fading(search: TransmitterSearch, bands: BandPowers, fit: LawEvaluation) -> float:
    """Return the relative error of the band powers that accounts for the residual."""
    errors = search.scene.gains(fit.point) @ fit.powers - bands.values
    tried = np.r_[0, np.geomspace(1e-3, 1, 61)]
    for fading in tried:
        weighted = np.linalg.solve(bands.with_fading(fading), errors[:, :, None])[:, :, 0]
        if (errors * weighted).sum() <= fit.freedom:
            break
    return float(fading)


def at_positions(search: TransmitterSearch, positions: Array) -> LawEvaluation:
    """Return the fit of the powers alone, in the bands where they are significant."""
    fit = search.objective(search.all_bands(len(positions))).evaluate(positions)
    scores = _scores(fit, positions_known=True)
    allowed = scores >= _SIGNIFICANT * np.sqrt(fit.variance)
    return search.objective(allowed).evaluate(positions)
