"""Spectrum sensing: sparse TLS on a grid, then a fit of the exact path-loss law."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from sysid_stls._checks import Array, as_flag, as_integer, as_positive
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import ConvergenceWarning, DataWarning, IdentifiabilityWarning, warn
from sysid_stls.core._result import outcome
from sysid_stls.frontends.spectrum_sensing import _arguments
from sysid_stls.frontends.spectrum_sensing._bands import (
    BandPowers,
    band_powers,
    estimate_deviations,
    estimate_floor,
)
from sysid_stls.frontends.spectrum_sensing._exact import LawEvaluation
from sysid_stls.frontends.spectrum_sensing._result import SensingResult
from sysid_stls.frontends.spectrum_sensing._scene import PathLoss, Scene
from sysid_stls.frontends.spectrum_sensing._search import (
    TransmitterSearch,
    at_positions,
    estimate_fading,
    estimate_on_grid,
)
from sysid_stls.optimize._levenberg_marquardt import Solution, levenberg_marquardt

_ASSUMED_FADING = 0.05
_MOST_FADING = 0.6
_FREEDOM_FOR_FADING = 6
_MISFIT = 9  # times the stated variance


@entry_point
def sense_spectrum(
    receivers: ArrayLike,
    psd: ArrayLike,
    grid: ArrayLike,
    bases: ArrayLike,
    path_loss: PathLoss,
    *,
    sources: int | None = None,
    noise_floor: ArrayLike | None = None,
    noise_level: ArrayLike | None = None,
    fading: float | None = None,
    refine: bool = True,
    tol: float = 1e-7,
    max_iter: int = 500,
) -> SensingResult:
    """Locate transmitters, and find their bands and powers, from the spectra at some receivers.

    Each receiver's PSD is its noise floor plus, for each source, the gain at its distance times
    ``bases @ powers``, as in Zhu, Leus and Giannakis (2011).

    Parameters
    ----------
    receivers : array_like, shape (receivers, dimensions)
        Positions with 1, 2 or 3 coordinates, in any one unit of length.
    psd : array_like, shape (frequencies, receivers)
        Estimates of the power spectral density, in linear units.
    grid : array_like, shape (grid points, dimensions)
        Candidate positions, about evenly spaced. Sources lie between them, or up to one pitch
        outside their bounding box.
    bases : array_like, shape (frequencies, bases)
        The shape of each band, such as 1 inside it and 0 outside.
    path_loss : float or callable
        The exponent α of the power gain ``distance**-α``, or a function from an array of
        distances to gains.
    sources : int, optional
        By default, as many as are significant, which may be none.
    noise_floor : float or array_like of shape (receivers,), optional
        The PSD with no source. By default it comes from the frequencies that look vacant.
    noise_level : float or array_like, shape (receivers,) or that of psd, optional
        The standard deviation of a sample. By default it comes from the scatter about the bases.
    fading : float, optional
        The relative error in a receiver's band power that averaging has left, from fading and
        shadowing. By default it is estimated where there are enough receivers, and else 0.05.
    refine : bool, default True
        Finish on the exact law. With False, a position is the paper's: the point of a finer grid
        whose gains correlate best with those that WSS-TLS corrected.
    tol : float, default 1e-7
        Of the last stage, as a cosine between the residual and the directions that can lower it.
    max_iter : int, default 500

    Returns
    -------
    SensingResult

    Warns
    -----
    DataWarning, IdentifiabilityWarning, ConvergenceWarning
        If a source is not significant, not located or at the region's edge, or the fit is far
        worse than the noise allows.

    Examples
    --------
    >>> import numpy as np
    >>> import sysid_stls as st
    >>> receivers = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
    >>> grid = [(x, y) for x in (0.1, 0.3, 0.5, 0.7, 0.9) for y in (0.1, 0.3, 0.5, 0.7, 0.9)]
    >>> bases = np.repeat(np.eye(4), 8, axis=0)
    >>> gains = np.linalg.norm(receivers - [0.43, 0.61], axis=1) ** -2.0
    >>> psd = 0.1 + 3 * np.outer(bases[:, 2], gains)
    >>> result = st.sense_spectrum(receivers, psd, grid, bases, 2)
    >>> result.positions.round(3), result.bands, result.powers.round(3)
    (array([[0.43, 0.61]]), (array([2]),), array([[0., 0., 3., 0.]]))
    """
    scene = _arguments.read_scene(receivers, grid, path_loss)
    samples, shapes = _arguments.read_spectra(psd, bases, len(scene.receivers))
    sources = _arguments.read_sources(sources, scene, shapes.shape[1])
    fading = None if fading is None else as_positive("fading", fading, allow_zero=True)
    refine, max_iter = as_flag("refine", refine), as_integer("max_iter", max_iter)
    tol = as_positive("tol", tol, allow_zero=True)

    scale, heights = float(np.abs(samples).max()) or 1.0, np.abs(shapes).max(axis=0)
    samples, shapes = samples / scale, shapes / heights
    if noise_floor is None:
        floor = estimate_floor(samples)
    else:
        floor = _arguments.read_per_receiver("noise_floor", noise_floor, samples.shape[1:]) / scale
    if noise_level is None:
        deviations = estimate_deviations(samples, floor, shapes)
    else:
        deviations = _arguments.read_per_receiver("noise_level", noise_level, samples.shape) / scale
    floor_share = 2 / len(samples) if noise_floor is None else 0
    bands = band_powers(samples - floor, deviations, shapes, floor_share)

    result = _no_sources(scene, len(heights), fading)
    if len(bands.occupied):
        _arguments.read_sources(sources, scene, len(bands.occupied))
        # Map coordinates can be millions of pitches from their origin, which would cost digits.
        origin = scene.grid.mean(axis=0)
        centred = replace(scene, receivers=scene.receivers - origin, grid=scene.grid - origin)
        result = _locate(result, centred, bands, sources, fading, refine, tol, max_iter)
        result = replace(result, positions=result.positions + origin)
    elif sources or noise_floor is None:
        warn(
            "No band stands out from the noise floor, so no source is reported. If one could fill "
            "all the bands alike, pass noise_floor.",
            DataWarning,
        )
    units = scale / heights
    order = np.argsort(-(result.powers @ shapes.sum(axis=0)), kind="stable")
    return replace(
        result,
        positions=result.positions[order],
        positions_stderr=result.positions_stderr[order],
        powers=result.powers[order] * units,
        powers_stderr=result.powers_stderr[order] * units,
        grid_powers=result.grid_powers * units,
        noise_floor=floor * scale,
    )


def _no_sources(scene: Scene, bases: int, fading: float | None) -> SensingResult:
    places, powers = np.zeros((0, scene.grid.shape[1])), np.zeros((0, bases))
    return SensingResult(
        positions=places,
        positions_stderr=places,
        powers=powers,
        powers_stderr=powers,
        receivers=scene.receivers,
        grid=scene.grid,
        grid_powers=np.zeros((len(scene.grid), bases)),
        noise_floor=np.zeros(len(scene.receivers)),
        fading=_ASSUMED_FADING if fading is None else fading,
        cost=0.0,
        converged=True,
        message="converged: no band is occupied",
        iterations=0,
        _law=scene.tabulated(),
    )


def _locate(
    empty: SensingResult, scene: Scene, bands: BandPowers, sources: int | None,
    given_fading: float | None, refine: bool, tol: float, max_iter: int,
) -> SensingResult:  # fmt: skip
    fading = empty.fading
    variances = bands.with_fading(max(fading, 0.01)).diagonal(axis1=1, axis2=2)
    limits = (1e-2, 10) if refine else (tol, max_iter)
    estimate = estimate_on_grid(scene, bands.values, variances, *limits)
    search = TransmitterSearch(scene, bands, fading, estimate.positions)
    fit = search.grow(sources)
    if given_fading is None and fit.freedom >= _FREEDOM_FOR_FADING:
        # The weights change with the fading, and with them which sources are significant.
        for _ in range(2):
            assumed, fading = fading, estimate_fading(search, bands, fit)
            search = TransmitterSearch(scene, bands, fading, fit.point)
            fit = search.grow(sources)
            if assumed / 1.5 <= fading <= assumed * 1.5:
                break
    wanted = len(fit.point)
    solution: Solution = estimate.descent
    if refine or not len(estimate.positions):
        objective = search.objective(fit.bands)
        solution, _ = levenberg_marquardt(objective, fit.point, tol=tol, max_iter=max_iter)
        fit = objective.evaluate(solution.point)
    else:
        fit = at_positions(search, estimate.positions[:wanted])
    place_errors, power_errors = (np.sqrt(fit.variance) * part for part in fit.deviations())
    place_errors[place_errors > np.ptp(scene.limits, axis=0)] = np.inf  # it could be anywhere
    spread = np.eye(empty.powers.shape[1])[bands.occupied]
    powers_stderr = np.zeros((len(power_errors), spread.shape[1]))
    powers_stderr[:, bands.occupied] = power_errors
    is_misfit = fit.cost > _MISFIT * (max(fit.freedom, 0) + 2)
    is_misfit |= given_fading is None and fading > _MOST_FADING
    _warn_if_doubtful(search, fit, solution, wanted, place_errors, is_misfit=refine and is_misfit)
    return replace(
        empty,
        positions=fit.point,
        positions_stderr=place_errors,
        powers=fit.powers @ spread,
        powers_stderr=powers_stderr,
        grid_powers=estimate.powers @ spread,
        fading=fading,
        **outcome(replace(solution, cost=fit.cost)),
    )


def _warn_if_doubtful(
    search: TransmitterSearch,
    fit: LawEvaluation,
    solution: Solution,
    wanted: int,
    place_errors: Array,
    *,
    is_misfit: bool,
) -> None:
    scene, positions = search.scene, fit.point
    if (supported := min(search.count(), len(positions))) < wanted:
        stage = "The data clearly support" if len(positions) == wanted else "WSS-TLS separates"
        warn(
            f"{stage} only {supported} of {wanted} sources. Ask for fewer, or add receivers.",
            IdentifiabilityWarning,
        )
    elif np.isinf(place_errors).any():
        warn(
            "The data do not determine the position of every source; see positions_stderr. Add "
            "receivers, or average for longer.",
            IdentifiabilityWarning,
        )
    elif not solution.converged:
        warn(f"sense_spectrum {solution.message}. Raise max_iter.", ConvergenceWarning)
    if ((positions <= scene.limits[0]) | (positions >= scene.limits[1])).any():
        warn(
            "A source is at the edge of the region around grid, and may lie beyond it. Widen grid, "
            "or check path_loss.",
            DataWarning,
        )
    if is_misfit:
        warn(
            "The sources explain the band powers far worse than the noise allows. There may be "
            "more than these receivers resolve; or check path_loss, or raise fading.",
            DataWarning,
        )
