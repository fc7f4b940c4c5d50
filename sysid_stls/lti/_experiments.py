"""The one type for measured input/output data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError


@dataclass(frozen=True)
class Experiments:
    """Records in the user's units, each samples × channels, with NaN where a sample is missing."""

    u: Sequence[Array]
    y: Sequence[Array]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    dt: float | None
    several: bool  # they came as lists
    flat: tuple[bool, bool]  # u and y came as 1-D arrays
    time: Sequence[Array] | None = None  # uneven stamps, each from 0; `dt` is their typical step

    @property
    def inputs(self) -> int:
        return self.u[0].shape[1]

    @property
    def outputs(self) -> int:
        return self.y[0].shape[1]

    @property
    def stamps(self) -> Sequence[Array]:
        """The time of each sample, from the first of its experiment."""
        return self.time or [np.arange(len(y)) * (self.dt or 1.0) for y in self.y]

    def refuse_empty_channels(self) -> None:
        for records, names in (self.u, self.input_names), (self.y, self.output_names):
            for channel, name in enumerate(names):
                if all(np.isnan(record[:, channel]).all() for record in records):
                    raise InputError(
                        f"Every sample of {name} is missing; give that channel values."
                    )

    def has_values_of(self, other: "Experiments") -> bool:
        """Whether both hold the same samples."""
        ours, theirs = (*self.u, *self.y), (*other.u, *other.y)
        same = (np.array_equal(a, b, equal_nan=True) for a, b in zip(ours, theirs, strict=True))
        return len(ours) == len(theirs) and all(same)

    def windows(self, spans: list[tuple[int, slice]]) -> "Experiments":
        """Return the given rows of the given experiments."""
        u, y = ([records[index][rows] for index, rows in spans] for records in (self.u, self.y))
        cut = self.time and [self.time[index][rows] for index, rows in spans]
        return replace(self, u=u, y=y, time=cut and [stamps - stamps[0] for stamps in cut])

    def as_given(self, records: Sequence[Array], *, flat: bool) -> Any:
        """Return signals in the form in which the caller's came."""
        shaped = [record[:, 0] if flat else record for record in records]
        return shaped if self.several else shaped[0]
