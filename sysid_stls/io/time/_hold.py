"""Telling a signal that keeps its value between its entries from one that moves on.

A valve that is logged when it is set must be held: straight lines between its entries would turn
steps into ramps that begin too early. A sensor that is read seldom must not, since holding it
adds a delay. Only the entries tell the two apart, so where they do not, the user is asked.
"""

import enum
from dataclasses import dataclass

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import quote, spell
from sysid_stls.io.time._grid import typical_step

# A signal that is sampled often enough jumps by less than this share of its range.
_SMALL_JUMP = 0.1
# A sensor's readings seldom repeat, so fewer distinct values than this share are set levels.
_FEW_LEVELS = 0.7
# With this many rows for each entry, nobody would sample a signal that they could not resolve.
_VERY_RARE = 10
_NEARLY_ALL = 0.9


class Logging(enum.Enum):
    """What a column's entries say about the signal between them."""

    SAMPLED = enum.auto()  # it moves on between entries
    STEPS = enum.auto()  # it is written regularly, and stays at a level between its jumps
    SET_ONCE = enum.auto()  # it is written seldom, and always with one value
    ON_CHANGE = enum.auto()  # it is written only when it is set
    LIKELY_ON_CHANGE = enum.auto()  # rare entries, at odd times or in no smooth course
    LIKELY_SAMPLED = enum.auto()  # rare, large jumps, but at even times and in a smooth course


def how_logged(stamps: Array, column: Array, most_entries: float) -> Logging:
    """Judge a column by its entries. A signal that is logged throughout has `most_entries`."""
    known = np.isfinite(column)
    stamps, entries = stamps[known], column[known].real
    is_rare = 2 * len(entries) <= most_entries
    if len(entries) < 2 or not np.ptp(entries):
        return Logging.SET_ONCE if is_rare and len(entries) else Logging.SAMPLED
    jumps, steps = np.diff(entries), np.abs(np.diff(stamps))
    is_uneven = bool(np.quantile(steps, 0.9) > 2 * np.quantile(steps, 0.1))
    is_smooth = np.abs(jumps).max() <= _SMALL_JUMP * np.ptp(entries)
    always_moves = jumps[:-1].all()  # a closing entry may repeat the last value
    levels = len(np.unique(entries)) / len(entries)
    if 2 * np.count_nonzero(jumps) <= len(jumps) and not is_smooth:
        return Logging.ON_CHANGE if is_rare and is_uneven else Logging.STEPS
    if not is_rare:
        is_set = always_moves and is_uneven and not is_smooth and _VERY_RARE * levels <= 1
        return Logging.ON_CHANGE if is_set else Logging.SAMPLED
    if always_moves and (levels <= _FEW_LEVELS or _are_round(entries)):
        return Logging.ON_CHANGE
    # Independent levels give jumps of √2 standard deviations; a resolved signal gives far less.
    is_rough = np.sqrt(np.mean(jumps**2)) > entries.std()
    is_very_rare = _VERY_RARE * len(entries) <= most_entries
    if is_uneven and always_moves and not is_smooth:
        return Logging.LIKELY_ON_CHANGE
    if is_rough and is_very_rare:
        return Logging.LIKELY_ON_CHANGE
    return Logging.SAMPLED if is_smooth and not is_uneven else Logging.LIKELY_SAMPLED


def _are_round(entries: Array) -> bool:
    """Tell whether numbers have two significant digits at most, as those that people set."""
    scaled = entries / 10 ** (np.floor(np.log10(np.abs(entries).max() * (1 - 1e-9))) - 1)
    return bool(np.allclose(scaled, np.rint(scaled), rtol=0, atol=1e-6))


def _skips_rows(column: Array) -> bool:
    """Tell whether empty rows between a column's entries are the rule."""
    steps = np.diff(np.flatnonzero(np.isfinite(column)))
    return bool(len(steps) and (steps > 1).mean() > _NEARLY_ALL)


@dataclass(frozen=True)
class HoldPolicy:
    """Which columns to hold if the user has not said.

    The fullest signal has `most_entries`, and `period` is that of the resampling, if any.
    `are_inputs` says that the columns in question are known to be inputs.
    """

    stamps: Array
    most_entries: int
    period: float | None
    are_inputs: bool

    def decide(self, name: str, column: Array) -> tuple[bool, str | None]:
        """Return whether to hold a column, and any doubt about that."""
        logging = self._judge(column)
        # A slow sensor's empty cells are rightly missing samples, so only an input's are filled.
        is_filled = self.period is not None or self.are_inputs
        if self.are_inputs and self.period is None and _skips_rows(column):
            # A command that is sent at a lower rate than the sensors are read.
            slower = {Logging.STEPS: Logging.ON_CHANGE, Logging.SAMPLED: Logging.LIKELY_SAMPLED}
            logging = slower.get(logging, logging)
        if logging is Logging.STEPS:
            return self.period is not None, None
        if logging is Logging.SET_ONCE or (logging is Logging.ON_CHANGE and is_filled):
            return is_filled, None
        if logging is Logging.SAMPLED or not (is_filled or logging is Logging.ON_CHANGE):
            return False, None
        is_held = logging is Logging.LIKELY_ON_CHANGE
        treated = "held" if is_held else "interpolated" if self.period else "taken as missing"
        return is_held, (
            f"Column {quote(name)} has few entries, and is {treated} between them. Pass "
            f"{spell('hold', name)} if it stays put in between, or else {spell('hold', False)}."
        )

    def _judge(self, column: Array) -> Logging:
        logging = how_logged(self.stamps, column, self.most_entries)
        if logging is not Logging.SAMPLED or self.period is None:
            return logging
        # In a plan of set points, no fuller signal shows that the entries are rare. The grid does.
        rows = len(self.stamps) * typical_step(np.abs(np.diff(self.stamps))) / self.period
        on_grid = how_logged(self.stamps, column, rows)
        if self.are_inputs:
            return on_grid
        return Logging.LIKELY_SAMPLED if on_grid is Logging.ON_CHANGE else logging
