"""Why a process model has its form."""

from dataclasses import dataclass

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._frozen import FrozenResult
from sysid_stls._tables import text_table
from sysid_stls.frontends.physical._estimation import simulation_fit
from sysid_stls.frontends.process._search import FormSearch, simplest_adequate
from sysid_stls.io._model_file import saved_as

_RULE = (
    "The chosen form is the simplest that no other beats by more than chance would (χ² test at "
    "0.1 %). Where the residual is not white, a further term must also lower the misfit by 5 %, "
    "or by 30 % once the fit exceeds 98 %."
)


@saved_as("form evidence")
@dataclass(frozen=True, eq=False, repr=False)
class FormEvidence(FrozenResult):
    """The forms that were compared, with an entry for each in every attribute.

    Attributes
    ----------
    pairs, forms : tuple of str
        The input and the output, and the form that was tried between them.
    fit : ndarray
        The simulation fit, in percent.
    chi_square : ndarray
        How much worse than the chosen form it fits, in noise variances; negative if better.
    is_white, is_chosen : ndarray of bool
        Whether it leaves only white noise, and whether it was chosen.
    """

    pairs: tuple[str, ...]
    forms: tuple[str, ...]
    fit: Array
    chi_square: Array
    is_white: Array
    is_chosen: Array

    @property
    def rule(self) -> str:
        """How the choice was made."""
        return _RULE

    def _table(self) -> tuple[list[str], list[list[str]]]:
        header = ["pair", "form", "fit", "χ² above the chosen", "white residual"]
        columns = self.pairs, self.forms, self.fit, self.chi_square, self.is_white, self.is_chosen
        rows = [
            [
                pair,
                form,
                f"{fit:.2f} %",
                "chosen" if won else f"{excess:.4g}",
                "yes" if white else "no",
            ]
            for pair, form, fit, excess, white, won in zip(*columns, strict=True)
        ]
        skipped = int(len(set(self.pairs)) == 1)
        return header[skipped:], [row[skipped:] for row in rows]

    def __str__(self) -> str:
        header, rows = self._table()
        return f"{text_table(header, rows, left=range(len(header) - 3))}\n{self.rule}"


def form_evidence(searches: list[FormSearch]) -> FormEvidence | None:
    """Return the last comparison for each pair, or None if no pair had a choice."""
    rows = []
    for search in searches:
        for source, tried in search.tried.items():
            chosen = tried[simplest_adequate(tried)]
            data = chosen.problem.data
            pair = f"{data.input_names[source]} → {data.output_names[0]}"
            for form in sorted(tried, key=lambda form: form.size) if len(tried) > 1 else ():
                fit = tried[form]
                excess = chosen.evidence_against(fit) if fit.cost > chosen.cost else 0.0
                excess -= fit.evidence_against(chosen) if fit.cost < chosen.cost else 0.0
                row = simulation_fit(fit)[0], excess, fit.leaves_noise, fit is chosen
                rows.append((pair, str(form), *row))
    if not rows:
        return None
    pairs, forms, *numbers = zip(*rows, strict=True)
    return FormEvidence(pairs, forms, *map(np.array, numbers))
