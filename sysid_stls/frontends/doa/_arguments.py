"""Checking the arguments of `doa`."""

from typing import Any

import numpy as np

from sysid_stls._checks import Array, as_array, as_integer, as_noise_levels, as_positive
from sysid_stls._errors import DataWarning, InputError, option, warn, worded
from sysid_stls.frontends.doa._array import AntennaArray, LineArray, PlanarArray

_MOST_WAVELENGTHS = 5000
_MOST_LIKELY_ANTENNAS = 64
# Of the largest entry: what printing a covariance matrix with a few digits may have changed.
_ROUNDING = 1e-3


def read_snapshots(snapshots: Any, *, has_positions: bool, is_covariance: bool) -> Array:
    """Return snapshots × antennas, or the covariance matrix as it is."""
    data = as_array("snapshots", snapshots, allow_complex=True)
    if data.ndim not in (1, 2) or data.size == 0 or data.shape[-1] < 2:
        raise InputError(
            f"snapshots has shape {data.shape}; pass snapshots × antennas, or a 1-D array for one "
            "snapshot, with at least 2 antennas."
        )
    data = np.atleast_2d(data)
    if not data.any():
        raise InputError("snapshots is all zeros; pass the antennas' complex samples.")
    if not is_covariance and _is_hermitian(data) and np.ptp(data, axis=1).any():
        warn(
            "snapshots is a Hermitian matrix, so it looks like a covariance. Read as snapshots, "
            f"that turns the directions round. If it is the mean of x xᴴ over N snapshots x, pass "
            f"{worded('covariance_of=N', command_line='--covariance-of N')}.",
            DataWarning,
        )
    elif not data.imag.any() and np.ptp(data, axis=1).any():
        warn(
            "snapshots is real, so it cannot tell an angle from its negative, and each source "
            "appears twice. Pass complex (I/Q) samples; scipy.signal.hilbert makes them.",
            DataWarning,
        )
    count, antennas = data.shape
    if count > 1 and len(dead := np.flatnonzero(~data.any(axis=0))):
        warn(
            f"The antennas {dead.tolist()} are 0 in every snapshot, which makes false sources. If "
            "they are dead, drop their columns, and give the positions of the others.",
            DataWarning,
        )
    if not has_positions and count > 1 and antennas > max(count, _MOST_LIKELY_ANTENNAS):
        warn(
            f"snapshots is read as {count} snapshots of {antennas} antennas. If it is the other "
            f"way round, {_transpose()}; if not, give {option('positions')} to say so.",
            DataWarning,
        )
    return data.astype(complex)


def _is_hermitian(matrix: Array) -> bool:
    is_square = len(matrix) == matrix.shape[1]
    return is_square and np.abs(matrix - matrix.conj().T).max() <= _ROUNDING * np.abs(matrix).max()


def equivalent_snapshots(covariance: Array, count: int) -> Array:
    """Return rows with the same outer product as the `count` snapshots behind a covariance."""
    if not _is_hermitian(covariance):
        raise InputError(
            f"With {option('covariance_of')}, the data must be a Hermitian matrix, antennas × "
            f"antennas; these, of shape {covariance.shape}, are not. For snapshots, leave it out."
        )
    powers, axes = np.linalg.eigh((covariance + covariance.conj().T) / 2)
    if powers[0] < -_ROUNDING * np.abs(powers).sum():
        raise InputError(
            "The covariance has a negative eigenvalue, which no mean of x xᴴ has; pass it as "
            "measured, without subtracting the noise."
        )
    return np.asarray((axes * np.sqrt(count) * np.sqrt(powers.clip(0))).T)


def read_positions(antennas: int, spacing: Any, positions: Any) -> Array:
    """Return the antennas' positions in wavelengths."""
    spacing = as_positive("spacing", spacing)
    places = spacing * np.arange(antennas)
    if positions is not None:
        if spacing != 0.5:
            raise InputError("spacing and positions each place the antennas; pass only one.")
        places = as_array("positions", positions)
        if places.shape not in ((antennas,), (antennas, 2)):
            raise InputError(
                f"{option('positions')} has shape {places.shape}, but snapshots has {antennas} "
                f"antennas, along its last axis; pass a position on a line for each, or a row of x "
                f"and y for each; or {_transpose()}."
            )
        if len(np.unique(places, axis=0)) < antennas:
            raise InputError(
                f"{option('positions')} has two antennas in one place; drop or average one."
            )
    if not 1e-3 <= (length := np.ptp(places, axis=0).max()) <= _MOST_WAVELENGTHS:
        raise InputError(
            f"The array is {length:.3g} wavelengths long; give spacing or positions in "
            f"wavelengths, for a length of 0.001 to {_MOST_WAVELENGTHS}."
        )
    return places


def read_array(
    positions: Array, gain_error: Any, phase_error: Any, position_error: Any
) -> AntennaArray:
    """Return the array about its centre, and warn if it aliases."""
    named = {"gain_error": gain_error, "phase_error": phase_error, "position_error": position_error}
    deviations = np.array(
        [as_noise_levels(name, v, len(positions), allow_zero=True) for name, v in named.items()]
    )
    if (deviations[0] > 1).any():
        raise InputError(f"{option('gain_error')} is above 1; pass a share, such as 0.05 for 5 %.")
    deviations[1] = np.radians(deviations[1])
    if positions.ndim == 2:
        return PlanarArray(positions - positions.mean(axis=0), deviations[[0, 1, 2, 2]])
    array = LineArray(positions - positions.mean(), deviations)
    if array.period < 2 - 1e-6:
        warn(
            f"The antennas are multiples of {1 / array.period:.3g} wavelengths apart, which is "
            f"over half a wavelength, so directions alias: a source beyond "
            f"±{np.degrees(np.arcsin(array.period / 2)):.1f}° looks like one within. The alias "
            "nearest to the middle of grid, by default 0°, is reported.",
            DataWarning,
        )
    return array


def _transpose() -> str:
    return worded("transpose snapshots", command_line="pass --transpose")


def read_grid(grid: Any, array: AntennaArray) -> Array:
    """Return the candidate directions, ascending."""
    if grid is None:
        period = array.period if isinstance(array, LineArray) else 2 * np.pi
        widest = min(array.limit, period / 2)
        directions = array.scan(-widest, widest)
        return directions if np.isinf(period) else directions[:-1]  # the two ends are aliases
    angles, widest = as_array("grid", grid), 90 if isinstance(array, LineArray) else 360
    is_list = angles.ndim == 1 and len(np.unique(angles)) > 1
    if not is_list or np.abs(angles).max() > widest + 1e-9 or np.ptp(angles) > 360 + 1e-9:
        raise InputError(
            f"{option('grid')} must list at least 2 candidate angles, in degrees from {-widest} to "
            f"{widest}{' and within one turn' * (widest > 90)}, as in "
            f"{worded('np.arange(-60, 61, 2)', command_line='-60 60 2')}."
        )
    return np.unique(array.directions(angles))


def most_sources(snapshots: int, antennas: int) -> int:
    """Return the most sources that leave more real equations than parameters."""
    return min(antennas - 1, (2 * snapshots * antennas - 1) // (2 * snapshots + 1))


def read_sources(sources: Any, snapshots: int, antennas: int) -> int | None:
    """Refuse more sources than the array can resolve."""
    if sources is None:
        return None
    count, most = as_integer("sources", sources, minimum=1), most_sources(snapshots, antennas)
    if count > most:
        more = "antennas" if most == antennas - 1 else "snapshots or antennas"
        raise InputError(
            f"{option('sources')} is {count}, but {antennas} antennas resolve at most {most} from "
            f"{snapshots} snapshot{'s' * (snapshots > 1)}; ask for fewer, or use more {more}."
        )
    return count
