"""Results whose product is one plain model."""

import os
from dataclasses import dataclass
from typing import Any

from sysid_stls._frozen import FrozenResult
from sysid_stls.io._model_file import save
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.report._writing import Reported


class ModelResult(FrozenResult, Reported):
    """A result whose product is one plain model, which a subclass holds as `_model`."""

    _model: StateSpace

    @property
    def system(self) -> Any:
        """The model as a python-control ``StateSpace``, with its `dt` and labels."""
        return self._model.system

    @property
    def order(self) -> int:
        """The number of states, any unstable ones included."""
        return self._model.order

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model alone, as JSON. `load` returns it as a `SavedSystem`."""
        save(self._model, path)


@dataclass(frozen=True, eq=False, repr=False)
class SavedSystem(ModelResult):
    """A reduced or realised model, as `load` returns it."""

    _model: StateSpace

    def __str__(self) -> str:
        return str(self._model)
