"""What records hold besides a plant's response and noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._frozen import FrozenResult
from sysid_stls.io._model_file import saved_as
from sysid_stls.lti._experiments import Experiments


@saved_as("artefacts")
@dataclass(frozen=True, eq=False, repr=False)
class Artefacts(FrozenResult):
    """Each field has an array for each experiment, or none at all."""

    baselines: tuple[Array, ...] = ()  # samples × outputs: drift, and a level of its own
    outliers: tuple[Array, ...] = ()  # rows of (sample, output) that were left out of the fit
    clipped: tuple[Array, ...] = ()  # the same for readings at a sensor's limit

    def has_places_of(self, other: "Artefacts") -> bool:
        """Whether both leave out the same readings."""
        pairs = (self.outliers, other.outliers), (self.clipped, other.clipped)
        return all(len(a) == len(b) and all(map(np.array_equal, a, b)) for a, b in pairs)

    def masked(self, data: Experiments) -> Experiments:
        """Return the data with NaN for what was left out."""
        if not any(map(len, self.outliers + self.clipped)):
            return data
        outputs = [y.copy() for y in data.y]
        for places in self.outliers, self.clipped:
            for y, pairs in zip(outputs, places, strict=False):
                y[tuple(pairs.T)] = np.nan
        return replace(data, y=outputs)


def as_places(masks: Sequence[Array]) -> tuple[Array, ...]:
    """Turn masks of samples × outputs into the rows that `Artefacts` keeps."""
    return tuple(map(np.argwhere, masks)) if any(mask.any() for mask in masks) else ()
